"""Finding how far back the sources act, and which pairs of them act through their product.

Both come from forward selection without a penalty, and both count only what would stand out from the noise
of all the columns and targets that were looked at.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import hold, map_blocks
from glarp_dask.families.base import varies
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.glarp.curves import Curves, factor
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.estimate import fit_block
from glarp_dask.models.glarp.estimation.pooling import evenly_by_level
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import set_up
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.edges.double_selection import select_predictors
from glarp_dask.solvers.edges.refits import Refit, TargetRows
from glarp_dask.solvers.edges.score_tests import FEWEST_ROWS

_MOST_LAGS = 16
_ROWS_PER_LAG, _SEGMENT_STEPS_PER_LAG = 20, 4
_MOST_TARGETS, _TARGETS_PER_TASK = 64, 16
_MOST_COMPARED = 32
_FALSE_ALARMS = 0.05  # the chance that noise adds a lag or a product anywhere in the network
_SCREENED, _MOST_PRODUCTS, _MOST_PARTNERS = 10, 4, 4


class Depths(NamedTuple):
    """For each target of a sample, the deepest lag with a clear effect, or 0 if there is none."""

    targets: Array
    of_any: Array
    of_curves: Array


def best_lags(model: GLARPOptions, data: xr.DataArray, found: Depths | None = None) -> int:
    """Of 1 and the median and the deepest of the targets' depths, the one with the least held-out error."""
    targets, depths, _ = found or depths_of_past(model, data)
    choices = sorted({1, int(np.median(np.r_[1, depths[depths > 0]])), int(depths.max(initial=1))})
    if len(choices) == 1:
        return 1
    # The targets with the deepest effects are those that the choice is about.
    targets = np.sort(targets[np.argsort(-depths, kind="stable")[:_MOST_COMPARED]])
    with_history, errors = rows_with_history(data, choices[-1]), []
    for lags in choices:
        trial = model._replace(lags=lags, penalty="cv", relax=False)
        work = set_up(trial, data, partners=screened_products(trial, data) if model.nonlinear else None)
        # All choices are judged on the same rows.
        layout = replace(work.layout, targets=targets, has_history=with_history[work.layout.terms.shift :])
        regression = hold(Regression.laid_out, work.regression, layout)
        results = map_blocks(fit_block, series_blocks(data.data[:, targets], _TARGETS_PER_TASK), regression)
        squares = np.concatenate([result["held_out_error"][:, 0] for result in results])
        errors.append(np.log(squares[squares > 0]).sum())
    return choices[int(np.argmin(errors))]


