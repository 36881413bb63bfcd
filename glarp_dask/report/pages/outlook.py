"""The series of a fit as a reader sees them: their records, their forecasts and their one-step errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.evaluate.auto.moments import moments_of
from glarp_dask.evaluate.scores import coverage, pit, ratio
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import Fit, counted

BAND = (0.05, 0.95)
_HORIZON = 12
_CELLS_CHECKED, _RARE_CELLS_CHECKED, _LEAST_STEPS_CHECKED = 500_000, 4_000_000, 150
_RARE_SHARE = 0.1  # of the values, at most this many are not zero
_LEAST_SPANS, _MOST_SPANS_AHEAD = 20, 3
_PATHS, _MOST_CELLS_AHEAD, _MOST_STEPS_AHEAD = 200, 100_000, 1500
_ROUND_SPANS: dict[float, str] = {
    **{seconds / 1000: f"{seconds} ms" for seconds in (10, 20, 50, 100, 200, 500)},
    **{seconds: counted(seconds, "second") for seconds in (1, 2, 5, 10, 30)},
    **{60 * minutes: counted(minutes, "minute") for minutes in (1, 2, 5, 10, 30)},
    **{3600 * hours: counted(hours, "hour") for hours in (1, 2, 6)},
    86_400: "1 day",
    **{604_800 * weeks: counted(weeks, "week") for weeks in (1, 4, 13, 52)},
}


class Span(NamedTuple):
    """The steps that are added up where events are rare."""

    steps: int = 1
    words: str = "step"

    def totals(self, values: Array) -> Array:
        """Sums over whole spans of the rows, the last of which ends with the last row."""
        n_spans = len(values) // self.steps
        return values[len(values) - n_spans * self.steps :].reshape(n_spans, self.steps, -1).sum(axis=1)


@dataclass(frozen=True)
class Errors:
    """Of one-step forecasts on the last training steps. Arrays are (span, series)."""

    n_steps: int
    pit: Array
    errors: Array
    coverage: float
    skill: pd.DataFrame
    """For each series, the RMSE over that of the `last value` and over that of the `average`."""


@dataclass(frozen=True)
class Outlook:
    fit: Fit[Any]
    data: xr.DataArray | None
    span: Span
    forecast: xr.Dataset | None
    errors: Errors | None

    def record(self, places: Array, length: int) -> xr.DataArray | None:
        """The last `length` spans of the series at these `places` among those that are forecast."""
        if self.data is None:
            return None
        rows = self.data[-length * self.span.steps :, self.fit._forecast_columns[places]].compute()
        totals = self.span.totals(rows.values.astype(float))
        return rows[len(rows) % self.span.steps :: self.span.steps].copy(data=totals)


def outlook_of(fit: Fit[Any], data: xr.DataArray | None) -> Outlook:
    span = Span() if data is None else _span_for(data)
    return Outlook(fit, data, span, _forecast(fit, span), None if data is None else _errors(fit, data, span))


def _last_rows(data: xr.DataArray, cells: int, more: int = 0) -> xr.DataArray:
    return data[-(max(cells // data.shape[1], _LEAST_STEPS_CHECKED) + more) :]


def _span_for(data: xr.DataArray) -> Span:
    """A round length of time in which the typical series has an event."""
    values = np.asarray(_last_rows(data, _RARE_CELLS_CHECKED))
    known = values[np.isfinite(values)] if values.dtype.kind == "f" else values.ravel()
    if not known.any() or np.mean(known != 0) > _RARE_SHARE or known.min() < 0 or np.any(known % 1):
        return Span()
    rates = np.nansum(values, axis=0) / len(values)
    wanted, most = 1 / np.median(rates[rates > 0]), len(values) // _LEAST_SPANS
    seconds = step_seconds(data) or np.nan
    spans = [
        Span(round(length / seconds), words)
        for length, words in _ROUND_SPANS.items()
        if abs(length / seconds - np.rint(length / seconds)) < 1e-6
    ]
    if not any(span.steps > 1 for span in spans):
        spans = [
            Span(n, f"{n:,} steps") for power in range(8) for n in np.multiply((2, 5, 10), 10**power).tolist()
        ]
    spans = [span for span in spans if 1 < span.steps <= most]
    return next((span for span in spans if span.steps >= wanted), spans[-1] if spans else Span())


def _forecast(fit: Fit[Any], span: Span) -> xr.Dataset | None:
    """The mean and band of the next steps, or of the totals over the next spans."""
    n_series = len(fit.status)
    is_whole = n_series == fit._dataset.sizes["series"]
    try:
        if span.steps == 1:
            forecast = fit.forecast(_HORIZON if is_whole else 1, BAND)
        elif is_whole and (n_spans := min(_MOST_CELLS_AHEAD // n_series, _MOST_STEPS_AHEAD) // span.steps):
            forecast = _totals_ahead(fit, span, min(n_spans, _MOST_SPANS_AHEAD))
        else:
            raise InputError(f"For totals over {span.words}, use `glarp forecast --cumulative`.")
    except InputError as error:
        warn(f"There is no forecast. {error}")
        return None
    if not np.isfinite(forecast["predicted_mean"].values[0]).any():
        warn("There is no forecast: it is missing for every series.")
        return None
    return forecast


def _totals_ahead(fit: Fit[Any], span: Span, n_spans: int) -> xr.Dataset:
    steps = fit.forecast(n_spans * span.steps, BAND, paths=_PATHS, keep_paths=True)
    totals = np.stack([span.totals(path) for path in steps["paths"].values])
    spans = steps[["predicted_mean", "quantiles"]].isel(time=slice(None, None, span.steps))
    return spans.copy(
        data={"predicted_mean": totals.mean(axis=0), "quantiles": np.quantile(totals, BAND, axis=0)}
    )


def _errors(fit: Fit[Any], data: xr.DataArray, span: Span) -> Errors | None:
    cells = _CELLS_CHECKED if span.steps == 1 else _RARE_CELLS_CHECKED
    try:
        predictive, observed = fit._predictive(_last_rows(data, cells, fit._dataset.sizes.get("lag", 0)))
    except InputError as error:
        warn(f"The errors were not checked. {error}")
        return None
    values = np.where(fit.status.isin(["silent", "constant"]), np.nan, observed.values)
    errors = values - predictive.mean()
    skill = _skill(values, errors, fit.status.indexes["series"])
    if span.steps == 1:
        levels, covered = pit(predictive, values), float(coverage(predictive, values))
    else:
        levels, errors = _pit_of_totals(predictive, values, span), span.totals(errors)
        known = levels[np.isfinite(levels)]
        covered = float(np.mean((known > BAND[0]) & (known < BAND[1]))) if len(known) else np.nan
    return Errors(len(values), levels, errors, covered, skill) if np.isfinite(covered) else None


def _skill(values: Array, errors: Array, labels: Sequence[Any]) -> pd.DataFrame:
    """All three forecasts are scored on the same cells."""
    table = pd.DataFrame(values)
    baselines = {"last value": table - table.shift(), "average": table - table.mean()}
    scored = np.isfinite(errors) & baselines["last value"].notna()
    ours = (pd.DataFrame(errors).where(scored) ** 2).mean()
    ratios = {name: np.sqrt(ratio(ours, (own.where(scored) ** 2).mean())) for name, own in baselines.items()}
    return pd.DataFrame(ratios).set_axis(pd.Index(labels, name="series"))


def _pit_of_totals(predictive: Predictive, values: Array, span: Span) -> Array:
    """Each total's place in the negative binomial that has the summed means and variances of its steps."""
    mean, variance = (span.totals(np.broadcast_to(part, values.shape)) for part in moments_of(predictive))
    mean = np.maximum(mean, 1e-9)
    chance = mean / np.maximum(variance, mean * (1 + 1e-6))
    totals, law = span.totals(values), stats.nbinom(mean * chance / (1 - chance), chance)
    return law.cdf(totals - 1) + np.random.default_rng(0).random(totals.shape) * law.pmf(totals)
