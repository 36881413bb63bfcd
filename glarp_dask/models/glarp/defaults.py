"""The settings of a GLARP for an event log, where the user leaves them open."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.glarp.covariates import PERIOD_SECONDS

_EVENT_MEMORY = 64
_FEWEST_DAYS_OF_PEOPLE = 3


def event_defaults(data: xr.DataArray) -> dict[str, Any]:
    """Events are rare and bursty, and their effects fade over many bins."""
    lags, step = int(np.clip(len(data) // 100, 1, _EVENT_MEMORY)), step_seconds(data)
    defaults: dict[str, Any] = {"lags": lags}
    if lags > 3:
        defaults["kernels"] = "exponential"
    # Bins of a second or more over several days suggest human activity. Unlike neurons, people
    # rarely inhibit each other.
    if step and step >= 1 and step * len(data) >= _FEWEST_DAYS_OF_PEOPLE * PERIOD_SECONDS["day"]:
        defaults["bounds"] = (0.0, None)
    # Where a few series make most of the total, their negative weights could cancel a huge one on it.
    defaults["activity"] = "bounds" in defaults or not few_dominate(_totals(data))
    return defaults


def few_dominate(totals: Array) -> bool:
    """Whether ten series hold over half of the `totals`, so that the sum of all nearly copies theirs."""
    return bool(np.sort(totals)[-10:].sum() > totals.sum() / 2)


def _totals(data: xr.DataArray) -> Array:
    return np.concatenate(map_blocks(_block_totals, series_blocks(data.data)))


def _block_totals(block: SeriesBlock) -> Array:
    return np.nansum(block.load(), axis=0, dtype=float)
