"""The panel model behind a background: how its weights are laid out, their priors, and what they come to.

Under the log link the weights are those of the constant, the usual level, the inputs and the memory columns.
Under the additive link they are the logarithms of those of the level and the memory columns, and then a
constant and the inputs for each part. The inputs are standardised.

Under the log link the memories' weights have normal priors of variance 0.2, or 0.1 for the total, and a tenth
of that for the longest memory: series that move together repeat one course of events, so a short record says
little of slow movements.

Each series has these of its own, shrunk toward the panel's by normal priors:

- The level of counts, with a variance of 0.1 on the log scale, so a series without events still gets a small
  rate.
- The negative binomial's size, with a variance that is estimated from the panel (empirical Bayes).
- The weights of seasons and inputs. Their variance is how far the series differ in the same way in both
  halves of the record, so that one outbreak is no season.
- The penalty, with a variance of 1/8 for log z, around the largest z whose held-out loss over the panel is
  within a standard error of the least.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.families.additive import Additive
from glarp_dask.families.base import Family, exp
from glarp_dask.families.negative_binomial import NegativeBinomial
from glarp_dask.models.glarp.background.memories import KEPT, LEVEL, TOTAL, Memories, MemoryColumns
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.problem import RowProblem
from glarp_dask.solvers.stats.panel_glm import (
    SHARED,
    AdditiveBlock,
    LinearBlock,
    PanelFit,
    PanelPrior,
    SeriesSums,
    series_sums,
)

INTERCEPT_VARIANCE = 0.1
"""Of a series' log rate around what its usual level and the shared weights give."""

_FIRST_SIZE = 5.0
_FIRST_VARIANCE = 0.1
_FREE = 100.0
# The priors of the shared weights. Series that move together repeat one course of events, however many they
# are. So the cells overstate what is known of the total's weights, and most of all of the longest memory's.
_MEMORY_VARIANCE, _TOTAL_VARIANCE = 0.2, 0.1
_SLOWEST = 10


