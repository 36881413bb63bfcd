"""The roles that the columns of a table were given."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.table import Table
from glarp_dask.data.readers.tables.times import Times

_MOST_LISTED = 40


@dataclass
class Roles:
    """Places of columns. With `is_long` a row is one event or value; else it is one time or series."""

    time: Times | None
    others: list[int]
    """In a wide table, the columns to read."""
    is_long: bool = False
    series: list[int] = field(default_factory=list)
    values: list[int] = field(default_factory=list)
    segment: int | None = None
    coordinates: dict[str, int] = field(default_factory=dict)
    left_out: dict[int, str] = field(default_factory=dict)
    """What each column that is not read holds."""
    identity: tuple[str, ...] = ()
    """The codes and names that all rows share, which say what the whole file is a record of."""

    def listed(self, table: Table) -> list[list[str]]:
        """Pairs of a column's name and its role in words. Long runs of values are cut short."""
        roles = dict.fromkeys([] if self.is_long else self.others, "value")
        roles |= {place: f"{role}, left out" for place, role in self.left_out.items()}
        roles |= dict.fromkeys(self.values, "value") | dict.fromkeys(self.series, "name of the series")
        roles |= {place: f"coordinate ({axis})" for axis, place in self.coordinates.items()}
        if self.time is not None:
            roles |= dict.fromkeys(
                self.time.places, "time" if len(self.time.places) == 1 else "part of the time"
            )
        if self.segment is not None:
            roles[self.segment] = "segment"
        hidden = [place for place in sorted(roles) if roles[place] == "value"][_MOST_LISTED // 4 :]
        hidden = hidden if len(roles) > _MOST_LISTED // 2 else []
        shown = sorted(roles.keys() - hidden)[:_MOST_LISTED]
        pairs = [[str(table.names[place]) or "(no name)", roles[place]] for place in shown]
        if rest := len(roles) - len(shown):
            pairs.append([f"{rest:,} more", "value" if rest == len(hidden) else "various"])
        return pairs


def with_places(data: xr.DataArray, axes: Mapping[str, Array]) -> xr.DataArray:
    """`data` with the coordinates that its table gave the series, if they make a pair that places them."""
    for pair in (("lon", "lat"), ("x", "y")):
        if all(axis in axes for axis in pair) and not np.any(np.abs(axes.get("lat", 0)) > 90):
            return data.assign_coords({axis: ("series", axes[axis]) for axis in pair})
    return data
