"""A GLARP as one regression for each target on a design that all of them share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import check_lags
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import hold
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.network.pairs import pair_values, positions
from glarp_dask.models.glarp.covariates import Covariates, activity
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.screening import SourceSummary, survey
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.rows import RowProblem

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
    missing: Any

    def targets(self, block: SeriesBlock) -> Array:
        """The positions among all series of a block of targets."""
        return self.layout.targets[block.columns]

    def problem(self, block: SeriesBlock) -> tuple[RowProblem, Array]:
        """A block's problem with the user's own penalty weights, and which (target, row) can be predicted."""
        layout, model, targets = self.layout, self.layout.model, self.targets(block)
        weights = layout.weights(targets)
        offset = self._offset(targets)
        known = layout.has_history & ~self._past_has_gap(weights.min(axis=1) < np.inf)
        known = known & np.isfinite(offset) & np.isfinite(self.inputs).all(axis=0)
        responses = np.array(block.load()[layout.terms.shift :].T, dtype=float, order="C")
        known = np.broadcast_to(known, responses.shape)
        responses[~known] = np.nan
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
        """(row): whether the past of any source has a missing value."""
        return self._past_has_gap(self.layout.sources[None])[0]

    def _offset(self, targets: Array) -> Array:
        offset = self.layout.covariates.offset
        offset = offset[targets] if len(offset) > 1 else offset
        offset = offset[:, self.layout.terms.shift :] if offset.shape[1] > 1 else offset
        return offset + self.layout.model._known_intercepts(len(self.layout.sources))[targets, None]

    def _past_has_gap(self, sources: Array) -> Array:
        """(target or 1, row): whether the past of the target's `sources` (target or 1, series) has a gap."""
        terms = self.layout.terms
        if not self.missing.nnz:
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


def set_up(
    model: GLARPOptions, data: xr.DataArray, sources: Array | None = None, *, narrowest: int = 8
) -> Work:
    """Check the data, build the design on a worker and cut the targets into blocks.

    `model` has its defaults settled. `sources` (series) is by default every series that varies.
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
    targets = np.arange(n_series) if model.targets is None else positions(model.targets, labels, "targets")
    if len(set(targets)) < max(1, len(targets)):
        raise InputError(
            f"`targets` should name each series once, but it has {name_some(model.targets or ()) or 'none'}."
        )
    model._known_intercepts(n_series)
    layout = RegressionLayout(
        model._replace(allowed_edges=None, penalty_weights=None, inputs=None, exposure=None),
        terms,
        targets,
        found.varies if sources is None else sources,
        rows_with_history(data, terms.lags)[terms.shift :],
        model._covariates(data.indexes["time"], labels, data),
        *_pair_options(model, labels, targets, terms),
    )
    fill = found.n_nonzero.sum() / data.size * np.count_nonzero(terms.kernels) / terms.count
    single = data.size * (1 if terms.free else terms.count) > _MOST_FLOAT64_CELLS
    single &= model._family.discrete or data.dtype == np.float32
    regression = hold(
        _build, layout, reads, bool(fill < _DENSEST_SPARSE), np.float32 if single else np.float64
    )
    # Enough blocks to keep many workers busy, but wide enough for fast products and little overhead.
    wanted = max(len(targets) // 16, narrowest, _LEAST_CELLS_PER_TASK // n_steps)
    width = min(_CELLS_PER_TASK // max(n_steps, n_series * terms.count), wanted, 256)
    values = data.data if model.targets is None else data.data[:, targets]
    return Work(layout, found, regression, series_blocks(values, max(1, width)))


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


def _build(layout: RegressionLayout, reads: list[SeriesBlock], mostly_zero: bool, dtype: Any) -> Regression:
    """Stream the sources into the design, a block at a time."""
    terms, n_series, n_steps = layout.terms, len(layout.sources), len(layout.has_history) + layout.terms.shift
    n_filters = 1 if terms.free else terms.count
    dense = np.empty((n_filters, 0 if mostly_zero else n_series, n_steps), dtype)
    parts, gaps = [], []
    for block in reads:
        past = terms.phi(block.load(dtype).T)
        absent = np.isnan(past)
        gaps.append(sparse.csr_array(absent))
        past = np.where(absent | ~layout.sources[block.columns, None], 0, past)
        if mostly_zero:
            parts.append(terms.features(sparse.csr_array(past)))
        else:
            dense[:, block.columns] = terms.features(past)
    by_term = [part[term] for term in range(n_filters) for part in parts]
    features = sparse.vstack(by_term, format="csr") if mostly_zero else dense.reshape(-1, n_steps)
    design = Design(features, terms.shift)
    inputs = layout.covariates.columns[:, terms.shift :]
    if layout.model.activity:
        totals = design.predictor(
            sparse.kron(sparse.eye_array(terms.count), np.ones((1, n_series)), format="csr")
        )
        inputs = np.vstack([inputs, activity(totals)])
    return Regression(layout, design, inputs, sparse.vstack(gaps, format="csr"))


def _pair_options(model: GLARPOptions, labels: pd.Index, targets: Array, terms: Terms) -> tuple[Any, Any]:
    """`allowed` and `factors` of a `RegressionLayout`.

    Sparse factors are kept less 1, so that unlisted pairs have 1.
    """
    tables = []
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
    return tables[0], tables[1]


def _rows(table: Any, targets: Array) -> Array:
    """(target, term or 1, series) from a table of pairs."""
    if table.ndim == 3:
        return table[:, targets].transpose(1, 0, 2)
    return (table[targets].toarray() if sparse.issparse(table) else table[targets])[:, None]
