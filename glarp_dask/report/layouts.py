"""Forecasts in the tables that other programs take: the hubverse's and statsforecast's."""

import datetime
from typing import Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, field_validator, model_validator

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import Step, describe_step, wall_clock
from glarp_dask.data.time.steps import find_step, ticks_on

HUB_QUANTILES = (0.01, 0.025, *(twentieths / 20 for twentieths in range(1, 20)), 0.975, 0.99)
"""The 23 levels that FluSight asks for."""

_DIGITS = 10  # levels made by adding up 0.05 are off in the last places
_BELONGS_TO = {"target": "hubverse", "reference_date": "hubverse", "model_name": "statsforecast"}


class LayoutOptions(Options):
    layout: Literal["wide", "hubverse", "statsforecast"] = Field(
        default="wide",
        description="The table's columns: one for each quantile, or those of forecast hubs or statsforecast.",
    )
    target: str | None = Field(
        default=None, description="For hubverse: the hub's name for what is forecast, as 'wk inc flu hosp'."
    )
    reference_date: datetime.date | None = Field(
        default=None, description="For hubverse: the date of horizon 0. Default: the first that is forecast."
    )
    model_name: str = Field(
        default="glarp", min_length=1, description="For statsforecast: the name of the forecast's columns."
    )

    @field_validator("reference_date", mode="before")
    @classmethod
    def _no_number(cls, given: object) -> object:
        if isinstance(given, int | float) or (isinstance(given, str) and given.isdigit()):
            raise ValueError("should be a date such as 2025-01-11")  # it would be taken for seconds
        return given

    @model_validator(mode="after")
    def _of_this_layout(self) -> Self:
        for name, layout in _BELONGS_TO.items():
            if layout != self.layout and getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"{name!r} is for the layout {layout!r}. Choose that, or leave it out.")
        if self.layout == "hubverse" and not self.target:
            raise ValueError("The hubverse layout needs the hub's 'target', such as 'wk inc flu hosp'.")
        if self.model_name in ("unique_id", "ds"):
            raise ValueError(
                f"The table has a column {self.model_name!r} already. Give another 'model_name'."
            )
        return self

    @property
    def usual_quantiles(self) -> tuple[float, ...]:
        return HUB_QUANTILES if self.layout == "hubverse" else (0.05, 0.95)


def hubverse_table(forecast: xr.Dataset, options: LayoutOptions) -> pd.DataFrame:
    """A row for each location, horizon and level. Hubs refuse empty values, so those rows are left out."""
    quantiles = _by_level(forecast)
    if not len(quantiles):
        raise InputError("A hub takes quantiles. Forecast with `quantiles=gd.HUB_QUANTILES`.")
    days = _days(forecast.indexes["time"])
    reference = pd.Timestamp(options.reference_date or days[0])
    locations = forecast["series"].values.astype(str)
    values = quantiles.transpose("series", "time", "quantile").values
    whole = np.isfinite(values).all(axis=2)
    if not whole.any():
        raise InputError("No series has a forecast, so there is nothing for a hub. Look at the fit's status.")
    if not whole.all():
        warn(f"Rows without a forecast are left out: {name_some(locations[~whole.all(1)])}.")
    series, step, level = np.nonzero(np.broadcast_to(whole[..., None], values.shape))
    value = values[series, step, level]
    are_counts = (value == np.round(value)).all() and np.abs(value).max() < 2**53
    return pd.DataFrame(
        {
            "reference_date": reference.date(),
            "target": options.target,
            "horizon": _horizons(days, reference, forecast.attrs.get("step"))[step],
            "target_end_date": days.date[step],
            "location": locations[series],
            "output_type": "quantile",
            "output_type_id": quantiles["quantile"].values[level],
            "value": value.astype(np.int64) if are_counts else value,
        }
    )


def statsforecast_table(forecast: xr.Dataset, name: str) -> pd.DataFrame:
    """A row for each series and time: the mean as `name`, then `name-lo-90`, `name-hi-90` and so on."""
    quantiles = _by_level(forecast)
    levels, columns = quantiles["quantile"].values.tolist(), {name: forecast["predicted_mean"]}
    for level, part in zip(levels, quantiles, strict=True):
        if (other := round(1 - level, _DIGITS)) not in levels:
            raise InputError(
                f"statsforecast's bands are central, so the quantile {level:g} needs {other:g} beside it."
            )
        end = (
            "median" if level == other else f"{'lo' if level < other else 'hi'}-{100 * abs(other - level):g}"
        )
        columns[f"{name}-{end}"] = part
    rows = pd.MultiIndex.from_product(
        [forecast.indexes["series"], forecast.indexes["time"]], names=["unique_id", "ds"]
    )
    return pd.DataFrame({title: part.values.T.ravel() for title, part in columns.items()}, rows).reset_index()


def _by_level(forecast: xr.Dataset) -> xr.DataArray:
    """(quantile, time, series), with rising levels."""
    if "exceedance" in forecast or "paths" in forecast:
        raise InputError("This layout has no place for `exceed` or `keep_paths`. Leave those out.")
    levels, places = np.unique(forecast["quantile"].values.round(_DIGITS), return_index=True)
    return forecast["quantiles"].isel(quantile=places).assign_coords(quantile=levels)


def _days(times: pd.Index) -> pd.DatetimeIndex:
    if not isinstance(times, pd.DatetimeIndex):
        raise InputError("A hub needs dates, and these data have none. Name their column with `time`.")
    days = wall_clock(times).normalize()
    if not days.is_unique:
        raise InputError("A hub takes steps of a day or more. Read the data with `every`, such as 1D.")
    return days


def _horizons(days: pd.DatetimeIndex, reference: pd.Timestamp, step: Step | None) -> Array:
    """The number of steps from `reference` to each day."""
    if reference in days:
        return np.arange(len(days)) - days.get_loc(reference)
    if len(days) < 2 and step is None:
        raise InputError("To count steps from another `reference_date`, forecast at least two of them.")
    step, both = step or find_step(days)[0], days.union(pd.DatetimeIndex([reference]))
    if (ticks := ticks_on(both, step)) is None:
        raise InputError(
            f"The `reference_date` {reference:%A %Y-%m-%d} is no whole number of steps of "
            f"{describe_step(step)} from the first forecast, {days[0]:%A %Y-%m-%d}. "
            "Give a date in step with the data."
        )
    return ticks[both.get_indexer(days)] - ticks[both.get_loc(reference)]
