"""The steps that make a table from a fit."""

import inspect
from dataclasses import replace
from typing import Annotated, Any

import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.options import FILE, Options
from glarp_dask.data.store.datasets import open_data
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.discovery import EdgeOptions
from glarp_dask.models.core.network.fit import HasGraph
from glarp_dask.models.core.what_if import WhatIfOptions
from glarp_dask.report.layouts import LayoutOptions
from glarp_dask.report.tables import effect_table, table_to_write, write_table
from glarp_dask.workflow.checks import measure_forecast, measure_paths
from glarp_dask.workflow.job import Job, Outcome

_ROWS_SHOWN = 12


class _KnownAhead(Options):
    inputs: Annotated[str | None, FILE] = Field(None, description="The outside inputs over the horizon.")
    exposure: Annotated[str | None, FILE] = Field(None, description="The exposure over the horizon.")


class ForecastStepOptions(ForecastOptions, LayoutOptions, _KnownAhead):
    """Those of `glarp forecast`."""


class EdgeStepOptions(EdgeOptions):
    top: int | None = Field(None, ge=1, description="Only this many of the strongest.")
    own: bool = Field(True, description="Whether to list a series' effect on itself.")


def forecast(job: Job, target: str) -> Outcome:
    options, (fit, history) = ForecastStepOptions(**job.options), _fit_and_history(job)
    wanted = _given(options, ForecastOptions, _KnownAhead)
    for name in _given(options, _KnownAhead).keys() - inspect.signature(fit.forecast).parameters:
        raise InputError(f"A {type(fit.model).__name__} fit has no use for {name!r}. Leave it out.")
    if options.layout != "wide":
        wanted.setdefault("quantiles", options.usual_quantiles)
    result = fit.forecast(history=history, **wanted)
    data = fit._training if history is None else history
    past = None if data is None else fit._matched(data).sel(series=fit.status["series"].values)
    return Outcome(
        _written(table_to_write(result, options), target),
        measure_forecast(result, fit.status, past, cumulative=options.cumulative),
    )


def edges(job: Job, target: str) -> Outcome:
    options, (fit, _) = EdgeStepOptions(**job.options), _fit_and_history(job)
    if caution := direction_caution(fit._dataset):
        warn(caution)
    if not isinstance(fit, HasGraph):
        raise InputError(f"A {type(fit.model).__name__} fit has no edges. Fit a network model.")
    table = fit.edges(options.fdr, method=options.method) if _given(options, EdgeOptions) else fit.edges()
    table = table if options.own else table[table["source"] != table["target"]]
    return Outcome(_written(table.iloc[: options.top], target))


def alarms(job: Job, target: str) -> Outcome:
    fit, data = _fit_and_history(job)
    table = fit.alarms(data, **job.options)
    counts = f"{counted(len(table), 'alarm')} in {counted(table.attrs['n_tested'], 'cell')}"
    shown = _written(table, target)
    return Outcome(f"{counts}\n{shown}" if len(table) else counts)


def what_if(job: Job, target: str) -> Outcome:
    fit, history = _fit_and_history(job)
    effect = fit.what_if(history=history, **dict(WhatIfOptions(**job.options)))
    return Outcome(
        f"{_written(effect_table(effect), target)}\n{effect.attrs['assumptions']}", measure_paths(effect)
    )


def _fit_and_history(job: Job) -> tuple[Any, xr.DataArray | None]:
    """A fit is handed its training data, as its own address of them is wrong once the output moves."""
    fit, data = load(job.input), open_data(job.data) if job.data else None
    return (fit, data) if job.history or data is None else (replace(fit, _training=data), None)


def _given(options: Options, *parts: type[Options]) -> dict[str, Any]:
    """Those of the options of `parts` that were set."""
    names = options.model_fields_set & {name for part in parts for name in part.model_fields}
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _written(table: pd.DataFrame, target: str) -> str:
    write_table(table, target)
    if table.empty:
        return "The table has no rows."
    return table.to_string(index=False, float_format="{:.4g}".format, max_rows=_ROWS_SHOWN)
