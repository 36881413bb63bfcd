"""Smoothing each run of a cohort in the task that reads it.

A mesh's weights take tens of megabytes, so they do not travel with the tasks. Each worker makes them once,
from the positions of the series.
"""

import hashlib
import json
import threading
import zlib
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.smoothing import Smoother, planner
from glarp_dask.engine.runs import changed_runs

_POSITIONS = ("structure", "vertex", "neighbours", *"ijkxyz")
_making = threading.Lock()


def smooth_runs(data: xr.DataArray, fwhm: float) -> Any:
    """The smoothed values of `data`, which come from `lazy_runs`."""
    coords = {name: data[name].values.tolist() for name in _POSITIONS if name in data.coords}
    layout = zlib.compress(json.dumps([coords, data.sizes["series"], data.attrs.get("geometry")]).encode())
    _smoother(layout, fwhm)  # a wrong option is refused here, not in a task
    changes = [partial(_smooth_in_place, layout, fwhm)] * data.data.numblocks[0]
    return changed_runs(data.data, changes, f"smoothed {fwhm} {hashlib.sha256(layout).hexdigest()}")


@lru_cache(1)
def _smoother(layout: bytes, fwhm: float) -> Smoother:
    positions, size, geometry = json.loads(zlib.decompress(layout))
    coords = {
        name: ("series", np.array(values, object if isinstance(values[0], str) else None))
        for name, values in positions.items()
    }
    series = xr.DataArray(np.empty((0, size)), coords, ("time", "series"), attrs={"geometry": geometry})
    return planner(series, fwhm)(slice(0, size))[1]


def _smooth_in_place(layout: bytes, fwhm: float, values: Array) -> Array:
    with _making:
        smoother = _smoother(layout, fwhm)
    return smoother(values, out=values)
