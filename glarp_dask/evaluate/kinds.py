"""What kind of data these are, and which seasons they follow. `describe` and `Auto` both go by this."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.readers.images.geometry import geometry_kind
from glarp_dask.data.series import segment_slices
from glarp_dask.data.time.cycles import cycle_lengths
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import sum_blocks
from glarp_dask.models.glarp.seasons import calendar_rhythms
from glarp_dask.solvers.stats.unit_root_and_season import seasonal_period

DataKind = Literal["scan", "field", "extremes", "event log", "binary values", "counts", "measurements"]
Seasons = dict[str | int, float]
"""Each season of a panel, named as `seasonal` takes it, with its length in steps; shortest first."""

COUNTED = ("event log", "binary values", "counts")
IDLE = ("constant", "empty")

_FEWEST_CELLS = 20
HARMONICS = 2
_LARGEST_COUNT = 1e12  # large enough numbers are whole only because of their precision


def series_kinds(values: Array) -> Array:
    """(series): "empty", "constant", "binary", "counts" or "real", for `values` (time, series)."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    counts = (
        (low >= 0) & (high < _LARGEST_COUNT) & ((values == np.floor(values)) | np.isnan(values)).all(axis=0)
    )
    kinds = {
        "empty": np.isnan(low),
        "constant": high == low,
        "binary": counts & (high == 1),
        "counts": counts,
    }
    return np.select(list(kinds.values()), list(kinds), "real")


def data_kind(data: xr.DataArray, kinds: Array) -> DataKind:
    """The kind of the whole panel, from how it was read and from the `kinds` of its series."""
    live = kinds[~np.isin(kinds, IDLE)]
    reading = data.attrs.get("source", {}).get("options", {})
    if len(live) > 1 and geometry_kind(data.attrs) not in (None, "grid"):
        return "scan"
    if reading.get("agg") == "max" or reading.get("threshold") is not None:
        return "extremes"
    if (live != "real").all():
        if data.attrs.get("events"):
            return "event log"
        return "binary values" if (live == "binary").all() else "counts"
    if len(live) > _FEWEST_CELLS and grid_of(data["series"], data.attrs) is not None:
        return "field"
    return "measurements"


def name_seasons(seasons: Seasons) -> str:
    """Such as "a day (24 steps), a week (168 steps)"."""
    return ", ".join(
        f"a {name} ({length:,.0f} steps)" if isinstance(name, str) else f"{name:,} steps"
        for name, length in seasons.items()
    )


def panel_seasons(data: xr.DataArray, own_periods: Array, *, counts: bool) -> Seasons:
    """The seasons that the series follow in sum, or that a third of them show alone.

    `own_periods` (series) holds what each shows, or 0. Among dates, a cycle off the calendar is no season.
    """

    def common(length: float) -> bool:
        return bool(3 * np.isclose(own_periods, length, rtol=0.04).sum() >= len(own_periods))

    if isinstance(data.attrs["step"], str):
        lengths = cycle_lengths(data)
        shared = calendar_rhythms(data, HARMONICS, counts, more_harmonics=True).periods
        return {name: length for name, length in lengths.items() if name in shared or common(length)}
    period = int(np.bincount(own_periods[own_periods > 0], minlength=1).argmax())
    if not (period and common(period)):
        period = _period_of_mean(data, counts)
    return {period: float(period)} if period else {}


def _period_of_mean(data: xr.DataArray, counts: bool) -> int:
    """The period of the standardised series' mean in the longest segment, or 0."""
    rows = max(segment_slices(data), key=lambda rows: rows.stop - rows.start)
    total, n_known = sum_blocks(_standardised_sum, series_blocks(data.data[rows]), counts)
    return int(seasonal_period((total / np.where(n_known > 0, n_known, np.nan))[:, None])[0])


def _standardised_sum(block: SeriesBlock, counts: bool) -> tuple[Array, Array]:
    values = pd.DataFrame(block.load(float))
    values = values.where(np.isfinite(values))
    values = values.abs().transform(np.log1p) if counts else values
    scores = (values - values.mean()) / values.std()
    return scores.sum(axis=1).to_numpy(), scores.count(axis=1).to_numpy()
