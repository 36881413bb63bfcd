"""Storing results that are a few tables, and opening any kind of result."""

from dataclasses import dataclass, fields
from os import PathLike
from pkgutil import resolve_name
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from glarp_dask.data.outputs import Writes, check_output, files_read
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import load as load_fit

_KINDS = {
    "backtest": "backtest:Backtest",
    "comparison": "compare:Comparison",
    "group_test": "group.result:GroupTest",
}


@dataclass(frozen=True, repr=False, eq=False)
class StoredTables:
    """A record whose fields are DataFrames, Datasets and plain values."""

    _kind: ClassVar[str]

    def save(self, path: str | PathLike[str]) -> None:
        """Write a zarr store, with a group for each table, that `load` opens."""
        from glarp_dask.data.store.datasets import write_store

        check_output(path, Writes(store=self._kind), sources_of(self))
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        groups = {
            name: xr.Dataset(
                {column: ("row", table[column].to_numpy()) for column in table},
                attrs={"columns": list(table)},
            )
            for name, table in values.items()
            if isinstance(table, pd.DataFrame)
        }
        groups |= {name: value for name, value in values.items() if isinstance(value, xr.Dataset)}
        plain = {name: value for name, value in values.items() if name not in groups}
        write_store(xr.Dataset(attrs={"values": plain}), path, kind=self._kind, groups=groups)


def sources_of(result: object) -> list[object]:
    """The files that data, a fit or a backtest were read from."""
    if isinstance(result, Fit):
        return files_read(result._dataset.attrs["data"].get("source"))
    about = result.attrs if isinstance(result, xr.DataArray) else getattr(result, "settings", {})
    return files_read(about.get("source"))


def load(path: str | PathLike[str]) -> Any:
    """Open a stored fit, backtest, comparison or group test."""
    from glarp_dask.data.store.datasets import open_store, store_groups, store_kind

    kind = store_kind(path)
    if kind not in _KINDS:
        fit = load_fit(path)
        if "graph_candidates" not in fit._dataset.attrs:
            return fit
        return resolve_name("glarp_dask.evaluate.auto.graph.fit:as_chosen")(fit)
    groups = {group: open_store(path, group=group) for group in store_groups(path)}
    tables = {
        group: pd.DataFrame({column: stored[column].values for column in stored.attrs["columns"]})
        if "columns" in stored.attrs
        else stored
        for group, stored in groups.items()
    }
    record = resolve_name(f"glarp_dask.evaluate.{_KINDS[kind]}")
    return record(**tables, **open_store(path).attrs["values"])
