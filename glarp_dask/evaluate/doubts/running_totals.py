"""Telling running totals from series that merely rise, such as a population or the level of CO2."""

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds

NOT_RISING, RISING, TOTAL = 0, 1, 2

_FEWEST_RISES = 8
_CORRECTIONS, _MANY_CORRECTIONS = 0.06, 0.2
"""The share of its moves in which a clear running total falls, and an untidy one."""
_FLAT_SHARE = 0.05
_TURNS = 0.25
"""The share of irregular amounts that lie above or below both neighbours, at the least."""
_WEEK, _YEAR = 7 * 86_400, 360 * 86_400


def step_length(data: xr.DataArray) -> float:
    """The step in seconds, or NaN if it is unknown. Numbers that look like years count as such."""
    times = data.indexes["time"]
    if times.dtype.kind in "iu" and not data.attrs.get("time_unit") and 1500 < times[0] <= times[-1] < 2200:
        return _YEAR
    return (isinstance(data.attrs["step"], str) and step_seconds(data)) or np.nan


def rising_kinds(values: Array, starts: Array, step: float) -> Array:
    """(series): `TOTAL`, `RISING` for one that could be a running total too, or `NOT_RISING`."""
    added = np.diff(values, axis=0)[~starts[1:]]
    rises, falls = (added > 0).sum(axis=0), (added < 0).sum(axis=0)
    rising = (falls <= np.maximum(1, _MANY_CORRECTIONS * (rises + falls))) & ~(values < 0).any(axis=0)
    rising &= falls <= rises
    kinds = np.where(rising, RISING, NOT_RISING)
    clear = rising & (rises >= _FEWEST_RISES) & (falls <= np.maximum(1, _CORRECTIONS * len(added)))
    for column in np.flatnonzero(clear):
        own, amounts = values[:, column], added[:, column]
        if _adds_up(own[~np.isnan(own)], amounts[~np.isnan(amounts)], step):
            kinds[column] = TOTAL
    return kinds


def _adds_up(totals: Array, amounts: Array, step: float) -> bool:
    """Whether a series that hardly ever falls is better explained as a sum of amounts than as a level.

    A level moves smoothly or with noise of its own, and starts far from zero. Amounts are irregular, are
    often exactly zero, and their sum starts at about one of them.
    """
    rises = amounts[amounts > 0]
    if np.ptp(totals) < 0.2 * rises.sum():
        return False  # it gives back what it gains
    from_nothing = totals[0] <= 3 * rises[:5].mean()
    growth = np.inf if from_nothing else totals.max() / totals[0]
    if (flat := np.mean(amounts == 0)) >= _FLAT_SHARE:
        # A level has flat stretches too: if it is rounded, with few sizes of rise, or if seldom measured.
        uneven = rises.std() > 0.5 * rises.mean() or (flat < 0.5 and len(np.unique(rises)) >= _FEWEST_RISES)
        return bool(from_nothing or (uneven and growth > (2 if step >= _YEAR else 1.05)))
    changes = np.diff(amounts)
    if step >= _YEAR or np.mean(changes[1:] * changes[:-1] < 0) < _TURNS:
        return False
    usual = np.clip(amounts, 0, np.quantile(amounts, 0.95))
    usual -= usual.mean()
    # Noise on a level makes a large rise follow a small one.
    if usual[1:] @ usual[:-1] < -max(0.3, 2.5 / np.sqrt(len(usual))) * (usual @ usual):
        return False
    is_whole = np.all(totals == np.floor(totals))
    return bool(from_nothing or (is_whole and step <= _WEEK and growth > 1.2))
