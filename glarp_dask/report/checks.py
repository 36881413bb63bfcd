"""The pictures by which to judge a fit: its forecasts, tuning, convergence and errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.evaluate.scores import coverage, pit
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.fit import NetworkFit
from glarp_dask.report import charts
from glarp_dask.report.maps import forecast_figure, place_names
from glarp_dask.report.pictures import Picture

_SERIES_SHOWN = 6
_STEPS_SHOWN = 60
_HORIZON = 12
_CELLS_CHECKED, _LEAST_STEPS_CHECKED = 500_000, 150


def forecast_pictures(fit: Fit, data: xr.DataArray | None) -> Iterator[Picture]:
    horizon = _HORIZON if len(fit.status) == fit._dataset.sizes["series"] else 1
    try:
        forecast = fit.forecast(horizon, (0.05, 0.95))
    except InputError as error:
        warn(f"There is no forecast. {error}")
        return
    usable = np.flatnonzero(np.isfinite(forecast["predicted_mean"].values[0]))
    if not len(usable):
        warn("There is no forecast: it is missing for every series.")
        return
    if isinstance(fit, NetworkFit):
        ranked = forecast.indexes["series"].get_indexer(fit.influence()["series"])
        shown, which = ranked[ranked >= 0][:_SERIES_SHOWN], "the most influential series"
    else:
        spaced = np.linspace(0, len(usable) - 1, _SERIES_SHOWN).astype(int)
        shown, which = usable[np.unique(spaced)], "evenly spaced series"
    past = None if data is None else data[-_STEPS_SHOWN:, fit._forecast_columns[shown]].compute()
    figure = charts.bands_figure(forecast.isel(series=shown), past)
    yield Picture("forecasts", figure, f"The mean and 90% band of the next steps, for {which}.")
    if "patterns" in fit._dataset and place_names(forecast["series"]):
        steps = sorted({0, min(fit.model.lead, horizon) - 1})
        yield Picture(
            "forecast maps",
            forecast_figure(forecast.isel(time=steps)),
            "The forecast field and its 90% band.",
        )


def check_pictures(fit: Fit, data: xr.DataArray | None) -> Iterator[Picture]:
    if curves := _curves(fit._dataset):
        caption = "A tuning curve should dip inside its range, and an objective should level off."
        if "rotated" in fit._dataset.coords:
            caption += " It may step up once, where the maps are rotated."
        yield Picture("tuning and convergence", charts.curves_figure(curves), caption)
    if data is None:
        return
    steps = max(_CELLS_CHECKED // data.shape[1], _LEAST_STEPS_CHECKED) + fit._dataset.sizes.get("lag", 0)
    try:
        predictive, observed = fit._predictive(data[-steps:])
    except InputError as error:
        warn(f"The errors were not checked. {error}")
        return
    values = np.where(fit.status.isin(["silent", "constant"]), np.nan, observed.values)
    if np.isfinite(covered := coverage(predictive, values)):
        figure = charts.residuals_figure(pit(predictive, values), values - predictive.mean())
        caption = (
            f"One-step errors over the last {len(values):,} training steps; the 90% band holds "
            f"{covered:.1%} of the values. "
            "The bars of a sound model are level with the red line, and the middle 90% of its series' "
            "autocorrelations lie about between the red lines. A backtest gives held-out figures."
        )
        yield Picture("residuals", figure, caption)


def _curves(stored: xr.Dataset) -> dict[str, tuple[pd.Series, bool]]:
    curves = {}
    if "tuning_loss" in stored:
        loss: Any = stored["tuning_loss"]
        if "fold" in loss.dims:  # each series stops at its own point, so follow those that most of them reach
            each = loss.sum("fold", skipna=False).to_pandas().dropna(how="all")
            each = each.sub(each.min(axis=1), axis=0).loc[:, each.notna().mean() > 0.5]
            curve = (
                each.median().rename("median excess held-out loss").rename_axis("penalty, in standard errors")
            )
        else:
            curve = loss.to_series().rename("held-out loss").rename_axis("penalty")
        if len(curve := curve[np.isfinite(curve)]) > 1:
            curves["Tuning"] = curve, True
    if "objective_trace" in stored and stored["objective_trace"].size > 1:
        curves["Convergence"] = stored["objective_trace"].to_series().rename("objective"), False
    if "r_hat" in stored:
        ordered = np.sort(stored["r_hat"].values)
        curves["Mixing of the chains"] = (
            pd.Series(ordered, name="R-hat").rename_axis("parameters, in order"),
            False,
        )
    return curves
