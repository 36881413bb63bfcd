"""The longer record beside the earlier one: whether it goes on from there, and what was revised."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask.data.series import as_series, clock_kind
from glarp_dask.data.time.clock import decode_time, describe_step, describe_time
from glarp_dask.models.core.fitted import Fitted

_MOST_COMPARED_CELLS = 5_000_000


class Revisions(NamedTuple):
    cells: int = 0
    steps: int = 0
    """How many steps could be compared."""
    size: float = 0.0
    """Σ |new − old| / Σ |old| of the median series."""


def last_time(fit: Fitted) -> Any:
    return decode_time(fit._dataset.attrs["last_time"])


def longer_record(fit: Fitted, data: Any) -> xr.DataArray:
    """`data` as series, if they are the fit's own record at a later date."""
    series = fit._on_own_step(as_series(data))
    attrs, ours = fit._dataset.attrs, fit._dataset.indexes["series"]
    if not attrs["n_steps"]:
        raise InputError("This fit was made from given parameters, so it has no record to update. Use `fit`.")
    if series.indexes["series"].equals(pd.RangeIndex(len(ours))):
        series = fit._matched(series)
    theirs, times, last = series.indexes["series"], series.indexes["time"], last_time(fit)
    if not ours.astype(str).isin(theirs.astype(str)).any():
        raise InputError(
            f"The data have none of the fit's series: they have {name_some(theirs, 3)}, and the fit has "
            f"{name_some(ours, 3)}. Name them alike, or fit afresh."
        )
    if (now := clock_kind(times)) != (before := clock_kind(pd.Index([last]))):
        raise InputError(f"The times of the data are {now}, but the fit's are {before}. Make them alike.")
    if 2 * len(times) < attrs["n_steps"] or times[0] > last:
        raise InputError(
            f"The data have {len(times):,} steps from {describe_time(times[0])} on, but the fit had "
            f"{attrs['n_steps']:,} up to {describe_time(last)}. Give the whole record, not only its new rows."
        )
    if not _same_step(step := series.attrs["step"], fitted := attrs["data"]["step"]):
        raise InputError(
            f"The data have a time step of {describe_step(step)}, but the fit has {describe_step(fitted)}. "
            "Bring them to that step with 'every', or fit afresh."
        )
    if times[-1] < last:
        raise InputError(
            f"The data end at {describe_time(times[-1])}, but the fit already reaches {describe_time(last)}. "
            "Give the latest record, or fit afresh."
        )
    if len(dropped := dropped_series(fit, series)):
        warn(
            f"The data no longer have the series {name_some(dropped)}, so the updated fit leaves them out. "
            "To keep a series, give its past, with NaN where it has ended."
        )
    return series


def _same_step(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return bool(one == other)
    return bool(np.isclose(one, other, rtol=1e-6, atol=0))


def dropped_series(fit: Fitted, series: xr.DataArray) -> pd.Index:
    ours = fit._dataset.indexes["series"].astype(str)
    return ours[~ours.isin(series.indexes["series"].astype(str))]


def as_the_fit_saw(fit: Fitted, series: xr.DataArray) -> xr.DataArray:
    """The record with the fit's series in the fit's order. A dropped one is all NaN."""
    ours = fit._dataset.indexes["series"]
    if ours.equals(series.indexes["series"]):
        return series
    order = series.indexes["series"].astype(str).get_indexer(ours.astype(str))
    taken = series.isel(series=order).assign_coords(series=ours)
    return taken.where(xr.DataArray(order >= 0, dims="series")) if (order < 0).any() else taken


def revisions(fit: Fitted, series: xr.DataArray) -> Revisions:
    """Among the latest steps and the series that both records have. A gap that was filled counts too."""
    if (old := _earlier_values(fit, series)) is None:
        return Revisions()
    old = old[-max(_MOST_COMPARED_CELLS // old.shape[1], 1) :]
    rows = series.indexes["time"].get_indexer(old.indexes["time"])
    columns = series.indexes["series"].astype(str).get_indexer(old.indexes["series"].astype(str))
    if not (rows >= 0).any():
        return Revisions()
    before = np.asarray(old, float)[rows >= 0][:, columns >= 0]
    after = np.asarray(series[rows[rows >= 0]], float)[:, columns[columns >= 0]]
    # A store may hold in single precision what was fitted in double.
    differs = ~np.isclose(after, before, rtol=2e-7, atol=0, equal_nan=True)
    both = np.isfinite(before) & np.isfinite(after)
    before, after = np.where(both, before, 0), np.where(both, after, 0)
    sizes = np.abs(after - before).sum(axis=0) / np.maximum(np.abs(before).sum(axis=0), 1e-100)
    return Revisions(int(differs.sum()), len(before), float(np.median(sizes)))


def _earlier_values(fit: Fitted, series: xr.DataArray) -> xr.DataArray | None:
    """The earlier record if it is at hand or still in its files, or else as much of it as the fit keeps."""
    files, now = (
        attrs.get("source", {}).get("paths") for attrs in (fit._dataset.attrs["data"], series.attrs)
    )
    if fit._training is not None:
        return fit._training
    if files and files != now:
        with suppress(InputError):
            return fit._original_data()
    return fit._last_rows
