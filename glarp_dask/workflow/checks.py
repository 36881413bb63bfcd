"""The checks that keep a run from being published.

A task stores what it measured with its result, as its `measures`. The limits are applied to those at every
run, by today's limits and today's date. So a reused result blocks again, unchanged data go stale, and a
changed limit redoes nothing. `--dry-run` shows which of the finished results would block.

A check without a default is off until you give it a limit, and `off` lifts any check. A task that fails, or
data without dates, cannot pass a check that you asked for.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import name_some
from glarp_dask._core.options import Options
from glarp_dask.models.core.screening import UNFITTED

Measures = dict[str, Any]

_SOUND = ("converged", "given")
_ROWS_AT_ONCE = 64


class Checks(Options):
    """Of a step that has none."""

    def objections(self, measures: Measures) -> Iterator[str]:
        """Why a result with these measures must not be published."""
        yield from ()


class DataChecks(Checks):
    max_age_days: float | None = Field(
        None,
        gt=0,
        description="The days from the last step that holds any value until now. Times without a zone are"
        " UTC.",
    )

    def objections(self, measures: Measures) -> Iterator[str]:
        if self.max_age_days is None:
            return
        if "last_time" not in measures:
            yield "The data have no dated values, so their age is unknown (max_age_days)."
            return
        last = datetime.fromisoformat(measures["last_time"])
        age = (datetime.now(UTC) - last.replace(tzinfo=last.tzinfo or UTC)).total_seconds() / 86_400
        if age > self.max_age_days:
            yield (
                f"The data are stale: their last value, of {last:%Y-%m-%d}, is {age:,.1f} days old "
                f"(max_age_days is {self.max_age_days:g})."
            )


def measure_data(data: xr.DataArray) -> Measures:
    """Rows at the end that hold no value do not make the data any newer."""
    times = data.indexes["time"]
    if isinstance(times, pd.DatetimeIndex):
        for stop in range(len(times), 0, -_ROWS_AT_ONCE):
            rows = slice(max(stop - _ROWS_AT_ONCE, 0), stop)
            if (observed := data[rows].notnull().any("series").values).any():
                return {"last_time": times[rows][observed][-1].isoformat()}
    return {}


class FitChecks(Checks):
    max_unfitted: float | None = Field(
        None,
        ge=0,
        le=1,
        description="The share of series whose status is not converged. Silent and constant ones count.",
    )

    def objections(self, measures: Measures) -> Iterator[str]:
        if self.max_unfitted is not None and measures["unfitted"] > self.max_unfitted:
            yield (
                f"{measures['unfitted']:.1%} of the series are not fitted: {measures['unfitted_as']} "
                f"(max_unfitted is {self.max_unfitted:g})."
            )


def measure_fit(status: xr.DataArray) -> Measures:
    unfitted = status[~status.isin(_SOUND)]
    reasons = (
        f"{name_some(unfitted['series'].values[unfitted.values == reason], 3)} ({reason})"
        for reason, _ in Counter(unfitted.values.tolist()).most_common()
    )
    return {"unfitted": unfitted.size / status.size, "unfitted_as": "; ".join(reasons)}


class PathChecks(Checks):
    """These and the forecasts' hold unasked, with limits that no result of any use comes near."""

    # From 5% on, the upper end of a 90% band may be the cap itself.
    max_runaway: float | None = Field(
        0.05, ge=0, le=1, description="The share of a GLARP's paths that reached the cap."
    )

    def objections(self, measures: Measures) -> Iterator[str]:
        if self.max_runaway is not None and measures["runaway"] > self.max_runaway:
            yield f"{measures['runaway']:.1%} of the paths ran away (max_runaway is {self.max_runaway:g})."


def measure_paths(simulated: xr.Dataset) -> Measures:
    return {"runaway": float(simulated.attrs.get("capped_share", 0))}


class ForecastChecks(PathChecks):
    max_growth: float | None = Field(
        1000,
        gt=0,
        description="A series' forecast mean over its largest absolute value so far, or over the median "
        "series' if that is larger. It is not measured for a gathered fit without a history.",
    )
    max_missing: float | None = Field(
        0.5,
        ge=0,
        le=1,
        description="The share of series that lack a forecast at any step, of those that had something to"
        " fit.",
    )

    def objections(self, measures: Measures) -> Iterator[str]:
        yield from super().objections(measures)
        if self.max_growth is not None and measures.get("growth", 0) > self.max_growth:
            yield (
                f"The forecast of {measures['growth_in']} ran away, to {measures['growth']:.3g} times the "
                f"largest value so far (max_growth is {self.max_growth:g})."
            )
        if self.max_missing is not None and measures["missing"] > self.max_missing:
            yield (
                f"{measures['missing']:.1%} of the series lack forecasts: {measures['missing_in']} "
                f"(max_missing is {self.max_missing:g})."
            )


def measure_forecast(
    forecast: xr.Dataset, status: xr.DataArray, past: xr.DataArray | None, *, cumulative: bool = False
) -> Measures:
    """Of the series of `status`, whose values so far are `past`. Totals are left out."""
    own, labels = forecast.isel(series=slice(status.size)), status["series"].values
    mean, quantiles = own["predicted_mean"].values, own["quantiles"].values
    expected = ~status.isin(list(UNFITTED)).values
    expected |= not expected.any()
    lacking = expected & (np.isnan(mean).any(axis=0) | np.isnan(quantiles).any(axis=(0, 1)))
    measures = measure_paths(forecast) | {
        "missing": float(lacking.sum() / expected.sum()),
        "missing_in": name_some(labels[lacking]),
    }
    if past is None or not (peak := np.nan_to_num(abs(past).fillna(0).max("time").values)).any():
        return measures
    steps = np.arange(1, len(mean) + 1)[:, None] if cumulative else 1
    # A heavy tail may rightly have an infinite mean, but never an infinite quantile.
    size = np.where(np.isfinite(mean), np.abs(mean) / steps, 0).max(axis=0)
    size[np.isinf(quantiles).any(axis=(0, 1))] = np.inf
    # A series that has been nearly silent is held to the scale of a typical one.
    growth = size / np.maximum(peak, np.median(peak[peak > 0]))
    return measures | {
        "growth": float(min(growth.max(), np.finfo(float).max)),
        "growth_in": name_some(labels[[growth.argmax()]]),
    }


class SkillChecks(Checks):
    max_relative_crps: float | None = Field(
        None, gt=0, description="The first model's CRPS over the last value's, across all horizons."
    )

    def objections(self, measures: Measures) -> Iterator[str]:
        if self.max_relative_crps is None:
            return
        if "relative_crps" not in measures:
            yield f"{measures['model']!r} has no score, so its skill is unknown (max_relative_crps)."
        elif measures["relative_crps"] > self.max_relative_crps:
            yield (
                f"{measures['model']!r} has too little skill: its CRPS is {measures['relative_crps']:.3g} "
                f"times that of the last value (max_relative_crps is {self.max_relative_crps:g})."
            )


def measure_skill(crps: Mapping[str, float], model: str, baseline: str) -> Measures:
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.divide(crps.get(model, np.nan), crps[baseline])
    return {"model": model} | ({"relative_crps": float(relative)} if np.isfinite(relative) else {})
