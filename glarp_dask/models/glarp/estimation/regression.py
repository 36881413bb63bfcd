"""A GLARP as one regression for each target on a design that all of them share."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, cut
from glarp_dask.models.core.screening import fewest_values
from glarp_dask.models.glarp.background.block import TargetBlock
from glarp_dask.models.glarp.background.memories import Memories, MemoryColumns, remember
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.background.shared_weights import Pooling, SharedWeights
from glarp_dask.models.glarp.covariates import Covariates
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.tuning import CommonPenalty
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.rows import RowProblem
from glarp_dask.solvers.statespace.fill_variance import fill_variance
from glarp_dask.solvers.statespace.gap_filter import FillErrors, GapModel

CELLS_PER_READ = 2_000_000
_SEASONAL_VARIANCE = 4.0  # of a wave's height in η


@dataclass(frozen=True)
class RegressionLayout:
    """All of a regression but the data. Its rows are the times from `terms.shift` on."""

    model: GLARPOptions
    terms: Terms
    targets: Array
    sources: Array
    """(series) whether each may act on the others."""
    set_aside: Array
    """(series) whether each has too few values to be fitted."""
    has_history: Array
    """(row) whether all lags lie in the row's own segment."""
    covariates: Covariates
    allowed: Any
    """None, or (series, series), CSR or dense; dense ones may have a leading lag axis. So too `factors`."""
    factors: Any
    first: Array
    """(time) whether a segment starts."""
    background: Background | None = None
    """That of a stored fit, if the row solver's intercept and inputs are not all of it."""
    pooling: Pooling | None = None
    """What a fit in progress starts from."""
    common_penalty: CommonPenalty | None = None
    kept: Kept | None = None
    """The settings of the fit that is being updated."""

    @property
    def searches(self) -> bool:
        """Whether every target searches for its own penalty."""
        return self.model._tunes_penalty and not (self.common_penalty or self.kept)

    @property
    def own_lag_allowed(self) -> Array:
        """(series): whether its last value may act on itself."""
        if self.allowed is None or sparse.issparse(self.allowed):
            return np.ones(len(self.sources), bool)
        return np.diagonal(self.allowed[0] if self.allowed.ndim == 3 else self.allowed) != 0

    @property
    def input_names(self) -> list[str]:
        totals = range(1, self.terms.count + 1) if self.model.activity else ()
        return [*self.covariates.names, *(f"activity {term}" for term in totals)]

    def offset(self, targets: Array) -> Array:
        """(target, row or 1): the part of η that is known beforehand."""
        offset = self.covariates.offset
        offset = offset[targets] if len(offset) > 1 else offset
        offset = offset[:, self.terms.shift :] if offset.shape[1] > 1 else offset
        return offset + self.model._known_intercepts(len(self.sources))[targets, None]

    def has_covariates(self, targets: Array) -> Array:
        """(target, row): whether the inputs and the exposure are known."""
        inputs = self.covariates.columns[:, self.terms.shift :]
        return np.isfinite(self.offset(targets)) & np.isfinite(inputs).all(axis=0)

    def weights(self, targets: Array) -> Array:
        """The penalty's weights, (target or 1, term, series): infinite where there may be no edge."""
        weights = np.where(self.sources, 1.0, np.inf)[None, None]
        if self.factors is not None:
            weights = np.where(
                self.sources, _rows(self.factors, targets) + sparse.issparse(self.factors), np.inf
            )
        if self.allowed is not None:
            weights = np.where(_rows(self.allowed, targets) != 0, weights, np.inf)
        return np.broadcast_to(weights, (len(weights), self.terms.count, len(self.sources)))