@dataclass(frozen=True)
class SharedWeights:
    """The panel model of the first `n_rows` rows. Without `columns` it is only a level for each series."""

    model: GLARPOptions
    n_rows: int
    columns: MemoryColumns | None
    usual: Array
    """(series): the intercept at which the weights are 0."""
    members: Array
    """(series): whether it takes part. A constant series does not."""
    input_centre: Array
    input_spread: Array
    fit: PanelFit

    @classmethod
    def unfitted(
        cls,
        model: GLARPOptions,
        n_rows: int,
        columns: MemoryColumns | None,
        usual: Array,
        members: Array,
        input_centre: Array,
        input_spread: Array,
    ) -> "SharedWeights":
        """With its weights at the mean of their prior."""
        none = np.zeros(0)
        blank = cls(
            model, n_rows, columns, usual, members, input_centre, input_spread, PanelFit(none, none, none)
        )
        return replace(blank, fit=PanelFit.start(blank.prior, 0))

    @property
    def additive(self) -> bool:
        return self.model.link == "additive"

    @property
    def prior(self) -> PanelPrior:
        n_inputs, learnt = len(self.input_centre), self.columns is not None
        if self.additive:
            n_bases, n_parts = self._part.shape
            first = (
                np.r_[_FIRST_VARIANCE, np.full(n_inputs, SHARED)] if learnt else np.full(1 + n_inputs, _FREE)
            )
            variances = np.r_[np.full(n_bases, SHARED), np.tile(first, n_parts)]
            mean = np.r_[np.full(n_bases, -np.log(n_bases)), np.zeros(len(variances) - n_bases)]
            spread = np.where(np.arange(len(mean)) < n_bases, 4.0, 1.0)
            learnt_ones = (variances > SHARED) & learnt
        else:
            assert self.columns is not None
            variances = np.full(2 + n_inputs + len(self.columns.names), SHARED)
            variances[0] = INTERCEPT_VARIANCE if self.model._family.discrete else 1.0
            of_memories = [
                (_TOTAL_VARIANCE if part == TOTAL else _MEMORY_VARIANCE)
                / (_SLOWEST if name.endswith(f"{KEPT[-1]:g}") else 1)
                for part, name in self.columns.names
            ]
            mean, spread, learnt_ones = (
                0 * variances,
                np.r_[np.ones(2 + n_inputs), of_memories],
                variances < 0,
            )
        fits = self._fits_dispersion
        return PanelPrior(
            np.r_[mean, 0],
            np.r_[spread, _FREE],
            np.r_[variances, 0.5 if fits else SHARED],
            np.r_[learnt_ones, fits],
        )

    @property
    def of_inputs(self) -> Array:
        """The positions of the weights of the inputs, or under the additive link of those on the level."""
        return (len(self._part) + 1 if self.additive else 2) + np.arange(len(self.input_centre))

    def block(
        self, problem: RowProblem, series: Array, memories: Memories | None, rows: Array | slice
    ) -> LinearBlock | AdditiveBlock:
        """The panel model's view of these rows of a block that has no background yet."""
        responses = np.where(self.members[series, None], problem.responses[:, rows], np.nan)
        offset = np.broadcast_to(0.0 if problem.offset is None else problem.offset, problem.responses.shape)[
            :, rows
        ]
        inputs = np.zeros((0, responses.shape[1])) if problem.inputs is None else problem.inputs[:, rows]
        inputs, usual = (
            (inputs - self.input_centre[:, None]) / self.input_spread[:, None],
            self.usual[series, None],
        )
        columns = []
        if self.columns is not None and memories is not None:
            chosen = Memories._make(None if part is None else part[..., rows] for part in memories)
            columns = [values for _, _, values in self.columns.columns(series, chosen)]
        if self.additive:
            bases = np.stack(np.broadcast_arrays(usual * exp(offset), *columns), axis=2)
            covariates = np.c_[np.ones(inputs.shape[1]), inputs.T]
            return AdditiveBlock(responses, np.zeros((1, 1)), bases, self._part, covariates)
        unit = self._unit[series, None]
        columns = [unit, self._relative_level[series, None], *(unit * each for each in inputs), *columns]
        return LinearBlock(responses, offset + usual, np.stack(np.broadcast_arrays(*columns), axis=2))

    def sums(
        self,
        block: LinearBlock | AdditiveBlock,
        series: Array,
        weights: Array,
        free: Array | None = None,
        dispersion: Array | None = None,
    ) -> SeriesSums:
        """At each series' `weights`. A given `dispersion` is held fixed."""
        if dispersion is not None:
            return series_sums(
                block, np.c_[weights[:, :-1], 0 * dispersion], self._family, dispersion, False, free
            )
        return series_sums(
            block, weights, self._family, self._first_dispersion[series], self._fits_dispersion, free
        )

    def dispersion(self, series: Array, effects: Array | float = 0.0) -> Array:
        """(series): the panel's dispersion, changed by the last of each series' `effects`."""
        return self._first_dispersion[series] * exp((self.fit.shared + effects)[..., -1])

    def background(self, series: Array, effects: Array | float = 0.0) -> Background:
        """For all series, in the units of the data. Only the chosen `series` have weights."""
        weights = np.zeros((len(self.usual), len(self.fit.shared)))
        weights[series] = self.fit.shared + effects
        n_inputs, members = len(self.input_centre), self.members[:, None]
        if self.additive:
            logs, factors = np.split(weights[:, :-1], [len(self._part)], axis=1)
            factors = factors.reshape(len(weights), -1, 1 + n_inputs)
            input_coef = factors[..., 1:] / self.input_spread
            sizes = exp(logs + (factors[..., 0] - input_coef @ self.input_centre) @ self._part.T) * members
            return Background(
                True, self.usual * sizes[:, 0], input_coef * members[..., None], self.columns, sizes[:, 1:]
            )
        weights = weights[:, :-1] * members * self._steepness
        input_coef = weights[:, self.of_inputs] * self._unit[:, None] / self.input_spread
        intercept = (
            weights[:, 0] * self._unit + weights[:, 1] * self._relative_level - input_coef @ self.input_centre
        )
        intercept += self.usual * self.members * self._steepness
        return Background(False, intercept, input_coef[:, None], self.columns, weights[:, 2 + n_inputs :])

    def with_priors(self, problem: RowProblem, series: Array) -> RowProblem:
        """The problem with its sizes, and its weights of the inputs, shrunk toward the panel's."""
        if self.columns is None:
            return problem
        if self.model.family == "negative_binomial" and self._fits_dispersion:
            prior = (float(np.log(_FIRST_SIZE) + self.fit.shared[-1]), float(self.fit.variances[-1]))
            family = NegativeBinomial(prior)
            problem = replace(problem, family=Additive(family) if self.additive else family)
        if problem.inputs is None:
            return problem
        noise = self.dispersion(series) ** 2 if self.model.family == "gaussian" else np.ones(len(series))
        n_used = np.maximum(np.isfinite(problem.responses[:, : self.n_rows]).sum(axis=1), 1)
        precision = self.input_spread**2 / self.fit.variances[self.of_inputs]
        ridge = (noise / self._unit[series] ** 2 / n_used)[:, None, None] * np.diag(precision)
        return replace(problem, input_penalty=ridge)

    @property
    def _family(self) -> Family:
        """The COM-Poisson's η is about ν times the log mean, so the Poisson family stands in for it."""
        return FAMILIES["poisson" if self.model.family == "com_poisson" else self.model.family]

    @property
    def _steepness(self) -> float:
        """The panel's ν, which is about the mean over the variance, or 1 for any other family."""
        if self.model.family != "com_poisson" or self.fit.sums is None:
            return 1.0
        return self.model.dispersion or float(1 / np.median(self.fit.sums.pearson[self.fit.sums.pearson > 0]))

    @property
    def _fits_dispersion(self) -> bool:
        return self.model._fits_dispersion and self._family.has_dispersion and self.columns is not None

    @property
    def _first_dispersion(self) -> Array:
        if self._fits_dispersion:
            return self._unit * (1.0 if self._family.has_units else _FIRST_SIZE)
        return np.full(len(self.usual), float(self.model.trials or self.model.dispersion or 1))

    @property
    def _unit(self) -> Array:
        return np.ones(len(self.usual)) if self.columns is None else self.columns.unit

    @property
    def _relative_level(self) -> Array:
        """(series): the log of the usual count, less the panel's. It shrinks the rates of rare series."""
        if self.columns is None or not self.model._family.discrete:
            return np.zeros(len(self.usual))
        usual = self.columns.usual(slice(None))
        return usual - usual[self.members].mean()

    @property
    def _part(self) -> Array:
        """(base, part): whether each summand belongs to the level, the own past or the others."""
        if self.columns is None:
            return np.ones((1, 1))
        return np.eye(3)[[LEVEL, *(min(part, 2) for part, _ in self.columns.names)]]


class Pooling(NamedTuple):
    """The panel model of all rows, and of each fold's training rows."""

    whole: SharedWeights
    folds: tuple[SharedWeights, ...]
    usual_score: float | None
    """The z that suits the panel, toward which each target's penalty is shrunk."""
    sampled: Array | None = None
    """The series that have the `effects` of the panel model's fit."""