def depths_of_past(model: GLARPOptions, data: xr.DataArray) -> Depths:
    segment = int(np.median([rows.stop - rows.start for rows in segment_slices(data)]))
    most = max(min(_MOST_LAGS, len(data) // _ROWS_PER_LAG, segment // _SEGMENT_STEPS_PER_LAG), 1)
    model = _for_selection(model, lags=1, kernels=None)
    # Deeper lags would stand in for a product that was left out.
    partners = screened_products(model, data) if model.nonlinear else None
    work = set_up(model._replace(lags=most), data, partners=partners)
    if not work.layout.sources[work.layout.targets].any():
        return Depths(*np.zeros((3, 0), int))
    targets = evenly_by_level(work, work.layout.sources, _MOST_TARGETS)
    blocks = series_blocks(data.data[:, targets], _TARGETS_PER_TASK)
    return Depths(
        *np.concatenate(map_blocks(_depths, blocks, work.regression, targets, label="Choosing lags")).T
    )


def screened_products(model: GLARPOptions, data: xr.DataArray) -> Array:
    """(slot, series): the partners whose product with a series acts on some target, and −1 in empty slots."""
    n_series = data.sizes["series"]
    if model.allowed_edges is not None or model.max_distance is not None:  # a partner could be forbidden
        return np.zeros((0, n_series), int)
    work = set_up(_for_selection(model), data)
    found = np.concatenate(map_blocks(_products, work.blocks, work.regression, label="Screening products"))
    partners, used, taken = np.full((_MOST_PARTNERS, n_series), -1), np.zeros(n_series, int), set()
    for _, *ends in found[np.argsort(-found[:, 0], kind="stable")]:
        # The product is a term of the source with more room; its size breaks a tie, as its position must not.
        holder, partner = sorted(map(int, ends), key=lambda end: (used[end], work.survey.spread[end]))
        if (pair := frozenset((holder, partner))) not in taken and used[holder] < _MOST_PARTNERS:
            partners[used[holder], holder] = partner
            used[holder] += 1
            taken.add(pair)
    return partners[: used.max()]


def _for_selection(model: GLARPOptions, **changes: object) -> GLARPOptions:
    """Unpenalised fits need no weights of penalties, and find the same sources under the log link."""
    plain = {"link": "log", "transform": None, "bounds": None} if model.link == "additive" else {}
    return model._replace(penalty_weights=None, group=False, **plain, **changes)


def _selected(block: SeriesBlock, regression: Regression, targets: Array) -> list[Refit]:
    """For each target that can be fitted, its own last value and the columns that stand out."""
    problem = regression.block(block, targets, None).bare
    if regression.layout.model._alternates_dispersion:
        problem = replace(problem, dispersion=tuning.scale(problem, True).problem.dispersion)
    x, design = problem.responses, problem.design
    rows = np.flatnonzero(varies(x, 1) & (np.isfinite(x).sum(axis=1) >= FEWEST_ROWS + problem.n_inputs))
    allowed = np.broadcast_to(np.isfinite(np.asarray(problem.weights)), (len(x), design.n_columns))[rows]
    own = [
        [int(target)] if open_[target] else [] for target, open_ in zip(targets[rows], allowed, strict=True)
    ]
    starts = [
        Refit.flat(TargetRows(problem, int(row))).on(columns) for row, columns in zip(rows, own, strict=True)
    ]
    return [found.fit for found in select_predictors(design, starts, allowed)] if starts else []


def _chi_squares(fit: Refit, columns: Array, residuals: Array) -> Array:
    """The squared score of each of `columns` (k, row), which are free of the fit's other regressors."""
    squares = columns**2
    variance = np.maximum(fit.noise * squares @ fit.weights, fit.df_correction * squares @ fit.residuals**2)
    return (columns @ residuals) ** 2 / np.maximum(variance, 1e-300)


def _threshold(n_tests: float) -> float:
    """The χ² that the largest of so many null scores passes with the chance `_FALSE_ALARMS`."""
    return float(special.chdtri(1, _FALSE_ALARMS / max(n_tests, 1)))


def _depths(block: SeriesBlock, regression: Regression, targets: Array) -> Array:
    """(target, 3), as in `Depths`."""
    design, n_series, found = regression.design, len(regression.layout.sources), []
    threshold = _threshold(design.n_columns * len(targets))
    for fit in _selected(block, regression, targets[block.columns]):
        deepest = np.zeros(2, int)
        for column in fit.chosen:
            remainder = fit.remainder(column)
            without = fit.residuals + fit.weight_of(column) * fit.weights * remainder
            if _chi_squares(fit, remainder[None], without)[0] > threshold:
                lag, feature = divmod(column, design.n_features)
                deepest = np.maximum(deepest, [lag + 1, (lag + 1) * (feature >= n_series)])
        found.append([targets[block.columns][fit.target.row], *deepest])
    return np.array(found, int).reshape(-1, 3)


def _products(block: SeriesBlock, regression: Regression) -> Array:
    """(product, 3): the χ² and the two sources of each product that stands out for a target of the block."""
    design, layout, found = regression.design, regression.layout, []
    curves, n_series, n_kernels = layout.terms.curves, len(layout.sources), len(layout.terms.kernels)
    assert curves is not None
    for fit in _selected(block, regression, regression.targets(block)):
        sources = _likely_factors(fit, curves, layout.sources)
        first, second = np.triu_indices(len(sources), 1)
        if not len(first):
            continue
        products = []
        for kernel in range(n_kernels):
            u = design.columns(kernel * curves.count * n_series + sources)[:, fit.target.used]
            u = factor((u - curves.centre[sources, None]) / curves.spread[sources, None])
            products.append(u[first] * u[second])
        columns, residuals, basis = np.concatenate(products), fit.residuals, fit.directions()
        threshold = _threshold(len(layout.targets) * n_kernels * n_series * (n_series - 1) / 2)
        for _ in range(_MOST_PRODUCTS):
            columns = columns - (columns * fit.weights) @ basis.T @ basis
            statistics = _chi_squares(fit, columns, residuals) * (np.abs(columns).max(axis=1) > 1e-6)
            if statistics[best := int(statistics.argmax())] < threshold:
                break
            found.append(
                (statistics[best], sources[first[best % len(first)]], sources[second[best % len(first)]])
            )
            basis = columns[[best]] / np.sqrt(columns[best] ** 2 @ fit.weights)
            residuals = residuals - (basis @ residuals)[0] * basis[0] * fit.weights
    return np.reshape(found, (-1, 3))


def _likely_factors(fit: Refit, curves: Curves, is_source: Array) -> Array:
    """The sources that were selected, and those whose size goes with the size of the errors.

    A product of two centred sources moves no mean of its own, but it makes the errors large when either is.
    """
    design, n_series = fit.target.problem.design, len(is_source)
    sizes = np.abs(fit.residuals) / np.sqrt(np.maximum(fit.weights, 1e-300))
    sums = design.correlate(fit.target.on_all_rows((sizes - sizes.mean())[None]))[0]
    # The first curve is the rounded |u|.
    evidence = sums.reshape(-1, curves.count, n_series)[:, 1].max(axis=0) / np.maximum(curves.spread, 1e-300)
    evidence[np.array(fit.chosen[: _SCREENED - 2], int) % n_series] = np.inf
    ranked = np.argsort(-np.where(is_source, evidence, -np.inf), kind="stable")[:_SCREENED]
    return np.sort(ranked[is_source[ranked]])
