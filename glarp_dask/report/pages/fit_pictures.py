"""The pictures by which to judge a fit: its forecasts, tuning, convergence and errors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.report import charts
from glarp_dask.report.maps import forecast_figure, place_names
from glarp_dask.report.pages.outlook import Outlook
from glarp_dask.report.pictures import Picture

_STEPS_SHOWN = 60
Curves = dict[str, tuple[pd.Series, bool]]


def forecast_pictures(outlook: Outlook, places: Array) -> Iterator[Picture]:
    """For the series at `places`."""
    fit, forecast, span = outlook.fit, outlook.forecast, outlook.span
    if forecast is None:
        return
    figure = charts.bands_figure(forecast.isel(series=places), outlook.record(places, _STEPS_SHOWN))
    what = "the next steps" if span.steps == 1 else f"the totals over {span.words}"
    yield Picture("forecasts", figure, f"The mean and 90% band of {what}, for some of the series.")
    if "patterns" in fit._dataset and place_names(forecast["series"]):
        steps = sorted({0, min(fit.model.lead, forecast.sizes["time"]) - 1})
        figure = forecast_figure(forecast.isel(time=steps))
        yield Picture("forecast maps", figure, "The forecast field and its 90% band.")


def check_pictures(outlook: Outlook, curves: Curves) -> Iterator[Picture]:
    if curves:
        caption = "A tuning curve should dip inside its range, and an objective should level off."
        if "rotated" in outlook.fit._dataset.coords:
            caption += " It may step up once, where the maps are rotated."
        yield Picture("tuning and convergence", charts.curves_figure(curves), caption)
    if (errors := outlook.errors) is not None:
        summed = f", summed over {outlook.span.words}" * (outlook.span.steps > 1)
        caption = (
            f"One-step errors on the last {errors.n_steps:,} training steps{summed}. The bars of a sound "
            "model are level with the red line, and the middle 90% of its series' autocorrelations lie about "
            "between the red lines. A backtest gives held-out figures."
        )
        yield Picture("residuals", charts.residuals_figure(errors.pit, errors.errors), caption)


def curves_of(stored: xr.Dataset) -> Curves:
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
