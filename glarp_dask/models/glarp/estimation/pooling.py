"""Fitting the weights that the series share, and asking the folds whether they help.

A few dozen weights need no more than a sample of the cells, so a large panel costs no more here than a small.

The shared weights are fitted first, by Fisher scoring on sums that the workers return for at most 256 series
and 60,000 cells. Each fold fits them to its own past. The edges are then fitted with the shared part as an
offset. For `com_poisson`, the shared weights are those of the Poisson family times the panel's ν.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, cut_by_work, series_blocks, series_slices
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import hold, map_blocks, share
from glarp_dask.families.base import varies
from glarp_dask.models.core.folds import fold_ends
from glarp_dask.models.core.network.neighbours import neighbour_weights
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.glarp.background.predictor import memory_columns
from glarp_dask.models.glarp.background.shared_weights import Pooling, SharedWeights
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.problem import first_rows, linear_predictor, some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, solve_rows
from glarp_dask.solvers.stats.panel_glm import PanelFit, SeriesSums, fit_panel, lasting_variances

_FEWEST_FOR_A_TOTAL = 8  # the total of fewer series would only stand in for their edges
_MOST_SERIES, _MOST_CELLS = 256, 60_000  # for the shared weights
_LEAST_JUDGED, _JUDGED_CELLS = 16, 20_000  # for the choices that the folds make
_LEAST_CELLS_PER_TASK, _CELLS_PER_TASK = 48_000, 2_000_000
_SAMPLE_BLOCKS, _NARROWEST = 8, 16
_SECONDS_PER_CELL = 2e-8  # of a pass for the moments
_LARGE_GAIN = 0.01  # as a share of the log score
CLEAR_GAIN = 2.0  # standard errors
WORST_LOSS = 50.0  # the nats by which one cell can count against a model


class Sample(NamedTuple):
    """Some of the targets, in blocks."""

    targets: Array
    blocks: list[Any]
    slices: list[slice]


def with_background(work: Work, data: xr.DataArray, model: GLARPOptions) -> Work:
    """The work with the shared weights that `model` asks for or that its folds prefer, if any."""
    layout, n_rows = work.layout, len(work.layout.has_history)
    try:
        ends = list(fold_ends(layout.has_history, model._folds)) if layout.searches else []
    except InputError:  # too short for folds, which only EBIC gets this far with
        ends = []
    members = _members(work)
    alone = _levels_alone(work, members, [*ends[:-1], n_rows])
    must_pool = model._must_pool or bool(layout.kept and layout.kept.pooled)
    if must_pool and not members[layout.targets].any():
        raise InputError("No series varies, so there are no weights to share. Leave out `pool`.")
    may_pool = model.pool == "auto" and bool(ends) and _suits_pooling(work, members)
    if not (must_pool or may_pool):
        return _working_with(work, alone)
    *folds, whole = _unfitted_panels(work, data, model, members, [*ends[:-1], n_rows])
    learning = sample_of(work, data, members, _MOST_SERIES)
    judged = sample_of(work, data, members, max(_LEAST_JUDGED, _JUDGED_CELLS // n_rows))
    # Each block is read once, for all folds. The whole is fitted later if at all, but its view costs little.
    panels = share([*folds, whole])
    views = tuple(hold(_views, block, work.regression, learning.targets, panels) for block in learning.blocks)
    learning = learning._replace(blocks=[])
    (fitted,) = map_blocks(_fit_folds, [views], learning, folds)
    if not must_pool and not _folds_prefer(work, judged, fitted, alone, ends):
        return _working_with(work, alone)
    start = fitted[-1].fit if fitted else None
    if layout.kept:
        start = layout.kept.panel_start(learning.targets, len(whole.fit.shared))
    (whole,) = map_blocks(_fit, [views], -1, learning, whole, start)
    if whole.fit.status != "converged":
        warn(f"The fit of the shared weights did not converge ({whole.fit.status}). Try pool=False.")
    pooling = Pooling(whole, tuple(fitted), None, learning.targets)
    if model.penalty == "cv" and layout.searches:
        pooling = pooling._replace(usual_score=_usual_score(work, judged, pooling, ends))
    return _working_with(work, pooling)


def _working_with(work: Work, pooling: Pooling | None) -> Work:
    return work if pooling is None else work.laid_out(replace(work.layout, pooling=pooling))


def _members(work: Work) -> Array:
    """(series): the sources, and the series without events, whose rate the panel can still tell."""
    values, layout = work.survey.values, work.layout
    return layout.sources | (layout.model._family.discrete & (values.highest == 0) & ~layout.set_aside)


def _suits_pooling(work: Work, members: Array) -> bool:
    """Kernels already give each series its own memories, and a known intercept states the whole level."""
    layout = work.layout
    has_own_past = layout.own_lag_allowed[layout.targets].all()
    return bool(
        layout.terms.free
        and layout.model.intercept is None
        and has_own_past
        and members[layout.targets].sum() > 1
    )


def _levels_alone(work: Work, members: Array, stops: list[int]) -> Pooling | None:
    """For the additive link without pooling: the model of each level's inputs and exposure, if it has any."""
    layout = work.layout
    if layout.model.link == "log" or not (layout.input_names or layout.covariates.offset.any()):
        return None
    levels, _, inputs = _moments(work, stops)
    *folds, whole = (
        SharedWeights.unfitted(
            layout.model, stop, None, (level + 1 / stop) / np.exp(_mean_offset(work)), members, *moments
        )
        for stop, level, moments in zip(stops, levels, inputs, strict=True)
    )
    return Pooling(whole, tuple(folds), None)


