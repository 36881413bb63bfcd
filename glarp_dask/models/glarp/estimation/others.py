"""What the other series add to a target's predictor, as a part of an additive mean or under a log link.

Under a log link that part multiplies the forecast, so an outbreak larger than any in training would multiply
it without limit. It is therefore held to the range that it had in training, and a little beyond.
"""

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.models.glarp.background.memories import LEVEL, NEIGHBOURS, OWN, TOTAL
from glarp_dask.models.glarp.background.predictor import Background
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work
from glarp_dask.models.glarp.terms import own_and_other_edges

_HEADROOM = np.log(2)
_BLOCKS_PER_TASK = 4  # a range costs little beside the fit that the blocks were cut for


def predictor_parts(work: Work, background: Background, weights: sparse.csr_array) -> Array:
    """(3, target, row): the level, the own past and the others. `weights` has a row for each series."""
    fitted = share((background, weights))
    return np.concatenate(map_blocks(_parts, work.blocks, work.regression, fitted), axis=1)


def with_others_range(
    dataset: xr.Dataset, work: Work, background: Background, weights: sparse.csr_array
) -> xr.Dataset:
    """Store the limits of the others' part, if the link lets it multiply a forecast."""
    family = work.layout.model._family
    if background.additive or np.isinf(family.max_eta):
        return dataset
    limits = np.tile([-np.inf, np.inf], (weights.shape[0], 1))
    groups = [tuple(work.blocks[part]) for part in cut(len(work.blocks), _BLOCKS_PER_TASK)]
    seen = map_blocks(_ranges, groups, work.regression, share((background, weights)))
    limits[work.layout.targets] = np.concatenate(seen) + np.array([-_HEADROOM, _HEADROOM])
    return dataset.assign(others_range=(("series", "limit"), limits))


def _parts(block: SeriesBlock, regression: Regression, fitted: tuple[Background, sparse.csr_array]) -> Array:
    background, weights = fitted
    found = regression.block(block, regression.targets(block), background)
    parts = found.parts(background)
    edges = own_and_other_edges(weights[found.series], found.series, weights.shape[0])
    own, others = map(regression.design.predictor, edges)
    others += parts[TOTAL] + parts[NEIGHBOURS]
    if regression.layout.model.activity and not background.additive:
        count = regression.layout.terms.count
        busy = background.input_coef[found.series, 0, -count:] @ regression.inputs[-count:]
        others, parts[LEVEL] = others + busy, parts[LEVEL] - busy
    return np.where(found.known, np.broadcast_arrays(parts[LEVEL], own + parts[OWN], others), np.nan)


def _ranges(
    blocks: tuple[SeriesBlock, ...], regression: Regression, fitted: tuple[Background, sparse.csr_array]
) -> Array:
    others = (_parts(block, regression, fitted)[2] for block in blocks)
    ranges = [np.c_[np.fmin.reduce(each, axis=1), np.fmax.reduce(each, axis=1)] for each in others]
    return np.nan_to_num(np.concatenate(ranges))
