"""Setting a GLARP's work up: the data are checked, the design is built, and the targets are cut up."""

import weakref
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
from glarp_dask.engine.blocks import SeriesBlock, series_blocks, series_slices, width_by_work
from glarp_dask.engine.tasks import hold, on_cluster, share
from glarp_dask.models.core.gaps import stored_gap_model
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.network.neighbours import only_near
from glarp_dask.models.core.network.pairs import pair_values, target_positions
from glarp_dask.models.glarp.background.predictor import stored_background
from glarp_dask.models.glarp.covariates import activity
from glarp_dask.models.glarp.curves import Curves
from glarp_dask.models.glarp.estimation.kept import Kept
from glarp_dask.models.glarp.estimation.regression import CELLS_PER_READ, Regression, RegressionLayout
from glarp_dask.models.glarp.estimation.screening import SourceSummary, survey
from glarp_dask.models.glarp.estimation.source_file import SourceFile, fits_a_worker
from glarp_dask.models.glarp.estimation.sources import Filling, load_past
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.statespace.gap_filter import GapModel

_CELLS_PER_TASK = 2_000_000
_LEAST_CELLS_PER_TASK = 40_000
# Rough CPU seconds for each cell: to check it, to solve on it, and to multiply it by one column.
_READ_SECONDS, _SOLVE_SECONDS, _PRODUCT_SECONDS = 3e-8, 5e-7, 1e-10
_FITS_IN_A_SEARCH = 8  # in the time of one fit to all rows
_LEAST_FOR_A_FILE = 64
_MOST_KEPT_BYTES = 50_000_000
_DENSEST_SPARSE = 0.15
_MOST_FLOAT64_CELLS = 20_000_000
_MOST_TUNED_FLOAT64_CELLS = 1_000_000  # beside the error of a tuned penalty, the seventh digit means nothing


