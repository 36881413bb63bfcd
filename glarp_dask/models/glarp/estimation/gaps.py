"""What filled values mean for a GLARP's stored fit and for its bands."""

from operator import attrgetter

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock, cut
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.base import Family
from glarp_dask.models.core.gaps import ROWS_BEFORE_A_GAP, gap_variables
from glarp_dask.models.core.lags import last_rows, last_values
from glarp_dask.models.glarp.estimation.regression import Regression
from glarp_dask.models.glarp.estimation.work import Work

_TARGETS_PER_TASK = 256
_LEAST_NOISE_SHARE = 0.25  # the fill's variance is only an estimate, so it may not explain all the noise


def recent_values(data: xr.DataArray, lags: int, gaps: str) -> Array:
    """(time, series): the last `lags` rows, and enough earlier ones to fill any gaps in them."""
    recent = last_values(data, lags)
    if gaps == "drop" or not np.isnan(recent).any():
        return recent
    return last_values(data, max(len(data) - last_rows(data, lags + ROWS_BEFORE_A_GAP).start, lags))


def fill_variances(work: Work, weights: sparse.csr_array) -> Array:
    """(row of `weights` or 1, row of the design): the variance that filled values give to their product."""
    if not work.fills_gaps:
        return np.zeros((1, len(work.layout.has_history)))
    blocks = [weights[rows] for rows in cut(weights.shape[0], _TARGETS_PER_TASK)]
    return np.concatenate(map_blocks(_fill_variance, blocks, work.regression))


def with_gap_model(dataset: xr.Dataset, work: Work, weights: sparse.csr_array) -> xr.Dataset:
    """Store how gaps are filled, and take the errors of the filled values out of the fitted dispersion.

    A forecast adds those errors back where they arise, so its band is narrow after complete rows.
    """
    model, targets = work.layout.model, work.layout.targets
    if model.gaps == "drop":
        return dataset
    if work.fills_gaps and model._fits_dispersion:
        blocks = [
            (block, weights[targets[columns]])
            for block, columns in zip(work.blocks, work.slices, strict=True)
        ]
        variance = np.concatenate(map_blocks(_mean_fill_variance, blocks, work.regression))
        dispersion = dataset["dispersion"].values
        dispersion[targets] = _without_variance(model._family, dispersion[targets], variance)
    return dataset.assign(gap_variables(map_blocks(attrgetter("gap_model"), [work.regression])[0]))


def _without_variance(family: Family, dispersion: Array, variance: Array) -> Array:
    """The dispersion that, with so much variance in η, gives the noise of the fitted one."""
    if family.name == "negative_binomial":  # under the log link, the variance of η adds to 1/k
        return dispersion / np.maximum(1 - variance * dispersion, _LEAST_NOISE_SHARE)
    if family.discrete:
        return dispersion
    return dispersion * np.sqrt(
        np.maximum(1 - variance / family.variance(0.0, dispersion), _LEAST_NOISE_SHARE)
    )


def _fill_variance(weights: sparse.csr_array, regression: Regression) -> Array:
    return regression.fill_variance(weights)


def _mean_fill_variance(task: tuple[SeriesBlock, sparse.csr_array], regression: Regression) -> Array:
    block, weights = task
    used = np.isfinite(regression.problem(block)[0].responses)
    return (regression.fill_variance(weights) * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
