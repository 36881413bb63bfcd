"""A generalised linear model of many series whose weights are shared: β_i = θ + u_i, with u_i ~ N(0, diag τ).

The last entry of β is the logarithm of a factor on the dispersion. A Fisher scoring step needs only each
series' gradient and information in these few weights, which are sums over time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family, exp

SHARED = 1e-10
"""The τ of a weight that all series have in common."""

_MOST_STEPS = 60
_SETTLED_NATS = 0.02
_LONGEST_STEP = 1.5
_DIFFERENCE = 0.02  # in the logarithm of the dispersion
_WEIGHT_OF_FIRST_VARIANCE = 2  # in series


class LinearBlock(NamedTuple):
    """η = offset + columns · β. `columns` is (series, row, weight), and the others are (series, row)."""

    responses: Array
    offset: Array
    columns: Array

    def predictor(self, weights: Array) -> tuple[Array, Array]:
        """η and its derivatives in the weights."""
        return self.offset + (self.columns @ weights[..., None])[..., 0], self.columns


class AdditiveBlock(NamedTuple):
    """e^η = known + Σ_c bases_c · exp(β_c + γ_p · covariates), where p is the part that c belongs to.

    `bases` is (series, row, c) and not negative, `part` is (c, p) with one 1 in each row, and `covariates` is
    (row, m). The weights are the β and then each part's γ.
    """

    responses: Array
    known: Array
    bases: Array
    part: Array
    covariates: Array

    def summands(self, weights: Array) -> Array:
        """(series, row, c)."""
        own, factors = np.split(weights, [len(self.part)], axis=1)
        by_part = self.covariates @ factors.reshape(len(weights), self.part.shape[1], -1).transpose(0, 2, 1)
        return self.bases * exp(own)[:, None] * (exp(by_part) @ self.part.T)

    def predictor(self, weights: Array) -> tuple[Array, Array]:
        summands = self.summands(weights)
        mean = np.maximum(self.known + summands.sum(axis=2), 1e-100)
        shares = summands / mean[..., None]
        of_factors = (shares @ self.part)[..., None] * self.covariates[:, None]
        return np.log(mean), np.concatenate([shares, of_factors.reshape(*mean.shape, -1)], axis=2)


class SeriesSums(NamedTuple):
    """Each series' negative log-likelihood and its derivatives. `halves` splits the rows in time."""

    loss: Array  # (series)
    gradient_by_half: Array  # (series, 2, weight)
    information_by_half: Array  # (series, 2, weight, weight)
    pearson: Array  # (series): the dispersion that the residuals show, where the family allows 1


class PanelPrior(NamedTuple):
    """θ ~ N(mean, variance). Each field is (weight)."""

    mean: Array
    variance: Array
    first_variances: Array
    """τ at the start."""
    learnt: Array
    """Whether τ is estimated."""


class PanelFit(NamedTuple):
    shared: Array  # θ
    effects: Array  # u, (series, weight)
    variances: Array  # τ
    sums: SeriesSums | None = None
    status: str = "not fitted"

    @classmethod
    def start(cls, prior: PanelPrior, n_series: int) -> "PanelFit":
        return cls(prior.mean, np.zeros((n_series, len(prior.mean))), prior.first_variances)


def series_sums(
    block: LinearBlock | AdditiveBlock,
    weights: Array,
    family: Family,
    dispersion: Array,
    fit_dispersion: bool,
    free: Array | None = None,
) -> SeriesSums:
    """At `weights` (series, weight + 1). `dispersion` (series) is the one where the last weight is 0.

    With `free` (weight + 1), the derivatives are only those in the weights marked, of which the last is one.
    """
    x, used = block.responses, np.isfinite(block.responses)
    dispersion = (dispersion * exp(weights[:, -1]))[:, None]
    eta, columns = block.predictor(weights[:, :-1])
    precision = family.precision(dispersion) * used
    slope = np.where(used, family.derivatives(x, eta, dispersion)[0], 0) * precision
    fisher = family.fisher(eta, dispersion) * precision
    columns = columns if free is None else columns[..., free[:-1]]
    size = columns.shape[2] + 1
    gradient, information = np.zeros((len(x), 2, size)), np.zeros((len(x), 2, size, size))
    middle = x.shape[1] // 2
    for half, rows in enumerate((slice(middle), slice(middle, None))):
        part = columns[:, rows]
        gradient[:, half, :-1] = (slope[:, None, rows] @ part)[:, 0]
        information[:, half, :-1, :-1] = (part * fisher[:, rows, None]).transpose(0, 2, 1) @ part

    def loss(change: float = 0) -> Array:
        return -np.where(used, family.log_density(x, eta, dispersion * np.exp(change)), 0)

    here = loss()
    if fit_dispersion:
        above, below = loss(_DIFFERENCE), loss(-_DIFFERENCE)
        scores = (above - below) / (2 * _DIFFERENCE)
        curvature = (above + below - 2 * here).sum(axis=1) / _DIFFERENCE**2
        gradient[:, 0, -1] = scores.sum(axis=1)
        # Far from the optimum the curvature can be negative, which the scores' squares never are.
        information[:, 0, -1, -1] = np.maximum(
            curvature, np.minimum((scores**2).sum(axis=1), used.sum(axis=1)) / 3
        )
    pearson = (slope**2).sum(axis=1) / np.maximum(fisher.sum(axis=1), 1e-300)
    return SeriesSums(here.sum(axis=1), gradient, information, pearson)


