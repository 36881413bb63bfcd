"""What a forecast is asked for, and the labelled form in which every model gives it."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, field_validator

from glarp_dask._core.limits import check_horizon, check_work, require_memory
from glarp_dask._core.options import Options, Seed
from glarp_dask._core.types import Array
from glarp_dask.data.groups import GROUPS_HELP
from glarp_dask.data.series_numbers import numbers_by_series, require_series
from glarp_dask.engine.blocks import cut_by_work
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import PARTS, Conditional, Predictive

_SIMULATED_CELLS = 20_000_000
_SECONDS_A_STEP, _SECONDS_A_CELL = 1.5e-4, 1.5e-7
_CELLS_AT_ONCE = 2**19


class ForecastOptions(Options):
    horizon: int = Field(description="Number of steps to forecast.")
    quantiles: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = Field(
        default=(), description="Levels of the quantiles to give, such as 0.05,0.95."
    )
    exceed: tuple[float, ...] | dict[str, float] = Field(
        default=(),
        description="Values for which to give the chance of passing them. Or one for each series: "
        "NAME=LEVEL,... or a table with the columns series and level.",
    )
    paths: int | None = Field(
        default=None,
        ge=1,
        description="Simulated paths, where needed. Default: 1,000, or down to 100 if large.",
    )
    seed: Seed = 0
    groups: Any = Field(default=None, description=f"Add these totals as further series: {GROUPS_HELP}")
    cumulative: bool = Field(default=False, description="Forecast the sum from the first step up to each.")
    keep_paths: bool = Field(default=False, description="Give the joint paths; a table lists those alone.")

    @field_validator("horizon")
    @classmethod
    def _within_limits(cls, horizon: int) -> int:
        check_horizon(horizon)
        return horizon

    @field_validator("exceed", mode="before")
    @classmethod
    def _for_all_or_by_series(cls, given: Any) -> Any:
        labelled = isinstance(given, Mapping | pd.Series | pd.DataFrame)
        if not labelled and "series" not in getattr(given, "dims", ()):
            with suppress(TypeError, ValueError):
                return tuple(map(float, np.atleast_1d(given)))
        return numbers_by_series(given, "level")

    def _require_series(self, labels: Iterable[Any]) -> None:
        if isinstance(self.exceed, dict):
            require_series(self.exceed, labels, "exceed")

    def _paths(self, n_series: int) -> int:
        return self.paths or int(np.clip(_SIMULATED_CELLS // (self.horizon * n_series), 100, 1000))


class Pairing(NamedTuple):
    """Marks a forecast as one of two whose paths use the same random numbers, whatever their pasts."""

    unchanged: xr.DataArray | None
    """The history as it was observed, or None for the training data."""


class PairedOptions(ForecastOptions):
    pairing: Any = None


class Future(NamedTuple):
    """The steps that follow `history`, or the training data if that is None."""

    times: pd.Index
    history: xr.DataArray | None
    paths: int
    seed: int
    shocks: Any = None
    """The `Shocks` that tie the series' noise together, if joint paths are wanted."""
    pairing: Pairing | None = None

    def require_room_for_paths(self, n_series: int) -> None:
        cells = self.paths * len(self.times) * n_series
        require_memory(64 * cells, "Simulating these paths", "Ask for fewer paths or steps.")
        self.check_cost(n_series)

    def check_cost(self, n_series: int, seconds_a_cell: float = _SECONDS_A_CELL) -> None:
        """Say how long it takes to simulate the paths step by step, if that is long."""
        check_work(
            len(self.times) * (_SECONDS_A_STEP + seconds_a_cell * self.paths * n_series),
            f"simulating {len(self.times):,} steps of {n_series:,} series",
            "Ask for fewer steps or paths.",
        )


def label_forecast(
    predictive: Predictive, times: Mapping[Any, Any], series: Mapping[Any, Any], wanted: ForecastOptions
) -> xr.Dataset:
    cells = ("time", "series")
    # Cut into pieces, a large forecast needs little memory beside its paths.
    pieces = in_pieces(predictive)
    levels = _levels(wanted.exceed, series["series"])
    summaries = zip(*(_summary(piece, wanted, levels[:, part]) for part, piece in pieces), strict=True)
    mean, quantiles, chances = (np.concatenate(parts, axis=-1) for parts in summaries)
    result = xr.Dataset(
        {"predicted_mean": (cells, mean), "quantiles": (("quantile", *cells), quantiles)},
        coords={"quantile": np.array(wanted.quantiles, dtype=float)},
        attrs=dict(predictive.remarks),
    )
    if predictive.parts is not None:
        shares = predictive.parts / np.maximum(predictive.parts.sum(axis=0), 1e-300)
        result["parts"] = xr.DataArray(shares * mean, {"part": list(PARTS)}, ("part", *cells))
    if wanted.exceed and isinstance(wanted.exceed, dict):
        result = result.assign(exceedance=(cells, chances[0]), exceed_level=("series", levels[0]))
    elif wanted.exceed:
        result["exceedance"] = xr.DataArray(
            chances, dims=("level", *cells), coords={"level": list(wanted.exceed)}
        )
        series = {name: coord for name, coord in series.items() if name != "level"}  # of the air or the sea
    return result.assign_coords(times).assign_coords(series)


def in_pieces(predictive: Predictive, seconds_a_cell: float = 0) -> list[tuple[slice, Predictive]]:
    """Blocks of series with their columns: small in memory, and each a task's worth of work at this cost."""
    if not (cells := math.prod(predictive.shape or (0,))):
        return [(slice(None), predictive)]
    n_series = predictive.shape[-1]
    parts = cut_by_work(n_series, seconds_a_cell * cells, most=max(1, n_series * _CELLS_AT_ONCE // cells))
    return [(part, predictive.of_series(part)) for part in parts]


def _levels(exceed: tuple[float, ...] | dict[str, float], labels: Any) -> Array:
    """(level, series), with NaN for a series that has none."""
    if isinstance(exceed, dict):
        return np.array([[exceed.get(str(label), np.nan) for label in np.asarray(labels, object)]])
    return np.broadcast_to(np.array(exceed)[:, None], (len(exceed), len(labels)))


def _summary(predictive: Predictive, wanted: ForecastOptions, levels: Array) -> tuple[Array, Array, Array]:
    mean = predictive.mean()
    quantiles = predictive.quantiles(wanted.quantiles) if wanted.quantiles else np.empty((0, *mean.shape))
    chances = [
        np.where(np.isnan(level), np.nan, 1 - predictive.cdf(np.full(mean.shape, level))) for level in levels
    ]
    return mean, quantiles, np.reshape(chances, (len(chances), *mean.shape))


def normal(mean: Array, variance: Array) -> Conditional:
    """A constant series gets a spread at the level of rounding, so that its densities stay finite."""
    spread = np.sqrt(np.maximum(variance, 0))
    return Conditional(FAMILIES["gaussian"], mean, np.maximum(spread, 1e-12 * np.abs(mean) + 1e-100))
