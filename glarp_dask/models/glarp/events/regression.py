"""When a GLARP takes the event path, and each target's regression on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import check_lags
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import cut
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.network.pairs import target_positions
from glarp_dask.models.glarp.covariates import activity
from glarp_dask.models.glarp.defaults import is_long_log
from glarp_dask.models.glarp.estimation.regression import RegressionLayout
from glarp_dask.models.glarp.estimation.work import _pair_options
from glarp_dask.models.glarp.event_counts import event_counts
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.events.design import EventDesign
from glarp_dask.solvers.events.problem import EventProblem

_DENSEST = 0.1
_FEWEST_DRAWS = 10_000
_MOST_ADDITIVE_DRAWS = 20_000  # they give only variances, which more events make no harder to estimate
_DRAWS_PER_EVENT = 4  # under the log link, the sample then adds about a quarter to a weight's variance
_MOST_BLOCKS = 32


def counts_for_event_path(model: GLARPOptions, data: xr.DataArray) -> sparse.csr_array | None:
    """The data as (series, time) counts, if the settled `model` is to be fitted from their events.

    Under the additive link that is exact. Under the log link it rests on a sample, so it is left to tuned
    fits of long logs.
    """
    if not data.attrs.get("events") or model.family != "poisson" or len(data) <= model._lags:
        return None
    if (
        model.same_step
        or model._grouped
        or model.relax
        or model.intercept is not None
        or model.exposure is not None
    ):
        return None
    if model.l1_ratio < 1 or model._must_pool or model.penalty == "ebic" or model._terms.kernels.min() < 0:
        return None
    if model.link == "additive":
        suits = model.inputs is None and not (model.seasonal or model.splines or model.activity)
    else:
        suits = model._tunes_penalty and is_long_log(data)
    if not suits or (counts := event_counts(data)) is None:
        return None
    exact_and_unpooled = model.link == "additive" and model.pool is False
    return counts if exact_and_unpooled or counts.nnz <= _DENSEST * data.size else None


def in_blocks(series: Array) -> list[Array]:
    return [series[part] for part in cut(len(series), -(-len(series) // _MOST_BLOCKS))]


@dataclass(frozen=True)
class EventRegression:
    """What the workers hold. `used` (time) marks the steps that are fitted, and `sums` is over those."""

    layout: RegressionLayout
    counts: sparse.csr_array
    design: EventDesign
    used: Array
    sums: Array

    @classmethod
    def of(cls, model: GLARPOptions, data: xr.DataArray, counts: sparse.csr_array | None = None) -> Self:
        counts = event_counts(data) if counts is None else counts
        if counts is None:
            raise InputError("This needs counts of events with none missing. Give the data that were fitted.")
        terms, labels = model._terms, data.indexes["series"]
        check_lags(len(labels), terms.lags)
        targets = target_positions(model.targets, labels)
        covariates = model._covariates(data.indexes["time"], labels, data)
        used = rows_with_history(data, terms.lags) & np.isfinite(covariates.columns).all(axis=0)
        if not used.any():
            raise InputError(f"No segment is longer than the {terms.lags:,} lags. Use fewer lags.")
        sources = counts.max(axis=1).toarray() > counts.min(axis=1).toarray()
        layout = RegressionLayout(
            model._replace(allowed_edges=None, penalty_weights=None, inputs=None),
            terms,
            targets,
            sources,
            np.zeros(len(labels), bool),
            used[terms.shift :],
            covariates,
            *_pair_options(model, data, targets, terms),
            segment_starts(data),
        )
        values = terms.phi(counts.data) * np.repeat(sources, np.diff(counts.indptr))
        past = sparse.csr_array((values, counts.indices, counts.indptr), counts.shape, copy=True)
        past.eliminate_zeros()
        design = EventDesign.of(past, terms.kernels)
        return cls(layout, counts, design, used, design.sums(used))

    @property
    def blocks(self) -> list[Array]:
        """The targets of each task."""
        return in_blocks(self.layout.targets)

    @property
    def source(self) -> Array:
        """(column): the series that it belongs to."""
        return np.arange(len(self.sums)) % self.counts.shape[0]

    def by_pair(self, values: Array) -> Array:
        """(target, term, source) from (target, column)."""
        return values.reshape(len(values), -1, self.counts.shape[0])

    def factors(self, target: int) -> Array:
        """(column): the factor on its penalty, which is infinite where there may be no edge."""
        return self.layout.weights(np.array([target])).ravel()

    def events(self, target: int) -> tuple[Array, Array]:
        """The used steps at which the target acts, and its counts there."""
        own = slice(*self.counts.indptr[target : target + 2])
        steps = self.counts.indices[own].astype(np.int64)
        return steps[self.used[steps]], self.counts.data[own][self.used[steps]]

    def varies(self, target: int) -> bool:
        return bool(self.layout.sources[target] and len(self.events(target)[0]))

    def problem(self, target: int) -> tuple[EventProblem, Array]:
        """The target's problem, and the step of each of its rows. The sample depends on the data alone."""
        model, (steps, counts) = self.layout.model, self.events(target)
        additive = model.link == "additive"
        wanted = min(len(steps), _MOST_ADDITIVE_DRAWS) if additive else _DRAWS_PER_EVENT * len(steps)
        rng = np.random.default_rng(len(steps))
        empty, rows, stands_for = self.design.sample(
            target, steps, self.used, max(wanted, _FEWEST_DRAWS), rng
        )
        rows = sparse.vstack([self.design.at(steps), rows], format="csr")
        design = rows.tocsc()
        stands_for, steps = np.r_[np.ones(len(steps)), stands_for], np.r_[steps, empty]
        fixed = np.c_[np.ones(len(steps)), self.layout.covariates.columns[:, steps].T]
        if model.activity:
            by_term = np.repeat(np.eye(self.layout.terms.count), self.counts.shape[0], axis=0)
            fixed = np.c_[fixed, activity(design @ by_term)]
        counts, n_steps = np.pad(counts, (0, len(empty))), int(np.count_nonzero(self.used))
        return EventProblem(
            design, fixed, counts, stands_for, self.sums, n_steps, additive, model._bounds
        ), steps
