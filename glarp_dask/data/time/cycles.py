"""The day, the week and the year, counted in the steps of some data."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds, wall_microseconds
from glarp_dask.data.time.patterns import DAY, DAYS_A_YEAR, Pattern, Weekly, pattern_of

PERIOD_SECONDS = {"day": 86_400.0, "week": 7 * 86_400.0, "year": DAYS_A_YEAR * 86_400}


def cycle_lengths(clock: xr.DataArray) -> dict[str, float]:
    """The steps in a day, a week and a year; 0 without dates. A week from Monday to Saturday has 6.

    Business days count as calendar days here, since stored fits hold seasons in those. See `open_share`.
    """
    step, pattern = step_seconds(clock) or np.inf, pattern_of(clock.attrs.get("step"))
    lengths = {name: seconds / step for name, seconds in PERIOD_SECONDS.items()}
    if isinstance(pattern, Weekly):
        return lengths | {"day": pattern.size / pattern.n_open_days, "week": float(pattern.size)}
    return lengths | {"year": float(round(lengths["year"]))} if pattern else lengths


def open_share(period: object, clock: xr.DataArray) -> float:
    """The share of a cycle's length that has rows: five sevenths of a week or a year of business days."""
    return 5 / 7 if period in ("week", "year") and clock.attrs.get("step") == "B" else 1.0


def places_in_cycle(
    pattern: Pattern, period: str | float, times: pd.DatetimeIndex, clock: xr.DataArray
) -> tuple[Array, float]:
    """For a named period or a number of steps: the count of steps at each time, and the period's length."""
    wall = wall_microseconds(times)
    if period == "day" and isinstance(pattern, Weekly):  # by the hour, since some days may be shorter
        return np.searchsorted(pattern.times_of_day, wall % DAY), len(pattern.times_of_day)
    return pattern.numbers(wall), cycle_lengths(clock)[period] if isinstance(period, str) else period
