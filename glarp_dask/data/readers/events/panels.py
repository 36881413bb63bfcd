"""Long tables of measurements on a shared clock, which need no bins."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.data.labelled import from_values, repeated_time_advice
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.events.totals import BinTotals
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.time.clock import describe_time
from glarp_dask.data.time.steps import IrregularTimes, find_step, regular_times

PROBABLY_ZEROS = "The counts go down to 1 but never to 0, so those are probably zeros"


def _distinct_times(log: EventLog) -> Array:
    return np.unique(np.concatenate([np.unique(rows.times) for rows in log]))


def is_panel(log: EventLog) -> bool:
    """Whether the rows are measurements on a shared clock, rather than events that carry an amount."""
    n_cells = len(_distinct_times(log)) * len(log.labels)
    if not 0.3 * n_cells <= log.size <= n_cells:
        return False
    try:
        ticks = find_step(log.index(_distinct_times(log)))[1]
    except IrregularTimes:
        return False
    everyone = np.ones(len(log.labels), bool)
    return bool(
        log.size >= 0.2 * (ticks[-1] + 1) * len(log.labels) and len(log.by_series(everyone)[0]) == log.size
    )


def pivot(log: EventLog, labels: list[str], reading: Reading) -> xr.DataArray:
    """A row for each distinct time of a long table."""
    options = reading.options
    times = _distinct_times(log)
    agg = options.agg if options.every is None and options.agg else "mean"
    cells = BinTotals(len(times), len(labels), agg)
    columns = log.columns_for(labels)
    for rows in log:
        cells.add(np.searchsorted(times, rows.times), columns[rows.codes], rows.values)
    index = log.index(times)
    if cells.counts.max() > 1 and not options.agg:
        row, column = np.unravel_index(np.argmax(cells.counts > 1), cells.counts.shape)
        advice = repeated_time_advice(index[[row, row]], "name all the columns that tell series apart")
        raise InputError(
            f"{log.name}: the time {describe_time(index[row])} occurs more than once for {labels[column]!r}. "
            f"{advice}"
        )
    if cells.counts.max() > 1:
        reading.did(f"Rows with the same time and series were replaced by their {agg}.")
    values = cells.finish()
    if agg == "sum":
        values[cells.counts == 0] = np.nan
    if options.absent == "zero":
        values, index = _with_zeros(values, index, _listed_cells(log, times, columns, len(labels)))
        reading.remark(
            "a series without a row has a zero", "Where a series had no row, its value was taken as zero."
        )
    elif log.size < len(times) * len(log.labels):
        are_counts = np.nanmin(values, initial=2) == 1 and not np.any(np.nan_to_num(values) % 1)
        hint = f"{PROBABLY_ZEROS}: if so," if are_counts else "If they are zeros,"
        warn(
            f"{log.name}: {len(times) * len(log.labels) - log.size:,} pairs of time and series have no row "
            f"and count as missing. {hint} give absent='zero' (--absent zero)."
        )
    return from_values(values, index, labels, **({"time_unit": "s"} if log.unit else {}))


def _listed_cells(log: EventLog, times: Array, columns: Array, n_series: int) -> Array:
    """Booleans (time, series): whether there is a row, even one whose value is missing."""
    listed = np.zeros((len(times), n_series + 1), bool)  # the last column takes the series that were dropped
    for rows in log:
        listed[np.searchsorted(times, rows.times), columns[rows.codes]] = True
    return listed[:, :-1]


def _with_zeros(values: Array, times: pd.Index, listed: Array) -> tuple[Array, pd.Index]:
    """Zeros for the cells that are not `listed`, and for whole steps without a row."""
    step, ticks = find_step(times)
    with collect_warnings(quiet=True):  # of the gaps, which are filled here
        grid = regular_times(times, step, ticks)
    filled = np.zeros((len(grid), values.shape[1]))
    filled[ticks] = np.where(listed, values, 0)
    return filled, grid
