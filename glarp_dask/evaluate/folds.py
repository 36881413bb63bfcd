"""Where a backtest trains and where it is tested."""

from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import MAX_HORIZON
from glarp_dask._core.options import Options, Seed
from glarp_dask._core.types import Array
from glarp_dask.data.groups import GROUPS_HELP
from glarp_dask.data.series import segment_starts

Share = Annotated[float, Field(gt=0, lt=1)]

_LEAST_TRAINING_STEPS = 3


class BacktestOptions(Options):
    test: Annotated[int, Field(ge=1)] | Share = Field(
        default=0.1, description="The end of the data that is forecast: a share, or a number of steps."
    )
    folds: int = Field(
        default=1, ge=1, description="Into how many parts to cut it. Models are refitted before each."
    )
    window: Literal["expanding", "sliding"] | Annotated[int, Field(ge=_LEAST_TRAINING_STEPS)] = Field(
        default="expanding",
        description="What a fold trains on: all earlier steps, as many as the first fold has, or a number "
        "of them.",
    )
    horizon: int = Field(
        default=1, ge=1, le=MAX_HORIZON, description="Score forecasts up to this many steps ahead."
    )
    origins: int = Field(
        default=20,
        ge=1,
        description="Forecasts in each fold if the horizon is over 1. At 1, every step is forecast.",
    )
    season: int | None = Field(
        default=None,
        ge=2,
        description="The seasonal baseline's period in steps. Default: a day, week or year.",
    )
    band: Share = Field(default=0.9, description="The central band whose coverage is measured.")
    quantile: Share = Field(default=0.95, description="The level of the quantile loss.")
    components: int | None = Field(
        default=None,
        ge=0,
        description="Components of the baseline SVD + VAR; 0 leaves it out. Default: for scans, those above "
        "the noise.",
    )
    keep: int = Field(
        default=5_000_000,
        ge=0,
        description="Most forecasts to keep, over all models. If there are more, those of evenly spaced "
        "series are kept. The scores always cover every series.",
    )
    seed: Seed = 0
    groups: Any = Field(default=None, description=f"Score these totals too: {GROUPS_HELP}")


class Fold(NamedTuple):
    training: slice
    origins: Array
    """The first row of each forecast, which sees only the rows before it."""

    def rows(self, horizon: int) -> Array:
        """(origin, horizon): the rows that are forecast."""
        return self.origins[:, None] + np.arange(horizon)


def make_folds(data: xr.DataArray, options: BacktestOptions) -> list[Fold]:
    """They follow from the number of steps and the segments alone, never from the values."""
    n_steps, horizon = len(data), options.horizon
    first = (
        n_steps - options.test
        if isinstance(options.test, int)
        else int(round(n_steps * (1 - options.test), 6))
    )
    if first < _LEAST_TRAINING_STEPS:
        raise InputError(
            f"`test` is {options.test}, which leaves too few of the {n_steps:,} steps to train on."
        )
    if (n_origins := n_steps - first - horizon + 1) < options.folds:
        raise InputError(
            f"{options.folds:,} folds at a horizon of {horizon:,} need {options.folds + horizon - 1:,} "
            f"test steps, but there are {n_steps - first:,}. Give a larger `test`."
        )
    length = {"expanding": n_steps, "sliding": first}.get(str(options.window)) or int(options.window)
    segment, folds = np.cumsum(segment_starts(data)), []
    for start, stop in pairwise((first + n_origins * np.arange(options.folds + 1) // options.folds).tolist()):
        origins = np.arange(start, stop)
        if horizon > 1:
            origins = origins[segment[origins - 1] == segment[origins + horizon - 1]]
            origins = origins[
                np.linspace(0, len(origins) - 1, min(options.origins, len(origins))).astype(int)
            ]
        if not len(origins):
            raise InputError(
                f"No forecast of {horizon:,} steps fits inside a segment of the test period. Shorten it."
            )
        folds.append(Fold(slice(max(0, start - length), start), origins))
    return folds
