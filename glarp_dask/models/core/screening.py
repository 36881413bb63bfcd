"""Screening the series before a fit: what each one holds, which cannot be fitted, and how that is said."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import describe_time
from glarp_dask.engine.blocks import computed

_FEWEST_VALUES = 10

UNFITTED = {
    "missing": "are missing in every usable row",
    "silent": "have no events",
    "constant": "are constant",
    "too few values": "have too few values",
}
"""The statuses of series that offer nothing to fit. A series gets the first that applies."""


class SeriesSummary(NamedTuple):
    """What one pass finds. Each field is (series), so `join_blocks` joins the summaries of blocks."""

    n_observed: Array
    lowest: Array
    highest: Array
    first_invalid: Array
    """The first row whose value the model cannot take, or −1."""

    @classmethod
    def of(cls, values: Array, valid: Array | None = None) -> Self:
        """Summarise `values` (time, series). `valid` marks the cells that the model can take, if not all."""
        observed, first_invalid = ~np.isnan(values), np.full(values.shape[1], -1)
        if valid is not None:
            invalid = observed & ~valid
            first_invalid = np.where(invalid.any(axis=0), invalid.argmax(axis=0), -1)
        lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
        return cls(observed.sum(axis=0), lowest, highest, first_invalid)

    @property
    def varies(self) -> Array:
        return self.highest > self.lowest

    def describe_invalid(self, data: xr.DataArray, column: int) -> str:
        """Such as "'a' is -1 at time 3", for the first invalid value of that series."""
        row = self.first_invalid[column]
        name, when = name_some(data.indexes["series"][[column]]), describe_time(data.indexes["time"][row])
        return f"{name} is {float(data[row, column]):g} at time {when}"


def fewest_values(n_steps: Array | int) -> Array:
    """How many of `n_steps` values must be observed. Very short records need only half of theirs."""
    return np.minimum(_FEWEST_VALUES, np.divide(n_steps, 2))


def unfitted_status(
    n_observed: Array, varies: Array | bool, *, silent: Array | bool = False, fewest: Array | int = 1
) -> Array:
    """(series): the key of `UNFITTED` that says why a series cannot be fitted, or "" if it can."""
    reasons = np.broadcast_arrays(n_observed == 0, silent, np.logical_not(varies), n_observed < fewest)
    return np.select(reasons, list(UNFITTED), "").astype(object)


def final_status(unfitted: Array, outcome: Array | str) -> Array:
    """(series): the fit's `outcome`, except for the series that `unfitted_status` has set aside."""
    return np.where(unfitted == "", outcome, unfitted)


def warn_of_unfitted(labels: pd.Index, status: Array, consequence: str) -> None:
    for reason, words in sorted(UNFITTED.items()):
        if (marked := status == reason).any():
            warn(f"These series {words}, so {consequence}: {name_some(labels[marked])}.")


def room_for(data: xr.DataArray) -> tuple[int, str, str]:
    """The arguments of `require_memory`, for the models that hold all their data in one process."""
    return 200 * data.size, "Working on these series", "Use fewer series, or longer blocks ('every')."


def load_values(data: xr.DataArray) -> Array:
    """A (series, time) copy."""
    require_memory(*room_for(data))
    return np.array(computed(data.data).T, dtype=float, order="C")
