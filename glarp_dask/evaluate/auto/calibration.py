"""From an average to a distribution whose bands hold what they claim.

The excess is multiplied by exp(Σ_k slope_k · sign_k). The signs are a constant, the size of the mean, the
members' disagreement and the recent surprises. The slopes and the shape are learnt from held-out errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from glarp_dask._core.types import Array
from glarp_dask.data.prepare.units import Change, Restored
from glarp_dask.evaluate.auto.average import N_SURPRISES, Average
from glarp_dask.evaluate.auto.counts import TailedCounts
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive
from glarp_dask.families.warped import Warped, knot_scores, sample_knots

_KNOTS = 41
_CELLS = 8000
_CELLS_PER_ORIGIN = 8  # errors from one origin go together, so they count as at most this many
_PRIOR_SPREAD = 0.4
_PRIOR_ERRORS = 100  # what the Gaussian shape counts for
_LARGEST_FACTOR = 5.0  # as a logarithm
_LARGEST_ERROR = 30.0  # in standard deviations
_USUAL_SHAPE = np.array([1.0, 0.3])  # the tail and skew of counts, before the data are seen
_SIZE_LIMITS = (0.01, 1e6)


class Scale(NamedTuple):
    """What the forecasts are of."""

    family: str
    """One of "counts", "binary", "positive" (which includes zero) and "real"."""
    usual: Array
    """(series): the mean size of the values."""

    @property
    def counts(self) -> bool:
        return self.family in ("counts", "binary")


class Calibration(NamedTuple):
    slopes: Array
    """(sign), or (time, sign)."""
    shape: Array
    """For counts the tail and the skew; else the standardised errors at `knot_scores`."""

    @classmethod
    def neutral(cls, scale: Scale) -> "Calibration":
        return cls(np.zeros(4 + N_SURPRISES), np.zeros(2) if scale.counts else knot_scores(_KNOTS))


def signs(forecast: Average, surprises: Array, scale: Scale) -> Array:
    """(..., series, sign). `surprises` (sign, ..., series) broadcasts against the forecast."""
    level = size = 0 * forecast.mean
    if scale.family != "real":
        least = 0.5 if scale.counts else 0.05 * scale.usual + 1e-100
        level = np.log((np.maximum(forecast.mean, 0) + least) / (scale.usual + least))
    if scale.counts:  # members' excesses may be too alike or too far apart
        size = np.log(forecast.excess / 0.1) / 2
    discord = np.log1p(4 * forecast.disagreement / forecast.variance(scale.counts))
    return np.stack(np.broadcast_arrays(1.0, level, size, discord, *surprises), axis=-1)


def distribution(forecast: Average, signs: Array, calibration: Calibration, scale: Scale) -> Predictive:
    """For a `forecast` (time, series). The calibration has a row for each time, or one for all."""
    slopes, shape = map(np.atleast_2d, calibration)
    excess = forecast.excess * _factor((signs * slopes[:, None]).sum(axis=-1))
    if scale.family == "binary":
        chance = np.minimum(forecast.mean, 1 - 1e-6)
        return Conditional(FAMILIES["bernoulli"], np.log(chance / (1 - chance)), np.ones(()))
    if scale.counts:
        return Conditional(TailedCounts(*shape[0]), np.log(forecast.mean), _size(excess))
    knots = np.broadcast_to(shape.T[..., None], (shape.shape[1], *excess.shape))
    errors = Warped(knots, 0 * forecast.mean, 1.0)
    values = Restored(errors, [Change(forecast.mean, np.sqrt(excess))])
    return _FromZero(values) if scale.family == "positive" else values


def calibrate(
    forecast: Average, signs: Array, observed: Array, scale: Scale, prior: Calibration, *, with_shape: bool
) -> Calibration:
    """The calibration of greatest likelihood for `observed` (origin, lead, series), drawn toward `prior`.

    Counts keep the prior's shape unless `with_shape`.
    """
    telling = np.nan_to_num(forecast.telling(scale.counts) + 0 * observed)
    if scale.family == "binary" or (telling > 0.01).sum() < 2:
        return prior
    evidence = np.minimum(telling.sum(axis=(1, 2)), _CELLS_PER_ORIGIN).sum()
    # Cells are sampled by how much they tell, and weighted to undo that.
    chance = np.minimum(telling * _CELLS / telling.sum(), 1)
    cells = np.random.default_rng(0).random(chance.shape) < chance
    weights = evidence / telling.sum() / chance[cells]
    x, mean, excess, signs = (each[cells] for each in (observed, forecast.mean, forecast.excess, signs))
    if scale.counts:
        return _for_counts(x, np.log(mean), excess, signs, weights, prior, with_shape)
    return _for_measurements((x - mean) / np.sqrt(excess), signs, weights, prior)


def _for_measurements(errors: Array, signs: Array, weights: Array, prior: Calibration) -> Calibration:
    """The slopes take the errors as Laplace, so that a few wild ones do not sway them."""
    sizes = np.sqrt(np.pi / 2) * np.minimum(np.abs(errors), _LARGEST_ERROR)  # 1 on average, if Gaussian

    def loss(log_factor: Array, _shape: Array) -> Array:
        return np.log(factor := _factor(log_factor)) / 2 + sizes / np.sqrt(factor)

    slopes, evidence = _minimise(loss, signs, weights, prior.slopes, np.empty(0)).slopes, weights.sum()
    errors = np.clip(errors / np.sqrt(_factor(signs @ slopes)), -_LARGEST_ERROR, _LARGEST_ERROR)
    # A bias is kept only as far as it stands out from two standard errors.
    bias, noise = errors.mean(), 4 * errors.var() / evidence
    own = sample_knots(errors - bias * noise / max(bias**2, noise, 1e-300), _KNOTS)
    share = evidence / (evidence + _PRIOR_ERRORS)
    return Calibration(slopes, share * own + (1 - share) * prior.shape)


def _for_counts(
    x: Array, eta: Array, excess: Array, signs: Array, weights: Array, prior: Calibration, with_shape: bool
) -> Calibration:
    def loss(log_factor: Array, shape: Array) -> Array:
        family = TailedCounts(*(shape if with_shape else prior.shape))
        # The floor keeps one wild count from deciding all bands.
        return -np.logaddexp(family.log_density(x, eta, _size(excess * _factor(log_factor))), -25)

    found = _minimise(loss, signs, weights, prior.slopes, _USUAL_SHAPE if with_shape else np.empty(0))
    return found if with_shape else found._replace(shape=prior.shape)


def _minimise(
    loss: Callable[[Array, Array], Array], signs: Array, weights: Array, slopes: Array, shape: Array
) -> Calibration:
    """Minimise Σ weights · loss(signs · slopes, shape), with Gaussian priors around the values given."""
    start, step, count = np.r_[slopes, shape], 1e-5, len(slopes)
    precision = np.r_[1, np.full(count - 1, _PRIOR_SPREAD**-2), np.ones(len(shape))]

    def objective(point: Array) -> tuple[float, Array]:
        log_factor, own_shape = signs @ point[:count], point[count:]
        losses = loss(log_factor, own_shape)
        by_slope = (weights * (loss(log_factor + step, own_shape) - losses)) @ signs
        by_shape = [
            weights @ (loss(log_factor, own_shape + move) - losses) for move in step * np.eye(len(shape))
        ]
        pull = precision * (point - start)
        value, gradient = (
            weights @ losses + pull @ (point - start) / 2,
            np.r_[by_slope, by_shape] / step + pull,
        )
        return value / weights.sum(), gradient / weights.sum()

    limits = [(None, None)] * count + [(0, 4)] * len(shape)
    options = {"maxiter": 50, "ftol": 1e-6}
    point = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return Calibration(point[:count], point[count:])


def _factor(log_factor: Array) -> Array:
    return np.exp(np.clip(log_factor, -_LARGEST_FACTOR, _LARGEST_FACTOR))


def _size(excess: Array) -> Array:
    return np.clip(1 / excess, *_SIZE_LIMITS)


@dataclass(frozen=True)
class _FromZero(Predictive):
    """max(X, 0), for values that have never been negative. The mean and the density stay those of X."""

    whole: Predictive

    def mean(self) -> Array:
        return np.maximum(self.whole.mean(), 0)

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.maximum(self.whole.quantiles(levels), 0)

    def cdf(self, x: Array) -> Array:
        return self.whole.cdf(x) * (x >= 0)

    def log_density(self, x: Array) -> Array:
        return self.whole.log_density(x)
