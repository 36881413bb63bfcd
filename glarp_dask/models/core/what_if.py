"""The difference between two forecasts on the same random numbers, one of them after a change."""

import csv
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, field_validator, model_validator

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import require_memory
from glarp_dask._core.options import FILE, Options, Seed
from glarp_dask._core.types import Array
from glarp_dask.data.groups import GROUPS_HELP, Groups
from glarp_dask.data.prepare.units import independent_paths
from glarp_dask.data.series_numbers import numbers_by_series, require_series
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.forecasts import ForecastOptions, PairedOptions, Pairing
from glarp_dask.models.core.totals.sums import Sampled, known_members, labelled_with_paths, with_totals

ASSUMPTIONS = (
    "This is what the fitted model implies, and no experiment. It assumes that the fitted links are causal, "
    "that nothing unrecorded drives both ends of a link, and that the links stay as they are after the "
    "change. The bands hold the chance in the steps to come, but not the error of the fitted weights."
)
READ_AS_EVIDENCE = (
    " This model reads the changed values as evidence of its hidden states, so it believes only a part "
    "of the change, and series that share those states move too."
)


class WhatIfOptions(Options):
    add: dict[str, float] = Field(
        default={},
        description="Add to the last step: NAME=AMOUNT,... or a table with the columns series and amount.",
    )
    horizon: int = Field(description="Number of steps to follow the effect for.")
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        default=(0.05, 0.95), description="Levels of the effect's quantiles."
    )
    inputs: Annotated[Any, FILE] = Field(default=None, description="The scenario's inputs over the horizon.")
    baseline_inputs: Annotated[Any, FILE] = Field(
        default=None, description="The inputs to compare with, if the model's own do not cover the horizon."
    )
    exposure: Annotated[Any, FILE] = Field(
        default=None, description="The exposure over the horizon, if the model's own does not cover it."
    )
    groups: Any = Field(default=None, description=f"Add the effects on these totals: {GROUPS_HELP}")
    cumulative: bool = Field(default=False, description="Give the sum from the first step up to each.")
    paths: int | None = Field(
        default=None, ge=1, description="Pairs of paths. Default: 1,000, or down to 100 if large."
    )
    seed: Seed = 0

    @field_validator("add", mode="before")
    @classmethod
    def _by_series(cls, given: Any) -> dict[str, float]:
        if isinstance(given, str) and "=" in given:
            given = next(csv.reader([given]))
        return numbers_by_series({} if given is None else given, "amount")

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.add and self.inputs is None:
            raise InputError("A what-if needs a change. Give amounts to `add` (--add), or other `inputs`.")
        return self

    def _paired(self, pairing: Pairing) -> PairedOptions:
        return PairedOptions(horizon=self.horizon, paths=self.paths, seed=self.seed, pairing=pairing)


def with_amounts(
    history: xr.DataArray, amounts: Mapping[str, float], possible: Callable[[Array], Array]
) -> xr.DataArray:
    """`history` with the amounts added to its last row. Lazy data stay lazy."""
    labels = pd.Index([str(label) for label in history["series"].values])
    require_series(amounts, labels, "add")
    columns, row = labels.get_indexer(list(amounts)), np.array(history[-1], float)
    row[columns] += list(amounts.values())
    last, named = row[columns], labels[columns]
    if np.isnan(last).any():
        raise InputError(
            f"The last value of {name_some(named[np.isnan(last)])} is missing, so nothing can be added to "
            "it. Give a `history` that ends with a value."
        )
    if not (allowed := possible(row)[columns]).all():
        raise InputError(
            f"The last value of {named[~allowed][0]!r} would be {last[~allowed][0]:g}, which this model "
            "cannot take. Choose an amount that leaves a possible value."
        )
    return history.copy(data=np.concatenate([history.data[:-1], row[None]]))


def paired_paths(forecast: Predictive, options: PairedOptions, n_series: int) -> Sampled:
    """Its own paths if it has any. Otherwise its quantiles, in an order that depends on the seed alone."""
    if not isinstance(forecast, Simulated):
        paths = options._paths(n_series)
        require_memory(
            64 * paths * options.horizon * n_series, "This what-if", "Ask for fewer paths or steps."
        )
        drawn = independent_paths(forecast, paths, options.seed).paths
    else:
        drawn = forecast.paths
    return Sampled(drawn, forecast.mean(), forecast.discrete)


def label_effect(
    baseline: Sampled,
    scenario: Sampled,
    times: pd.Index,
    series: xr.DataArray,
    groups: Groups | None,
    options: WhatIfOptions,
) -> xr.Dataset:
    wanted = ForecastOptions(horizon=options.horizon, quantiles=options.quantiles)

    def labelled(before: Sampled, after: Sampled, coords: Any) -> xr.Dataset:
        effect = Sampled(after.paths - before.paths, after.mean() - before.mean(), after.discrete)
        means: dict[str, Array] = {"baseline": before.mean(), "scenario": after.mean()}
        result = labelled_with_paths(effect, times, coords, wanted).rename(predicted_mean="effect")
        return result.assign({name: (("time", "series"), mean) for name, mean in means.items()})

    if options.cumulative:
        baseline, scenario = baseline.running(), scenario.running()
    result = labelled(baseline, scenario, series.coords)
    if groups is None:
        return result
    weights = known_members(groups, series.values, result["effect"].notnull().any("time").values)
    totals = labelled(baseline.summed(weights), scenario.summed(weights), {"series": groups.names})
    return with_totals(result, totals)