def _unfitted_panels(
    work: Work, data: xr.DataArray, model: GLARPOptions, members: Array, stops: list[int]
) -> list[SharedWeights]:
    """The panel model of the first rows, for each of the `stops`."""
    layout, family = work.layout, model._family
    levels, spread, inputs = _moments(work, stops)
    unit = np.where(spread > 0, spread, 1.0) if family.has_units else np.ones(len(spread))
    # Counts add up as they are. Measurements have units, which must not decide their say.
    say = layout.sources / (
        1.0 if family.discrete else unit if family.has_units else np.maximum(levels[-1], 1e-300)
    )
    total = None
    if layout.allowed is None and layout.sources.sum() >= _FEWEST_FOR_A_TOTAL:
        total = say / (layout.sources.sum() if family.has_units else 1)
    near = (
        None
        if model.neighbours is None
        else neighbour_weights(model.neighbours, data, family.has_units).multiply(say).tocsr()
    )
    panels = []
    for stop, level, moments in zip(stops, levels, inputs, strict=True):
        columns = memory_columns(layout.model, level, unit, total, near)
        usual, offset = columns.usual(slice(None)), _mean_offset(work)
        usual = usual / np.exp(offset) if model.link == "additive" else usual - offset
        panels.append(SharedWeights.unfitted(layout.model, stop, columns, usual, members, *moments))
    return panels


def _mean_offset(work: Work) -> Array:
    return np.nan_to_num(pd.DataFrame(work.layout.covariates.offset).mean(axis=1).to_numpy())


