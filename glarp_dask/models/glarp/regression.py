"""A GLARP as one regression for each target on a design that all of them share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import check_lags
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.engine.blocks import SeriesBlock, series_blocks, series_slices
from glarp_dask.engine.tasks import hold
from glarp_dask.models.core.gaps import stored_gap_model
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.network.neighbours import only_near
from glarp_dask.models.core.network.pairs import pair_values, target_positions
from glarp_dask.models.core.screening import fewest_values
from glarp_dask.models.glarp.covariates import Covariates, activity
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.screening import SourceSummary, survey
from glarp_dask.models.glarp.sources import Filling, load_past
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.rows import RowProblem
from glarp_dask.solvers.statespace.fill_variance import fill_variance
from glarp_dask.solvers.statespace.gap_filter import FillErrors, GapModel

_CELLS_PER_READ = 2_000_000
_CELLS_PER_TASK = 2_000_000
_LEAST_CELLS_PER_TASK = 150_000
_DENSEST_SPARSE = 0.15
_MOST_FLOAT64_CELLS = 20_000_000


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

    def targets(self, block: SeriesBlock) -> Array:
        """The positions among all series of a block of targets."""
        return self.layout.targets[block.columns]

    def problem(self, block: SeriesBlock) -> tuple[RowProblem, Array]:
        """A block's problem with the user's own penalty weights, and which (target, row) can be predicted."""
        layout, model, targets = self.layout, self.layout.model, self.targets(block)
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
            group_size=layout.terms.count if model.group else 1,
        )
        return problem, known

    @property
    def incomplete_rows(self) -> Array:
        """(row): whether the past of any source has a gap that is not filled."""
        return self._past_has_gap(self.layout.sources[None])[0]

    def fill_variance(self, weights: sparse.csr_array) -> Array:
        """(target, row): the variance that filled values add to the design times `weights`."""
        if self.fill_errors is None or self.gap_model is None:
            return np.zeros((weights.shape[0], self.design.n_rows))
        terms = self.layout.terms
        return fill_variance(self.fill_errors, self.gap_model.persistence, weights, terms.kernels)[
            :, terms.shift :
        ]

    @cached_property
    def filled_share(self) -> Design | None:
        """How much of each entry of the design was filled in, from 0 to 1. None if nothing was."""
        if self.fill_errors is None:
            return None
        sizes = np.abs(self.layout.terms.kernels)
        terms = replace(self.layout.terms, kernels=sizes / sizes.sum(axis=1, keepdims=True))
        return Design(terms.features(self.missing.astype(float)), terms.shift)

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


@dataclass(frozen=True)
class Work:
    """What the coordinator keeps. Tasks get `regression` as a `Regression` and a block as a `SeriesBlock`."""

    layout: RegressionLayout
    survey: SourceSummary
    regression: Any
    blocks: list[Any]
    slices: list[slice]
    """The positions of each block among the targets."""
    fills_gaps: bool


def set_up(
    model: GLARPOptions, data: xr.DataArray, stored: xr.Dataset | None = None, *, narrowest: int = 8
) -> Work:
    """Check the data, build the design on a worker and cut the targets into blocks.

    `model` has its defaults settled. With `stored`, the data are seen as that fit saw its own.
    """
    (n_steps, n_series), labels = data.shape, data.indexes["series"]
    check_lags(n_series, model._lags)
    if n_steps <= model._lags:
        raise InputError(
            f"{model._lags:,} lags need more than {model._lags:,} steps, but the data have {n_steps:,}."
        )
    terms = model._terms
    reads = series_blocks(data.data, max(1, _CELLS_PER_READ // n_steps))
    found = survey(data, reads, model._family, model.trials, terms)
    targets = target_positions(model.targets, labels)
    model._known_intercepts(n_series)
    set_aside = found.too_few(n_steps) & (stored is None)
    sources = found.varies & ~set_aside if stored is None else stored["is_source"].values
    layout = RegressionLayout(
        model._replace(allowed_edges=None, penalty_weights=None, inputs=None, exposure=None),
        terms,
        targets,
        sources,
        set_aside,
        rows_with_history(data, terms.lags)[terms.shift :],
        model._covariates(data.indexes["time"], labels, data),
        *_pair_options(model, data if stored is None else stored, targets, terms),
    )
    n_missing = (n_steps - found.values.n_observed)[sources].sum()
    filling = _filling(model, data, found, sources, stored)
    n_nonzero = found.n_nonzero.sum() + (n_missing if filling else 0)
    mostly_zero = bool(
        n_nonzero / data.size * np.count_nonzero(terms.kernels) / terms.count < _DENSEST_SPARSE
    )
    mostly_zero &= not (n_missing and filling and filling.model.loadings.size)
    single = data.size * (1 if terms.free else terms.count) > _MOST_FLOAT64_CELLS
    single &= model._family.discrete or data.dtype == np.float32
    regression = hold(_build, layout, reads, filling, mostly_zero, np.float32 if single else np.float64)
    # Enough blocks to keep many workers busy, but wide enough for fast products and little overhead.
    wanted = max(len(targets) // 16, narrowest, _LEAST_CELLS_PER_TASK // n_steps)
    width = max(min(_CELLS_PER_TASK // max(n_steps, n_series * terms.count), wanted, 256), 1)
    values = data.data if model.targets is None else data.data[:, targets]
    return Work(
        layout,
        found,
        regression,
        series_blocks(values, width),
        series_slices(values.shape, width),
        bool(n_missing and filling),
    )


def first_rows(problem: RowProblem, n_rows: int) -> RowProblem:
    """The problem as it stood after `n_rows` rows."""

    def head(values: Array | None) -> Array | None:
        return None if values is None else values[..., :n_rows]

    design, responses = problem.design.head(n_rows), problem.responses[:, :n_rows]
    return replace(
        problem, design=design, responses=responses, offset=head(problem.offset), inputs=head(problem.inputs)
    )


def some_targets(problem: RowProblem, chosen: Array) -> RowProblem:
    """The problem of the targets where `chosen` (target) is true."""

    def rows(values: Any) -> Any:
        return values[chosen] if np.ndim(values) > 1 and len(values) == len(chosen) else values

    by_target = {
        name: rows(getattr(problem, name)) for name in ("responses", "offset", "weights", "input_penalty")
    }
    return problem if chosen.all() else replace(problem, dispersion=problem.dispersion[chosen], **by_target)


def linear_predictor(problem: RowProblem, coef: Any, intercept: Array, input_coef: Array) -> Array:
    """η = b + A φ + G u + offset, (target, row). `intercept` is the fitted part of b."""
    eta = problem.design.predictor(coef) + intercept[:, None]
    if problem.inputs is not None:
        eta += input_coef @ problem.inputs
    return eta if problem.offset is None else eta + problem.offset


def _filling(
    model: GLARPOptions, data: xr.DataArray, found: SourceSummary, sources: Array, stored: xr.Dataset | None
) -> Filling | None:
    if stored is not None:
        gap_model = stored_gap_model(stored)
    elif model.gaps == "fill":
        gap_model = GapModel.without_factors(found.mean, found.spread * sources, found.autocorrelation)
    else:
        gap_model = None
    return gap_model and Filling(gap_model, stored is None, model._lowest_term, segment_starts(data))


def _build(
    layout: RegressionLayout, reads: list[SeriesBlock], filling: Filling | None, mostly_zero: bool, dtype: Any
) -> Regression:
    terms, n_series = layout.terms, len(layout.sources)
    past = load_past(reads, terms, layout.sources, filling, dtype, mostly_zero)
    design = Design(terms.features(past.values), terms.shift)
    inputs = layout.covariates.columns[:, terms.shift :]
    if layout.model.activity:
        totals = design.predictor(
            sparse.kron(sparse.eye_array(terms.count), np.ones((1, n_series)), format="csr")
        )
        inputs = np.vstack([inputs, activity(totals)])
    return Regression(layout, design, inputs, past.missing, past.errors, past.gap_model)


def _pair_options(
    model: GLARPOptions, places: xr.DataArray | xr.Dataset, targets: Array, terms: Terms
) -> tuple[Any, Any]:
    """`allowed` and `factors` of a `RegressionLayout`.

    Sparse factors are kept less 1, so that unlisted pairs have 1.
    """
    tables, labels = [], places.indexes["series"]
    for option in ("allowed_edges", "penalty_weights"):
        given = getattr(model, option)
        table: Any = None if given is None else pair_values(given, labels, option, targets)
        if given is not None and not (given.values >= 0).all():
            raise InputError(f"`{option}` has negative or missing values. Give numbers from 0 up.")
        if table is not None and table.ndim == 3 and (len(table) != terms.count or model.group):
            raise InputError(
                f"`{option}` should be (target, source), or without `group` have {terms.count} lags."
            )
        if sparse.issparse(table) and option == "allowed_edges":
            table = table + sparse.eye_array(len(labels), format="csr")
        elif sparse.issparse(table):
            table.data -= 1
        tables.append(table)
    return only_near(tables[0], places, model.max_distance), tables[1]


def _rows(table: Any, targets: Array) -> Array:
    """(target, term or 1, series) from a table of pairs."""
    if table.ndim == 3:
        return table[:, targets].transpose(1, 0, 2)
    return (table[targets].toarray() if sparse.issparse(table) else table[targets])[:, None]
