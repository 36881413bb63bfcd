"""CF station files in which each station has times of its own: ragged arrays, and padded ones."""

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.readers.grids.opening import unpack
from glarp_dask.data.readers.grids.times import decode_times, interval_times
from glarp_dask.data.time.clock import describe_time

RAGGED_MARKS = ("sample_dimension", "instance_dimension")
"""The attributes of the variable that counts each station's samples, or gives each sample's station."""


def stations_of_samples(dataset: xr.Dataset, name: str, clock: str, path: str) -> tuple[str, Array] | None:
    """The dimension of stations and each sample's station (−1 if unused); None if all share a clock."""
    samples, times = dataset.variables[name], dataset.variables[clock]
    links = [each for each in dataset.variables.values() if any(mark in each.attrs for mark in RAGGED_MARKS)]
    own = [link for link in links if link.attrs.get("sample_dimension", link.dims[0]) in samples.dims]
    if not own and times.ndim == 1:
        return None
    if set(samples.dims) != set(times.dims) or len(own) > 1:
        raise InputError(
            f"{name!r} of {path} holds profiles, or has more dimensions than its times. Of files in which "
            "stations have their own times, only those with one value for each station and time are read."
        )
    if not own:
        return str(times.dims[0]), np.repeat(np.arange(times.shape[0]), times.shape[1])
    link = own[0]
    numbers = unpack(link.values.astype(float), link.attrs)
    if "instance_dimension" in link.attrs:
        dim = str(link.attrs["instance_dimension"])
        stations = np.nan_to_num(numbers, nan=-1).astype(np.int64)
        if dim not in dataset.sizes or stations.max() >= dataset.sizes[dim]:
            raise InputError(
                f"Some samples of {path} belong to stations that its dimension {dim!r} lacks. CF numbers "
                "them from 0. Repair the file."
            )
        return dim, stations
    counts = np.nan_to_num(numbers).astype(np.int64)
    if counts.min() < 0 or counts.sum() > samples.size:
        raise InputError(
            f"The stations of {path} claim {counts.sum():,} samples, but it has {samples.size:,}. "
            "Repair the file."
        )
    stations = np.repeat(np.arange(len(counts)), counts)
    return str(link.dims[0]), np.pad(stations, (0, samples.size - len(stations)), constant_values=-1)


def by_time_and_station(
    dataset: xr.Dataset, values: Array, name: str, clock: str, stations: Array, labels: Array, path: str
) -> tuple[pd.Index, Array]:
    """The distinct times, and the samples' `values` as (time, station). `labels` name the stations."""
    stored = dataset.variables[clock]
    timed = ~np.isnan(unpack(stored.values.ravel(), stored.attrs))
    if lost := np.count_nonzero(~timed & (stations >= 0) & ~np.isnan(values)):
        raise InputError(f"{lost:,} values of {name!r} in {path} have no time. Repair the file.")
    used = timed & (stations >= 0)
    if not used.any():
        raise InputError(f"No sample of {path} has both a time and a station.")
    times = interval_times(dataset, clock, name, path, used)
    if times is None:
        times = decode_times(xr.Variable("sample", stored.values.ravel()[used], stored.attrs), path)
    distinct, stations = times.unique().sort_values(), stations[used]
    rows = distinct.get_indexer(times)
    if (repeated := pd.Index(rows * len(labels) + stations).duplicated()).any():
        first = int(np.argmax(repeated))
        raise InputError(
            f"{path}: the time {describe_time(times[first])} occurs more than once for the station "
            f"{str(labels[stations[first]])!r}. Remove the extra samples."
        )
    require_memory(
        2 * values.itemsize * len(distinct) * len(labels),
        f"{len(distinct):,} times × {len(labels):,} stations of {path}",
        "Cut the file down to fewer stations or a shorter time.",
    )
    table = np.full((len(distinct), len(labels)), np.nan, values.dtype)
    table[rows, stations] = values[used]
    return distinct, table