@dataclass(frozen=True)
class Regression:
    """What the workers hold. `inputs` is (input, row) and `missing` a sparse (series, time) mask."""

    layout: RegressionLayout
    design: Design
    inputs: Array
    missing: sparse.csr_array
    fill_errors: FillErrors | None
    """None if no value was filled in."""
    gap_model: GapModel | None
    """None if the rows that need a missing value are dropped."""
    unfiltered: Any
    """φ(x), (series, time), where memories need it and the design holds it only through kernels."""
    _totals: dict[bytes, Array] = field(default_factory=dict)

    def laid_out(self, layout: RegressionLayout) -> "Regression":
        return replace(self, layout=layout)

    def targets(self, block: SeriesBlock) -> Array:
        """The positions among all series of a block of targets."""
        return self.layout.targets[block.columns]

    def problem(self, block: SeriesBlock) -> tuple[RowProblem, Array]:
        """A block's problem with the user's own penalty weights, and which (target, row) can be predicted.

        Its offset has all of the background that the solver's intercept and inputs do not.
        """
        background, whole = self.layout.background, self.layout.pooling.whole if self.layout.pooling else None
        found = self.block(block, self.targets(block), background or whole)
        return found.beside(background) if background else found.under(whole), found.known

    def block(
        self, block: SeriesBlock, targets: Array, needs: Background | SharedWeights | None
    ) -> TargetBlock:
        """The series of `block`, which are the `targets`, with the memories that a background `needs`."""
        layout, model = self.layout, self.layout.model
        weights = layout.weights(targets)
        offset = layout.offset(targets)
        known = layout.has_history & ~self._past_has_gap(weights.min(axis=1) < np.inf)
        known = known & layout.has_covariates(targets)
        responses = np.array(block.load()[layout.terms.shift :].T, dtype=float, order="C")
        known = np.broadcast_to(known, responses.shape)
        responses[~known] = responses[layout.set_aside[targets]] = np.nan
        if self.fill_errors is not None and (apart := self._never_overlap(responses)).any():
            weights = np.where(apart[:, None], np.inf, weights)
        flat = weights.reshape(len(weights), -1)
        problem = RowProblem(
            self.design,
            model._family,
            responses,
            np.full(len(targets), float(model.trials or model.dispersion or 1)),
            offset=np.nan_to_num(offset) if offset.any() else None,
            inputs=np.nan_to_num(self.inputs) if len(self.inputs) else None,
            fit_intercept=model.intercept is None,
            weights=flat[0] if len(flat) == 1 else flat,
            bounds=model._bounds,
            l1_ratio=model.l1_ratio,
            group_size=layout.terms.count if model._grouped else 1,
            input_penalty=self._seasonal_ridge(responses),
        )
        return TargetBlock(
            problem,
            known,
            targets,
            self._memories(targets, needs.columns) if needs and needs.columns else None,
        )

    def values(self, series: Array) -> Array:
        """x, (series, time): filled or NaN in gaps, and 0 for a series that is no source."""
        past = (self.design.features if self.unfiltered is None else self.unfiltered)[series]
        values = self.layout.terms.values(
            np.array(past.toarray() if sparse.issparse(past) else past, dtype=float)
        )
        self.design.release()
        if self.gap_model is None:
            values[self.missing[series].nonzero()] = np.nan
        return values

    def _memories(self, targets: Array, columns: MemoryColumns) -> Memories:
        """Up to the step before each row."""
        total = near = None
        if (weights := columns.total_weights) is not None:
            # Every block needs the same. The level matters only where it stands in for gaps.
            key = weights.tobytes() + columns.level.tobytes() * (
                self.gap_model is None and self.missing.nnz > 0
            )
            if key not in self._totals:
                self._totals[key] = self._weighted_sums(sparse.csr_array(weights[None]), columns.level)
            total = self._totals[key]
        if columns.neighbour_weights is not None:
            near = self._weighted_sums(columns.neighbour_weights[targets], columns.level)
        rows = np.s_[..., self.layout.terms.shift - 1 : -1]
        own = remember(self.values(targets), self.layout.first)[rows]
        return Memories(
            own,
            *(None if each is None else remember(each, self.layout.first)[rows] for each in (total, near)),
        )

    def _weighted_sums(self, weights: sparse.csr_array, usual: Array) -> Array:
        """`weights` (sum, series) times the values (series, time). An unfilled gap counts as `usual`."""
        needed, n_steps = np.unique(weights.indices), len(self.layout.first)
        sums = np.zeros((weights.shape[0], n_steps))
        for series in (needed[part] for part in cut(len(needed), CELLS_PER_READ // n_steps)):
            values = self.values(series)
            sums += weights[:, series] @ np.where(np.isnan(values), usual[series, None], values)
        return sums

    @property
    def incomplete_rows(self) -> Array:
        """(row): whether the past of any source has a gap that is not filled."""
        return self._past_has_gap(self.layout.sources[None])[0]

    def fill_variance(self, weights: sparse.csr_array) -> Array:
        """(target, row): the variance that filled values add to the design times `weights`."""
        if self.fill_errors is None or self.gap_model is None:
            return np.zeros((weights.shape[0], self.design.n_rows))
        terms = self.layout.terms
        return fill_variance(self.fill_errors, self.gap_model.persistence, weights, terms.linear_kernels)[
            :, terms.shift :
        ]

    @cached_property
    def filled_share(self) -> Design | None:
        """How much of each entry of the design was filled in, from 0 to 1. None if nothing was."""
        if self.fill_errors is None:
            return None
        sizes = np.abs(self.layout.terms.kernels)
        terms = replace(self.layout.terms, kernels=sizes / sizes.sum(axis=1, keepdims=True), curves=None)
        missing = sparse.vstack([self.missing] * self.layout.terms.n_shapes, format="csr", dtype=float)
        return Design(terms.features(missing), terms.shift)

    def _seasonal_ridge(self, responses: Array) -> Array | None:
        """For a tuned fit of counts, a weak prior: rare events in one part of the year have no finite fit."""
        model, seasonal = (
            self.layout.model,
            [not name.startswith(("input", "activity")) for name in self.layout.input_names],
        )
        if not (any(seasonal) and model._tunes_penalty and model._family.discrete and model.link == "log"):
            return None
        n_used = np.maximum(np.isfinite(responses).sum(axis=1), 1)
        return np.diag(seasonal) / (_SEASONAL_VARIANCE * n_used[:, None, None])

    def _never_overlap(self, responses: Array) -> Array:
        """(target, series): whether the source was too rarely observed just before the target's rows.

        Such a column is all guesswork, so its weight could be anything once the source is observed.
        """
        used = np.isfinite(responses)
        n_used = used.sum(axis=1, keepdims=True)
        n_filled = used.astype(np.float32) @ self.missing[:, self.layout.terms.shift - 1 : -1].T
        return n_used - n_filled < fewest_values(n_used)

    def _past_has_gap(self, sources: Array) -> Array:
        """(target or 1, row): whether the past of the target's `sources` (target or 1, series) has a gap."""
        terms = self.layout.terms
        if self.gap_model is not None or not self.missing.nnz:
            return np.zeros((1, self.design.n_rows), bool)
        before = np.pad((sources.astype(np.float32) @ self.missing > 0).cumsum(axis=1), ((0, 0), (1, 0)))
        times = np.arange(terms.shift, self.missing.shape[1])
        return before[:, times] > before[:, np.maximum(times - terms.lags, 0)]


def _rows(table: Any, targets: Array) -> Array:
    """(target, term or 1, series) from a table of pairs."""
    if table.ndim == 3:
        return table[:, targets].transpose(1, 0, 2)
    return (table[targets].toarray() if sparse.issparse(table) else table[targets])[:, None]
