"""The settings that an update takes over from an earlier GLARP fit."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.models.core.update.earlier import Earlier


class Kept(NamedTuple):
    """A tuned λ is z · s / √n, so it is λ √n that stays the same as the record grows."""

    strength: Array
    """(series): λ √n, and NaN for a series that has yet to be tuned."""
    pooled: bool
    partners: Array | None = None
    """As in `Curves`."""

    @classmethod
    def of(cls, earlier: Earlier) -> Self:
        stored, partners = earlier.stored, None
        if "curve_partner" in stored:
            # The last place serves the −1 of an empty slot.
            places = np.full(stored.sizes["series"] + 1, -1)
            known = np.flatnonzero(earlier.positions >= 0)
            places[earlier.positions[known]] = known
            partners = places[np.nan_to_num(earlier.by_series("curve_partner"), nan=-1).astype(int)]
        return cls(earlier.aligned(strengths(stored)), is_pooled(stored), partners)


def strengths(stored: xr.Dataset) -> Array:
    return stored["penalty"].values * np.sqrt(stored["n_rows"].values)


def is_pooled(stored: xr.Dataset) -> bool:
    return "memory_column" in stored.coords
