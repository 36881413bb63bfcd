"""One penalty for all targets of a large panel, where a sample shows that their own would be no better.

A target's own search costs some twenty fits, and its choice is noisy. z is in standard errors, so on a panel
of like series the z of a sample suits the rest.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.base import varies
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.estimate import validate
from glarp_dask.models.glarp.estimation.pooling import CLEAR_GAIN, sample_of
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.solvers.lasso.problem import some_targets

SAMPLED = 64
FEWEST_TARGETS = 4 * SAMPLED
"""With fewer, a sample that decides against one penalty would add too much to the cost."""

_LARGE_GAIN = 1.0  # nats for each target


def with_common_penalty(work: Work, data: xr.DataArray) -> Work:
    """The work with one z for all targets, if the sample prefers that."""
    layout = work.layout
    # One fold cannot both choose a target's own z and judge that choice.
    if layout.model.penalty != "cv" or layout.model._folds < 2 or layout.kept:
        return work
    if layout.sources[layout.targets].sum() < FEWEST_TARGETS:
        return work
    sample = sample_of(work, data, layout.sources, SAMPLED)
    found = join_blocks(
        map_blocks(_validated, sample.blocks, work.regression, sample.targets, label="Tuning", resumable=True)
    )
    if not len(found["series"]) or (score := common_score(found["losses"], found["prior"])) is None:
        return work
    common = tuning.CommonPenalty(score, found["series"], found["losses"], found["squared_errors"])
    return work.laid_out(replace(layout, common_penalty=common))


def common_score(losses: Array, prior: Array) -> float | None:
    """The z with the least loss over all targets, or None if each one's own gains clearly or much.

    `losses` (target, fold, grid) and `prior` (target, grid) are as in `tuning.Validation`. Both ways of
    choosing are judged on each fold in turn, having seen only the other folds.
    """
    losses = _continued(losses)
    others = losses.sum(axis=1, keepdims=True) - losses
    own = (others + prior[:, None]).argmin(axis=2, keepdims=True)
    common = others.sum(axis=0, keepdims=True).argmin(axis=2, keepdims=True)
    with_own, with_common = (np.take_along_axis(losses, steps, axis=2) for steps in (own, common))
    gains = (with_common - with_own).sum(axis=(1, 2))
    # A few targets that gain much make the standard error as large as the gain, hence the second limit.
    if not gains.sum() <= min(CLEAR_GAIN * np.sqrt(len(gains)) * gains.std(), _LARGE_GAIN * len(gains)):
        return None
    return _lowest_point(losses.sum(axis=(0, 1)) + prior.mean(axis=0))


def _continued(losses: Array) -> Array:
    """A search stops where the loss has turned up, and the loss is taken to go on rising as it last did."""
    losses, rise = losses.copy(), np.zeros(losses.shape[:2])
    for step in range(1, losses.shape[2]):
        before, now = losses[..., step - 1], losses[..., step]
        np.copyto(now, before + rise, where=~np.isfinite(now))
        rise = np.maximum(now - before, 0)
    return losses


def _lowest_point(curve: Array) -> float:
    """The z at the vertex of the parabola through the best step of the grid and its neighbours."""
    step = int(curve.argmin())
    if not 0 < step < len(curve) - 1:
        return float(tuning.GRID[step])
    above, below = curve[[step - 1, step + 1]] - curve[step]
    # Rounded, so that the solver's last digits do not reach the penalty.
    shift = round((above - below) / (above + below) / 2, 1)
    return float(tuning.GRID[step] * (tuning.GRID[1] / tuning.GRID[0]) ** shift)


def _validated(block: SeriesBlock, regression: Regression, targets: Array) -> State:
    layout = regression.layout
    pooling, n_folds = layout.pooling, layout.model._folds
    found = regression.block(block, targets[block.columns], pooling.whole if pooling else None)
    if (fittable := varies(found.bare.responses, 1)).any():
        folds = pooling.folds if pooling else [None] * n_folds
        result = validate([some_targets(found.under(fold), fittable) for fold in folds], layout)
    else:
        result = tuning.Validation.blank(0, n_folds)
    return result._asdict() | {"series": found.series[fittable]}