def fit_panel(sums_at: Callable[[Array], SeriesSums], start: PanelFit, prior: PanelPrior) -> PanelFit:
    """The posterior mode of θ and u, with the τ that are `learnt` set by MacKay's empirical Bayes update.

    `sums_at` takes each series' weights. A series that is noisier than its family allows counts for less.
    """
    (shared, effects, variances, *_), length = start, 1.0
    sums = sums_at(shared + effects)
    for _ in range(_MOST_STEPS):
        trust = 1 / np.maximum(sums.pearson, 1)
        gradient, information, inverse = _posterior(sums, trust, variances)
        own_gradient, carried = gradient + effects / variances, information @ inverse
        slope = (gradient - _times(carried, own_gradient)).sum(axis=0) + (
            shared - prior.mean
        ) / prior.variance
        step = -np.linalg.solve(
            (information - carried @ information).sum(axis=0) + np.diag(1 / prior.variance), slope
        )
        own_step = -_times(inverse, own_gradient + information @ step)

        def objective(
            at: SeriesSums, shared: Array, effects: Array, trust: Array = trust, variances: Array = variances
        ) -> float:
            distance = ((shared - prior.mean) ** 2 / prior.variance).sum() + (effects**2 / variances).sum()
            return float(trust @ at.loss + distance / 2)

        length = min(2 * length, 1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
        own_step /= np.maximum(np.abs(own_step).max(axis=1, keepdims=True) * length / _LONGEST_STEP, 1)
        before = objective(sums, shared, effects)
        while True:
            trial = shared + length * step, effects + length * own_step
            trial_sums = sums_at(trial[0] + trial[1])
            if (gain := before - objective(trial_sums, *trial)) > -_SETTLED_NATS:
                break
            if (length := length / 3) < 1e-4:
                return PanelFit(shared, effects, variances, sums, "stalled")
        (shared, effects), sums = trial, trial_sums
        if gain < _SETTLED_NATS * (len(shared) + len(effects) / 4):
            return PanelFit(shared, effects, variances, sums, "converged")
        determined = (1 - np.einsum("iaa->ia", inverse) / variances).sum(axis=0)
        squares = (effects**2).sum(axis=0) + _WEIGHT_OF_FIRST_VARIANCE * prior.first_variances
        variances = np.where(prior.learnt, squares / (determined + _WEIGHT_OF_FIRST_VARIANCE), variances)
    return PanelFit(shared, effects, variances, sums, "iteration cap")


def fit_effects(sums_at: Callable[[Array, Array], SeriesSums], fit: PanelFit, effects: Array) -> Array:
    """Each series' u at the θ and τ of `fit`, found from `effects`. No series depends on another.

    `sums_at` takes each series' weights, and which of them are free to differ between series.
    """
    free, effects = np.r_[fit.variances[:-1] > SHARED, True], effects.copy()
    sums, length, variances = sums_at(fit.shared + effects, free), np.ones(len(effects)), fit.variances[free]
    trust = 1 / np.maximum(sums.pearson, 1) if fit.sums is not None else np.ones(len(effects))
    for _ in range(_MOST_STEPS):
        gradient, _, inverse = _posterior(sums, trust, variances)
        step = -_times(inverse, slope := gradient + effects[:, free] / variances)
        if not (moving := -(step * slope).sum(axis=1) * length > _SETTLED_NATS).any():
            break
        trial = effects.copy()
        trial[:, free] += (
            step * (moving * length / np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1))[:, None]
        )
        trial_sums = sums_at(fit.shared + trial, free)
        distance = ((trial**2 - effects**2) / fit.variances).sum(axis=1) / 2
        better = trust * (trial_sums.loss - sums.loss) + distance <= 0
        effects[better], length = trial[better], np.where(better, length, length / 3)
        for old, new in zip(sums, trial_sums, strict=True):
            old[better] = new[better]
    return effects


def lasting_variances(fit: PanelFit) -> Array:
    """(weight): τ for weights that were fitted as shared, from the covariance of the two halves' estimates.

    One outbreak can look like a season of its own, but not in both halves. The estimate is lowered by two
    standard errors, and it is 1 for a weight on which a half says nothing.
    """
    assert fit.sums is not None
    trust = 1 / np.maximum(fit.sums.pearson, 1)[:, None, None]
    gradient, whole = trust * fit.sums.gradient_by_half, trust[..., None] * fit.sums.information_by_half
    # Net of the weights that each series has of its own already, such as its level.
    carried = whole @ np.linalg.inv(whole + np.diag(1 / fit.variances))
    agreement = (gradient - np.einsum("ihab,ihb->iha", carried, gradient)).prod(axis=1).sum(axis=0)
    information = np.maximum(np.einsum("ihaa->iha", whole - carried @ whole), 0).prod(axis=1).sum(axis=0)
    return (np.maximum(agreement - 2 * np.sqrt(information), 0) + 1) / (information + 1)


def _posterior(sums: SeriesSums, trust: Array, variances: Array) -> tuple[Array, Array, Array]:
    """Each series' gradient and information, and the posterior covariance of its u given θ."""
    gradient = trust[:, None] * sums.gradient_by_half.sum(axis=1)
    information = trust[:, None, None] * sums.information_by_half.sum(axis=1)
    return gradient, information, np.linalg.inv(information + np.diag(1 / variances))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("iab,ib->ia", matrices, vectors)
