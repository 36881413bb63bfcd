"""The option `groups`: named sets of series, from a mapping, a table, a coordinate or an atlas."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array

GROUPS_HELP = (
    "a mapping of names to series, a table with the columns series and group, a coordinate of the series, "
    "an atlas, or all for the total of everything."
)
_ALL = "all"
_TABLES = (".csv", ".tsv", ".txt")
_NAME_COLUMNS = ("group", "region")


class Groups(NamedTuple):
    names: list[Any]
    sizes: Any
    """Sparse (group, series): 1 for a member, or for an atlas the locations that the two share."""

    def averages(self) -> Any:
        """Sparse (group, series), with rows that sum to 1."""
        return self.sizes.multiply(1 / self.sizes.sum(axis=1)[:, None]).tocsr()

    def totals(self, data: xr.DataArray) -> xr.DataArray:
        """(time, group), which is missing where any member is."""
        coords = {name: coord.variable for name, coord in data.coords.items() if "series" not in coord.dims}
        values = (self.sizes @ np.asarray(data, float).T).T
        return xr.DataArray(
            values, coords | {"series": np.array(self.names, object)}, data.dims, attrs=data.attrs
        )

    def beside(self, data: xr.DataArray) -> xr.DataArray:
        """The data with the totals as further series, and without the series' other coordinates."""
        bare = data.drop_vars(list(data["series"].coords)).assign_coords(
            series=data["series"].values.astype(object)
        )
        return xr.concat([bare, self.totals(data)], "series", coords="minimal", compat="override")


def groups_of(series: xr.DataArray, attrs: Mapping[Any, Any], given: Any, noun: str = "group") -> Groups:
    """A series may be in several groups, or in none. Messages call a group a `noun`."""
    from scipy import sparse

    if isinstance(given, str) and given in series.coords:
        given = pd.DataFrame({"series": series.values, "group": series[given].values})
    elif isinstance(given, str) and given == _ALL:
        given = {_ALL: series.values}
    elif isinstance(given, str | PathLike) and Path(given).suffix.lower() in _TABLES:
        from glarp_dask.data.readers.tables.frames import read_frame

        given = _from_table(read_frame(Path(given)), given)
    if isinstance(given, pd.DataFrame):
        given = _from_table(given, f"The table of {noun}s")
    names, rows, columns = (_listed if isinstance(given, Mapping) else _of_atlas)(series, attrs, given, noun)
    sizes = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(names), series.size))
    filled = np.flatnonzero(sizes.sum(axis=1))
    if not len(filled):
        raise InputError(
            f"None of the {noun}s holds any of the series. Check that they belong to these data."
        )
    if len(filled) < len(names):
        empty = name_some(np.delete(np.array(names, object), filled))
        warn(f"These {noun}s hold none of the series, and are left out: {empty}.")
    return Groups([names[row] for row in filled], sizes[filled])


def further_series(series: xr.DataArray, attrs: Mapping[Any, Any], given: Any) -> Groups | None:
    """Groups whose totals can stand beside the series, each under a name of its own, if any are given."""
    if given is None:
        return None
    groups = groups_of(series, attrs, given)
    if len(taken := pd.Index(groups.names).astype(str).intersection(pd.Index(series.values).astype(str))):
        raise InputError(f"A series already has the name of the group {name_some(taken)}. Rename the group.")
    return groups


def _from_table(table: pd.DataFrame, origin: object) -> dict[Any, Any]:
    table = table.rename(columns=lambda name: str(name).strip().lower())
    if "series" not in table or not (column := next((name for name in _NAME_COLUMNS if name in table), "")):
        raise InputError(
            f"{origin} should have the columns 'series' and 'region' or 'group', not {name_some(table)}."
        )
    return {name: rows["series"].tolist() for name, rows in table.groupby(column, sort=False)}


def _listed(
    series: xr.DataArray, _attrs: Mapping[Any, Any], groups: Mapping[Any, Any], noun: str
) -> tuple[list[Any], Array, Array]:
    known = pd.Index(series.values).astype(str)
    members = [np.empty(0, int)]
    for name, labels in groups.items():
        if isinstance(labels, str) and labels == _ALL and _ALL not in known:
            labels = known
        listed = np.atleast_1d(labels) if np.isscalar(labels) else np.array(list(labels))
        wanted = pd.Index(listed).astype(str).unique()
        members.append(known.get_indexer(wanted))
        if (members[-1] < 0).any():
            raise InputError(
                f"The {noun} {name!r} lists {name_some(wanted[members[-1] < 0])}, but the series are "
                f"{name_some(known)}."
            )
    rows = np.repeat(np.arange(len(groups)), [len(found) for found in members[1:]])
    return list(groups), rows, np.concatenate(members)


def _of_atlas(
    series: xr.DataArray, attrs: Mapping[Any, Any], given: Any, noun: str
) -> tuple[list[Any], Array, Array]:
    from glarp_dask.data.readers.image_options import file_list
    from glarp_dask.data.readers.images.geometry import atlas_regions, is_image

    if noun == "group" and not is_image(attrs):
        coordinates = name_some([name for name in series.coords if name != "series"]) or "none"
        raise InputError(
            f"`groups` is {given!r:.60}, but should be {GROUPS_HELP} Coordinates: {coordinates}."
        )
    return atlas_regions(series, attrs, file_list(given))