@dataclass(frozen=True)
class Work:
    """What the coordinator keeps. Tasks get `regression` as a `Regression` and a block as a `SeriesBlock`."""

    layout: RegressionLayout
    survey: SourceSummary
    regression: Any
    fills_gaps: bool
    values: Any
    """(time, target), NumPy or Dask."""
    narrowest: int
    source_file: SourceFile | None
    """Where the design is, if it is not in memory. It lasts as long as this or the first `regression`."""
    effort: int = 1
    """How many times a fit's work the job at hand does for each target."""

    @cached_property
    def blocks(self) -> list[Any]:
        """They are cut late, when it is known whether each target searches for its own penalty."""
        return series_blocks(self.values, self._width)

    @property
    def slices(self) -> list[slice]:
        """The positions of each block among the targets."""
        return series_slices(self.values.shape, self._width)

    @property
    def _width(self) -> int:
        layout, (n_steps, n_targets) = self.layout, self.values.shape
        n_columns = len(layout.sources) * layout.terms.count
        n_fits = _FITS_IN_A_SEARCH if layout.searches else 1
        seconds = (
            max(n_fits, self.effort) * n_targets * n_steps * (_SOLVE_SECONDS + _PRODUCT_SECONDS * n_columns)
        )
        most = max(min(_CELLS_PER_TASK // max(n_steps, n_columns), 256), 1)
        # Each block reads all of a design that is in a file.
        least = max(
            self.narrowest,
            _LEAST_CELLS_PER_TASK // (n_steps * self.effort),
            _LEAST_FOR_A_FILE * bool(self.source_file),
        )
        return width_by_work(n_targets, seconds, least=least, most=most)

    def laid_out(self, layout: RegressionLayout) -> "Work":
        return replace(
            self, layout=layout, regression=hold(Regression.laid_out, self.regression, share(layout))
        )


def set_up(
    model: GLARPOptions,
    data: xr.DataArray,
    stored: xr.Dataset | None = None,
    *,
    partners: Array | None = None,
    narrowest: int = 8,
    kept: Kept | None = None,
) -> Work:
    """Check the data, build the design on a worker and cut the targets into blocks.

    `model` has its defaults settled. With `stored`, the data are seen as that fit saw its own.
    `partners` are those of a nonlinear model's products, once they have been found.
    """
    (n_steps, n_series), labels = data.shape, data.indexes["series"]
    check_lags(n_series, model._lags)
    if n_steps <= model._lags:
        raise InputError(
            f"{model._lags:,} lags need more than {model._lags:,} steps, but the data have {n_steps:,}."
        )
    terms = model._terms
    most_read = max(1, CELLS_PER_READ // n_steps)
    # One worker joins the design. The others keep what they have read for it, unless that takes much room.
    keep = on_cluster() and data.nbytes < _MOST_KEPT_BYTES
    reads = series_blocks(
        data.data, width_by_work(n_series, _READ_SECONDS * data.size, most=most_read), keep=keep
    )
    found = survey(data, reads, model._family, model.trials, terms)
    targets = target_positions(model.targets, labels)
    model._known_intercepts(n_series)
    set_aside = found.too_few(n_steps) & (stored is None)
    sources = found.varies & ~set_aside if stored is None else stored["is_source"].values
    if stored is not None:
        terms = replace(terms, curves=Curves.stored_in(stored))
    elif model.nonlinear:
        partners = np.zeros((0, n_series), int) if partners is None else partners
        terms = replace(terms, curves=Curves(found.mean, found.spread * sources, partners))
    layout = RegressionLayout(
        model._replace(
            allowed_edges=None,
            penalty_weights=None,
            inputs=None,
            exposure=None,
            neighbours=None,
            pool=model._must_pool or model.pool,
        ),
        terms,
        targets,
        sources,
        set_aside,
        rows_with_history(data, terms.lags)[terms.shift :],
        model._covariates(data.indexes["time"], labels, data),
        *_pair_options(model, data if stored is None else stored, targets, terms),
        segment_starts(data),
        None if stored is None else stored_background(model, stored).beyond_the_solver(),
        kept=kept,
    )
    n_missing = (n_steps - found.values.n_observed)[sources].sum()
    filling = _filling(model, data, found, sources, stored)
    n_nonzero = found.n_nonzero.sum() + (n_missing if filling else 0)
    mostly_zero = bool(
        n_nonzero / data.size * np.count_nonzero(terms.kernels) / terms.count < _DENSEST_SPARSE
    )
    mostly_zero &= not terms.curves and not (n_missing and filling and filling.model.loadings.size)
    n_cells = data.size * (terms.n_shapes if terms.free else terms.count)
    most_cells = _MOST_TUNED_FLOAT64_CELLS if model._tunes_penalty else _MOST_FLOAT64_CELLS
    single = n_cells > most_cells and (model._family.discrete or data.dtype == np.float32)
    dtype, fills_gaps, file = np.dtype(np.float32 if single else float), bool(n_missing and filling), None
    # Filled gaps and products draw on other sources, and memories beside kernels need a second array.
    by_sources = not (mostly_zero or fills_gaps or terms.curves or _needs_unfiltered(layout))
    if by_sources and not fits_a_worker(n_cells * dtype.itemsize):
        file = SourceFile(terms, data.shape, dtype)
        regression = hold(_open, layout, file, file.fill(reads, sources), filling)
        weakref.finalize(regression, id, file)  # a caller may keep only the regression
    else:
        regression = hold(_build, layout, reads, filling, mostly_zero, dtype)
    values = data.data if model.targets is None else data.data[:, targets]
    return Work(layout, found, regression, fills_gaps, values, narrowest, file)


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
    terms = layout.terms
    past = load_past(reads, terms, layout.sources, filling, dtype, mostly_zero)
    design = Design(terms.features(past.values), terms.shift)
    unfiltered = past.values if _needs_unfiltered(layout) else None
    return Regression(
        layout, design, _inputs(layout, design), past.missing, past.errors, past.gap_model, unfiltered
    )


def _open(layout: RegressionLayout, file: SourceFile, missing: Any, filling: Filling | None) -> Regression:
    design = file.design()
    return Regression(layout, design, _inputs(layout, design), missing, None, filling and filling.model, None)


def _needs_unfiltered(layout: RegressionLayout) -> bool:
    return (layout.model._must_pool or layout.model.link == "additive") and not layout.terms.free


def _inputs(layout: RegressionLayout, design: Design) -> Array:
    terms = layout.terms
    inputs = layout.covariates.columns[:, terms.shift :]
    if not layout.model.activity:
        return inputs
    # A dense array is multiplied a few sources at a time, as a design in a file must be.
    sums = sparse.kron(sparse.eye_array(terms.count), np.ones((1, len(layout.sources))), format="csr")
    return np.vstack([inputs, activity(design.predictor(sums if design.is_sparse else sums.toarray()))])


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
        if table is not None and table.ndim == 3 and (len(table) != terms.count or model._grouped):
            raise InputError(
                f"`{option}` should be (target, source), or without `group` have {terms.count} lags."
            )
        if sparse.issparse(table) and option == "allowed_edges":
            table = table + sparse.eye_array(len(labels), format="csr")
        elif sparse.issparse(table):
            table.data -= 1
        tables.append(table)
    return only_near(tables[0], places, model.max_distance), tables[1]
