"""The position of new rows in a trend or season that was learnt from the training data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.series import clock_kind, own_clock, segment_slices
from glarp_dask.data.time.clock import Step, decode_time, describe_step, describe_time, encode_time
from glarp_dask.data.time.steps import ticks_on


class RowPositions(NamedTuple):
    """For each row, the steps since the training data began (`tick`) and since its segment did (`age`)."""

    tick: Array
    age: Array


class Calendar(NamedTuple):
    """The first time and the step of the training data, as plain JSON, and the tick that forecasts follow."""

    origin: dict[str, Any]
    step: Step
    last_tick: int = 0

    @classmethod
    def of(cls, data: xr.DataArray) -> "Calendar":
        return cls(encode_time(own_clock(data)[0]), data.attrs["step"])

    def rows(self, data: xr.DataArray, *, timed: bool) -> RowPositions:
        """Each segment goes by its own clock. Unless `timed`, any clock will do, and ticks are ages."""
        if timed and data.sizes["time"] > 1 and data.attrs["step"] != self.step:
            raise InputError(
                f"The data have a time step of {describe_step(data.attrs['step'])}, but the trend or season "
                f"was learnt on steps of {describe_step(self.step)}. Give data with times like those."
            )
        times, tick = own_clock(data), ages(data)
        for rows in segment_slices(data) if timed else ():
            tick[rows] += self._tick_of(times[rows][:1])
        return RowPositions(tick, ages(data))

    def following(self, horizon: int) -> RowPositions:
        return RowPositions(self.last_tick + 1 + np.arange(horizon), np.arange(horizon))

    def _tick_of(self, time: pd.Index) -> int:
        start = decode_time(self.origin)
        origin = xr.CFTimeIndex([start]) if hasattr(start, "calendar") else pd.Index([start])
        if clock_kind(origin) == clock_kind(time):
            if (zone := getattr(origin, "tz", None)) is not None:
                time = time.tz_convert(zone)
            if time[0] == start:
                return 0
            later = time[0] > start
            ticks = ticks_on(origin.append(time) if later else time.append(origin), self.step)
            if ticks is not None:
                return int(ticks[1] if later else -ticks[1])
        raise InputError(
            f"The trend or season was learnt on steps of {describe_step(self.step)} from "
            f"{describe_time(start)}, and {describe_time(time[0])} is not among them. Give data with "
            "times on the same clock."
        )


def ages(data: xr.DataArray) -> Array:
    """(time): the steps since each row's segment began."""
    return np.concatenate([np.arange(rows.stop - rows.start) for rows in segment_slices(data)])
