"""How the parameters of ARIMA models are stored, and how they become processes again."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import Calendar
from glarp_dask.engine.checkpoints import State
from glarp_dask.models.arima.options import ARIMAOptions
from glarp_dask.models.core.fitted import text_variable
from glarp_dask.solvers.arma.polynomials import differences
from glarp_dask.solvers.arma.process import Process

WEIGHTS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
OTHERS = ("mean", "slope", "variance")
_DIMS = {
    "order": ("order_part",),
    "standard_error": ("term",),
    "upcoming": ("draw", "upcoming_step"),
    "gaps": ("recent_step",),
    "draws": ("draw", "parameter"),
}


def process_of(model: ARIMAOptions, draws: Array, counts: Array) -> Process:
    """From `draws` (series, draw, term) and each series' number of plain differences."""
    widest, most = model._widest, model._differences[-1]
    each = [differences(count, model.seasonal_order[1], widest.period) for count in range(most + 1)]
    delta = np.array([np.pad(one, (0, len(each[-1]) - len(one))) for one in each])[counts]
    return Process(*widest.expand(draws[..., :-3]), delta, *np.moveaxis(draws[..., -3:], -1, 0))


def arima_dataset(model: ARIMAOptions, found: State, calendar: Calendar) -> xr.Dataset:
    """`found` is as `fit_block` gives it. Only a posterior keeps its draws, beside their means."""
    draws, widest = found["draws"], model._widest
    point = draws[:, 0] if draws.shape[1] == 1 else draws.mean(axis=1)
    variables: dict[str, Any] = {
        name: (("series", *_DIMS.get(name, ())), values)
        for name, values in found.items()
        if name != "draws" or draws.shape[1] > 1
    }
    variables["status"] = text_variable(found["status"])
    coords: dict[str, Any] = {"order_part": ["p", "d", "q"]}
    terms = []
    for name, weights in zip(WEIGHTS, widest.split(point), strict=True):
        if lags := range(1, weights.shape[1] + 1):
            variables[name] = (("series", f"{name}_lag"), weights)
            coords[f"{name}_lag"] = np.array(lags)
            terms += [f"{name}{lag}" for lag in lags]
    variables |= {name: (("series",), values) for name, values in zip(OTHERS, point[:, -3:].T, strict=True)}
    coords |= {"term": [*terms, *OTHERS[:2]]} | (
        {"parameter": [*terms, *OTHERS]} if "draws" in variables else {}
    )
    return xr.Dataset(variables, coords, {"calendar": calendar._asdict()})


def stored_draws(dataset: xr.Dataset) -> Array:
    if "draws" in dataset:
        return dataset["draws"].values
    return np.column_stack([dataset[name].values for name in (*WEIGHTS, *OTHERS) if name in dataset])[:, None]
