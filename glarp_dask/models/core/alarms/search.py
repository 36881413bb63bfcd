"""The options of `alarms`, and the table that it gives."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, collect_warnings, name_some, warn
from glarp_dask._core.options import FILE, Options
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.alarms.discoveries import tested_cells
from glarp_dask.models.core.alarms.shared_shocks import SharedShock

_SIDES = {"high": (1,), "low": (-1,), "both": (1, -1)}

OneStep = Callable[[xr.DataArray], tuple[Predictive, xr.DataArray]]
"""Gives the forecasts of each row of some data, and the observations that they are forecasts of."""


class AlarmOptions(Options):
    fdr: float = Field(default=0.05, gt=0, lt=1, description="The share of the alarms that may be false.")
    side: Literal["high", "low", "both"] = Field(
        default="high", description="Look for values that are too high, too low, or either."
    )
    last: int | None = Field(
        default=None, ge=1, description="Test only so many of the latest rows. Default: all."
    )
    local: bool = Field(
        default=False, description="Discount the shock that all series share at a step, such as a holiday's."
    )
    follow: int = Field(
        default=0,
        ge=0,
        le=20,
        description="Follow an outbreak for so many further steps, by keeping alarms out of later forecasts.",
    )
    inputs: Annotated[Any, FILE] = Field(
        default=None, description="The outside inputs of these data, if the model's own end too soon."
    )
    exposure: Annotated[Any, FILE] = Field(default=None, description="The same for the exposure.")


def find_alarms(one_step: OneStep, data: xr.DataArray, options: AlarmOptions) -> pd.DataFrame:
    """A row for each alarm, by time and then by p-value. `attrs["n_tested"]` counts the cells tested."""
    forecast, targets = one_step(data)
    observed = np.asarray(targets, float)
    for remaining in range(options.follow, -1, -1):
        # Each round reaches one step further into an outbreak, which may have begun before the last rows.
        n_rows = min((options.last or len(data)) + remaining, len(data))
        latest = forecast if n_rows == len(data) else forecast.last(n_rows)
        expected = latest.mean()
        values = np.where(np.isnan(expected), np.nan, observed[-n_rows:])
        shock = SharedShock.of(forecast, observed) if options.local else None
        p, q = tested_cells(latest, values, _SIDES[options.side], options.fdr, shock)
        side, row, column = np.nonzero(q <= options.fdr)
        if remaining and len(row):
            calm = np.array(data, float)
            columns = data.indexes["series"].get_indexer(targets.indexes["series"])
            calm[row - n_rows, columns[column]] = latest.quantiles([0.5])[0, row, column]
            with collect_warnings(quiet=True):  # the first round has warned already
                forecast = one_step(data.copy(data=calm))[0]
    tested = ~np.isnan(p[0])
    _report_untested(tested, targets.indexes["series"])
    table = pd.DataFrame(
        {
            "time": targets.indexes["time"][-n_rows:][row],
            "series": targets.indexes["series"][column],
            "observed": values[row, column],
            "expected": expected[row, column],
            "p_value": p[side, row, column],
            "q_value": q[side, row, column],
        }
    )
    table = table.iloc[np.lexsort((table["p_value"], row))].reset_index(drop=True)
    table.attrs["n_tested"] = int(tested.sum())
    return table


def _report_untested(tested: np.ndarray, labels: pd.Index) -> None:
    """Silence must not pass for an all-clear."""
    if not tested.any():
        raise InputError(
            "No cell has both a value and a forecast, so none can be tested. Give the earlier rows too, "
            "and choose the latest with `last`."
        )
    if len(silent := labels[~tested.any(axis=0)]):
        warn(f"These series have no value or no forecast in the rows tested: {name_some(silent)}.")