def _moments(work: Work, stops: list[int]) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """For each stop the series' means; their spreads; and for each stop the inputs' means and spreads."""
    n_series, n_steps = len(work.layout.sources), len(work.layout.first)
    parts = cut_by_work(n_series, _SECONDS_PER_CELL * n_series * n_steps, most=_CELLS_PER_TASK // n_steps + 1)
    found = map_blocks(_block_moments, parts, work.regression, stops)
    levels, spread = join_blocks([each[:2] for each in found])
    return levels.T, spread, found[0][2]


def _block_moments(
    series: slice, regression: Regression, stops: list[int]
) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """The means are (series, stop). Only the first block has the inputs' moments."""
    values, shift = regression.values(np.arange(series.start, series.stop)), regression.layout.terms.shift
    levels = np.transpose([_mean(values[:, : stop + shift]) for stop in stops])
    inputs = [] if series.start else [regression.inputs[:, :stop] for stop in stops]
    moments = [(_mean(each), np.where((spread := _spread(each)) > 0, spread, 1)) for each in inputs]
    return levels, _spread(values), moments


def _mean(values: Array) -> Array:
    """Of each row without its NaNs, or 0 if none is left."""
    seen = values == values
    return values.sum(axis=1, where=seen) / np.maximum(seen.sum(axis=1), 1)


def _spread(values: Array) -> Array:
    squares, count = (values - _mean(values)[:, None]) ** 2, (values == values).sum(axis=1)
    return np.sqrt(_mean(squares) * count / np.maximum(count - 1, 1)) * varies(values, 1)


def evenly_by_level(work: Work, members: Array, most: int) -> Array:
    """Targets spread evenly over the range of levels, whatever their order in the data."""
    targets, found = work.layout.targets[members[work.layout.targets]], work.survey
    targets = targets[np.lexsort((np.nan_to_num(found.sketch[targets, 0]), found.mean[targets].round(9)))]
    return np.sort(targets[np.unique(np.linspace(0, len(targets) - 1, most).round().astype(int))])


def sample_of(work: Work, data: xr.DataArray, members: Array, most: int) -> Sample:
    """Targets as in `evenly_by_level`, in up to eight blocks, since the rest of the fit waits for them."""
    targets = evenly_by_level(work, members, most)
    wanted = max(-(-len(targets) // _SAMPLE_BLOCKS), _NARROWEST, _LEAST_CELLS_PER_TASK // len(data))
    values, width = data.data[:, targets], max(min(wanted, _CELLS_PER_TASK // len(data)), 1)
    return Sample(targets, series_blocks(values, width), series_slices(values.shape, width))


def _views(
    block: SeriesBlock, regression: Regression, targets: Array, panels: list[SharedWeights]
) -> list[Any]:
    """The block as each panel model sees it, on a sample of its rows."""
    found, views = regression.block(block, targets[block.columns], panels[0]), []
    for panel in panels:
        rows = np.flatnonzero(regression.layout.has_history[: panel.n_rows])
        if len(rows) > (most := _MOST_CELLS // len(targets)):
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        views.append(panel.block(found.bare, found.series, found.memories, rows))
    return views


def _fit_folds(
    views: tuple[list[Any], ...], sample: Sample, folds: list[SharedWeights]
) -> list[SharedWeights]:
    """One task for all, since each fold goes on from the one before and its steps are too small to send."""
    fitted: list[SharedWeights] = []
    for index, panel in enumerate(folds):
        fitted.append(_fit(views, index, sample, panel, fitted[-1].fit if fitted else None))
    return fitted


def _fit(
    views: tuple[list[Any], ...], index: int, sample: Sample, panel: SharedWeights, earlier: PanelFit | None
) -> SharedWeights:
    """Fit the panel model to each block's view at `index`, going on from the fit of an `earlier` fold."""

    def sums_at(weights: Array) -> SeriesSums:
        parts = zip(views, sample.slices, strict=True)
        return join_blocks([panel.sums(view[index], sample.targets[at], weights[at]) for view, at in parts])

    start = earlier or PanelFit.start(panel.prior, len(sample.targets))
    variances = np.where(panel.prior.learnt, start.variances, panel.prior.first_variances)
    fit = fit_panel(sums_at, start._replace(variances=variances), panel.prior)
    variances = fit.variances.copy()
    variances[panel.of_inputs] = lasting_variances(fit)[panel.of_inputs]
    return replace(panel, fit=fit._replace(variances=variances))


def _folds_prefer(
    work: Work, sample: Sample, pooled: list[SharedWeights], alone: Pooling | None, ends: list[int]
) -> bool:
    """Whether sharing lowers the held-out log score, either clearly or by much."""
    rivals = share((pooled, alone.folds if alone else [None] * len(pooled)))
    parts = map_blocks(
        _held_out_losses,
        sample.blocks,
        work.regression,
        sample.targets,
        rivals,
        ends,
        label="Judging the pool",
        resumable=True,
    )
    with_pool, without, n_cells = np.sum([part["sums"] for part in parts], axis=0)
    gains = without - with_pool
    score = without.sum() if work.layout.model._family.discrete else n_cells.sum()
    return bool(gains.sum() > min(CLEAR_GAIN * np.sqrt(len(gains)) * gains.std(), _LARGE_GAIN * score))


def _held_out_losses(
    block: SeriesBlock, regression: Regression, targets: Array, rivals: Any, ends: list[int]
) -> State:
    """`sums` (3, held-out row): the summed loss with and without shared weights, and the number of cells."""
    model, folds = regression.layout.model, []
    found = regression.block(block, targets[block.columns], rivals[0][0])
    for (start, stop), *panels in zip(pairwise(ends), *rivals, strict=True):
        trained = found.bare.responses[:, :start]
        judged = np.isfinite(trained).sum(axis=1) > 0 if model._family.discrete else varies(trained, 1)
        sums = np.zeros((3, stop - start))
        if judged.any():
            problems = (first_rows(some_targets(found.under(panel), judged), stop) for panel in panels)
            losses = np.array([_later_losses(problem, start, model) for problem in problems])
            losses = np.minimum(losses, losses.min(axis=0) + WORST_LOSS)
            scored = np.isfinite(losses).all(axis=0)
            sums[:2], sums[2] = np.where(scored, losses, 0).sum(axis=1), scored.sum(axis=0)
        folds.append(sums)
    return {"sums": np.hstack(folds)}


def _later_losses(problem: RowProblem, start: int, model: GLARPOptions) -> Array:
    """(target, row from `start` on): −log p(x) under a fit to the rows before, at a provisional penalty."""
    scaled = tuning.scale(first_rows(problem, start), model._alternates_dispersion)
    penalties = tuning.PROVISIONAL * tuning.universal_score(scaled.problem) * scaled.unit
    solution = solve_rows(scaled.problem, penalties, start=scaled.start, **tuning.rough(problem))
    trained = tuning.with_dispersion(scaled.problem, solution) if model._fits_dispersion else scaled.problem
    eta = linear_predictor(problem, solution.coef, solution.intercept, solution.input_coef)[:, start:]
    with np.errstate(all="ignore"):
        return -problem.family.log_density(problem.responses[:, start:], eta, trained.dispersion[:, None])


def _usual_score(work: Work, sample: Sample, pooling: Pooling, ends: list[int]) -> float:
    """The largest z whose held-out loss over the sample is within a standard error of the least."""
    shared = work.regression, sample.targets, share(pooling), ends
    parts = map_blocks(_tuning_losses, sample.blocks, *shared, label="Tuning", resumable=True)
    losses = np.concatenate([part["losses"] for part in parts])
    # A target's search stops where it is clearly worse, and it is taken to stay as bad from there on.
    losses = pd.DataFrame(losses).ffill(axis=1).fillna(0).to_numpy()
    excess = losses - losses[:, [losses.sum(axis=0).argmin()]]
    return float(tuning.GRID[np.argmax(excess.sum(axis=0) <= np.linalg.norm(excess, axis=0) + 1e-6)])


def _tuning_losses(
    block: SeriesBlock, regression: Regression, targets: Array, pooling: Pooling, ends: list[int]
) -> State:
    """`losses` (target, grid)."""
    found = regression.block(block, targets[block.columns], pooling.whole)
    if not (fittable := varies(found.bare.responses, 1)).any():
        return {"losses": np.zeros((0, len(tuning.GRID)))}
    problems = [some_targets(found.under(panel), fittable) for panel in pooling.folds]
    validation = tuning.cross_validate(problems, ends, regression.layout.model._alternates_dispersion)
    return {"losses": validation.losses.sum(axis=1)}
