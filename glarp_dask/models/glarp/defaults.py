"""The settings of a GLARP that follow from the data, where the user leaves them open."""

from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.time.clock import step_seconds
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks, sum_blocks
from glarp_dask.models.glarp.covariates import PERIOD_SECONDS, seasons

_EVENT_MEMORY = 64
_LEAST_CYCLES = 3
_LEAST_STEPS_PER_CYCLE = 4
_CELLS_PER_TASK = 2_000_000


def event_defaults(data: xr.DataArray) -> dict[str, Any]:
    """Events are rare and bursty, and their effects fade over many bins."""
    lags, step = int(np.clip(len(data) // 100, 1, _EVENT_MEMORY)), step_seconds(data)
    defaults: dict[str, Any] = {"lags": lags}
    if lags > 3:
        defaults["kernels"] = "exponential"
    # Bins of a second or more over several days suggest human activity. Unlike neurons, people
    # rarely inhibit each other.
    if step and step >= 1 and step * len(data) >= _LEAST_CYCLES * PERIOD_SECONDS["day"]:
        defaults["bounds"] = (0.0, None)
    # Where a few series make most of the total, their negative weights could cancel a huge one on it.
    defaults["activity"] = "bounds" in defaults or not few_dominate(_totals(data))
    return defaults


def few_dominate(totals: Array) -> bool:
    """Whether ten series hold over half of the `totals`, so that the sum of all nearly copies theirs."""
    return bool(np.sort(totals)[-10:].sum() > totals.sum() / 2)


def _totals(data: xr.DataArray) -> Array:
    return np.concatenate(map_blocks(_block_totals, series_blocks(data.data)))


def _block_totals(block: SeriesBlock) -> Array:
    return np.nansum(block.load(), axis=0, dtype=float)


def calendar_rhythms(data: xr.DataArray, harmonics: int, counts: bool) -> tuple[str, ...]:
    """Those of day, week and year that the series follow. Left out, a shared rhythm makes false edges.

    A period is kept if its terms lower the BIC of each series' regression on its last value, in sum.
    """
    step = step_seconds(data) or np.inf
    spanned = [
        name
        for name, seconds in PERIOD_SECONDS.items()
        if _LEAST_STEPS_PER_CYCLE * step <= seconds <= len(data) * step / _LEAST_CYCLES
    ]
    if not spanned:
        return ()
    waves = [list(seasons((name,), harmonics, data.indexes["time"], data).values()) for name in spanned]
    bases = [np.linalg.qr(np.c_[np.ones(len(data)), np.transpose(each)][1:])[0] for each in waves]
    blocks = series_blocks(data.data, max(1, _CELLS_PER_TASK // len(data)))
    gains = sum_blocks(_bic_gains, blocks, bases, counts)
    return tuple(name for name, gain in zip(spanned, gains, strict=True) if gain > 0)


def _bic_gains(block: SeriesBlock, bases: list[Array], counts: bool) -> Array:
    """(period). Each basis is orthonormal, (time − 1, 1 + terms), and starts with the constant."""
    values = block.load(float)
    known = np.isfinite(values)
    values = np.where(known, np.log1p(np.abs(values)) if counts else values, 0)
    values = np.where(known, values - values.sum(axis=0) / np.maximum(known.sum(axis=0), 1), 0)
    now, before = values[1:], values[:-1]
    products = np.array(
        [np.einsum("ts,ts->s", *pair) for pair in ((now, now), (now, before), (before, before))]
    )

    def residual(basis: Array) -> Array:
        a, b = basis.T @ now, basis.T @ before
        own, cross, lagged = products - np.array([a * a, a * b, b * b]).sum(axis=1)
        return own - cross**2 / lagged

    with np.errstate(divide="ignore", invalid="ignore"):
        plain, rows = residual(bases[0][:, :1]), known.sum(axis=0)
        gains = [
            rows * np.log(plain / residual(basis)) - (basis.shape[1] - 1) * np.log(rows) for basis in bases
        ]
    return np.nan_to_num(gains, posinf=0, neginf=0).sum(axis=1)
