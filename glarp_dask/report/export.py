"""Any fit or backtest as a folder that other programs open: tables, and maps in the format of its input."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, log, name_some
from glarp_dask._core.files import PathLike, atomic_folder, local_path, writing
from glarp_dask._core.options import Options
from glarp_dask._core.types import Array
from glarp_dask._version import __version__
from glarp_dask.data.groups import groups_of
from glarp_dask.data.outputs import Writes, check_output
from glarp_dask.data.readers.grids.layout import grid_of
from glarp_dask.data.readers.grids.write import write_grid
from glarp_dask.data.readers.image_options import Files, file_list
from glarp_dask.data.readers.images.geometry import geometry_kind, image_layout, is_image
from glarp_dask.evaluate.auto.fit import AutoFit
from glarp_dask.evaluate.auto.graph.fit import AutoGraphFit
from glarp_dask.evaluate.backtest import TABLES, Backtest
from glarp_dask.evaluate.group.result import GroupTest
from glarp_dask.evaluate.stored import sources_of
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.network.fit import HasGraph, NetworkFit
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.report.graph_files import has_places, write_geojson
from glarp_dask.report.tables import results_by_series, write_table

FORMAT_VERSION = 1
_MANIFEST = "export.json"
_SD_PER_MAD = 1.4826
_TOO_FINE_FOR_TABLES = ("volume", "grayordinates", "surface", "grid")


class ExportOptions(Options):
    atlas: Files = Field(None, description="A label image: say which of its regions each map overlaps.")
    threshold: float = Field(
        3.0,
        ge=0,
        allow_inf_nan=False,
        description="Thresholded maps keep what lies this many robust standard deviations from their median.",
    )


def export(fit: Fit | Backtest | GroupTest, folder: PathLike, **options: Any) -> list[Path]:
    """Write a result as a folder of tables and maps, and list its files.

    The folder appears whole or not at all, and replaces only an earlier export to which nothing was added. A
    backtest or a group test gives its tables. A fit gives those of these files that apply:

    - `series.csv` has a row for each series: its coordinates, status and estimates.
    - `edges.csv`, `states.csv`, `transition.csv` and `input_effects.csv` hold those parts of the fit.
    - `loadings`, `loadings_thresholded` and `noise_variance` are an LDS's maps, as images in the format of
      the input. Other models write an image for each estimate that they hold by series. Fits to regions,
      parcels and tables also give their maps as CSV.
    - `maps.csv` says which map stands at which index, from 0, of each image.
    - `overlap.csv`, with `atlas`, has the regions that each thresholded map touches, best Dice coefficient
      first.
    - `maps.nc` or `stations.nc` holds every estimate by series of a grid or of stations, and `edges.geojson`
      their network.
    - `export.json` has the list of files, the threshold, the fit's warnings and the caution on direction.

    A thresholded map keeps the loadings that lie more than `threshold` robust standard deviations (1.4826
    times the median absolute deviation) from the map's median.
    """
    wanted = ExportOptions(**options)
    check_output(folder, Writes(folder=True), [sources_of(fit), wanted.atlas])
    with writing(folder):
        _require_replaceable(folder)
    if isinstance(fit, GroupTest):
        tables = {"edges": fit.edges, "tests": fit.tests, "subjects": fit.subjects}
        return _write_folder(folder, tables, fit._facts() | {"warnings": fit.warnings})
    if not isinstance(fit, Fit | Backtest):
        raise InputError(
            f"Cannot export a {type(fit).__name__}. Give a fit or a backtest, or a stored group test."
        )
    if isinstance(fit, Backtest):
        tables = {name: table for name in TABLES if len(table := getattr(fit, name))}
        return _write_folder(folder, tables, {"warnings": fit.warnings})
    variables = _per_series(fit, wanted.threshold)
    tables = _tables(fit, variables)
    series, attrs = variables["series"], fit._dataset.attrs["data"]
    if wanted.atlas:
        if "loadings_thresholded" not in variables:
            raise InputError(
                f"'atlas' names the maps of loadings, which a {type(fit.model).__name__} fit lacks."
            )
        tables["overlap"] = overlap(variables["loadings_thresholded"], attrs, file_list(wanted.atlas))

    def write_maps(unfinished: Path) -> None:
        if is_image(attrs):
            _write_images(variables, attrs, unfinished)
        elif (grid := grid_of(series, attrs)) or has_places(series):
            write_grid(variables, attrs, unfinished / ("maps.nc" if grid else "stations.nc"))
        if isinstance(fit, NetworkFit) and has_places(series):
            write_geojson(tables["edges"], series, unfinished / "edges.geojson")

    about = {"model": type(fit.model).__name__, "threshold": wanted.threshold, "warnings": list(fit.warnings)}
    if "edges" in tables and (caution := direction_caution(fit._dataset)):
        log.info(caution)
        about["direction"] = caution
    return _write_folder(folder, tables, about, write_maps)


def _write_folder(
    folder: PathLike,
    tables: Mapping[str, pd.DataFrame],
    about: dict[str, Any],
    write_maps: Callable[[Path], None] | None = None,
) -> list[Path]:
    """Write the tables, any maps, and a manifest that holds `about`."""
    with atomic_folder(folder) as unfinished:
        for name, table in tables.items():
            write_table(table, unfinished / f"{_file_name(name)}.csv")
        if write_maps:
            write_maps(unfinished)
        names = sorted(file.name for file in unfinished.iterdir())
        manifest = {"format_version": FORMAT_VERSION, "glarp_version": __version__, **about, "files": names}
        (unfinished / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n")
    return [Path(folder, name) for name in (*names, _MANIFEST)]


def thresholded(maps: xr.DataArray, threshold: float) -> xr.DataArray:
    """Zero wherever |c − median c| ≤ threshold · 1.4826 · MAD(c), map by map.

    Series that are zero in every map were not fitted, and do not count towards the median and MAD.
    """
    rows = np.nan_to_num(maps.transpose(..., "series").values).reshape(-1, maps.sizes["series"])
    fitted = rows.any(axis=0)
    for row in rows if fitted.any() else ():
        distance = np.abs(row - np.median(row[fitted]))
        row[distance <= threshold * _SD_PER_MAD * np.median(distance[fitted])] = 0
    ordered = maps.transpose(..., "series")
    return ordered.copy(data=rows.reshape(ordered.shape)).transpose(*maps.dims)


def overlap(maps: xr.DataArray, attrs: Mapping[Any, Any], atlas: list[Path]) -> pd.DataFrame:
    """A row for each thresholded map and each region that it touches, the best match first."""
    labels, rows = _flat(maps)
    regions, sizes = groups_of(maps["series"], attrs, atlas[0] if len(atlas) == 1 else atlas, "region")
    extent: Array = np.ones(rows.shape[1])
    if geometry_kind(attrs) == "regions" and atlas[0].suffix in (".nii", ".gz", ".gii"):
        extent = np.bincount(image_layout(maps["series"], attrs)[1] + 1, minlength=len(extent) + 1)[1:]
    shared, total = (np.array([sizes @ row for row in part]) for part in (rows != 0, rows))
    in_map, in_region = np.array([extent[row != 0].sum() for row in rows]), sizes.sum(axis=1)
    number, region = np.nonzero(shared)
    both = shared[number, region]
    table = pd.DataFrame(
        {
            "map": np.array(labels, object)[number],
            "region": np.array(regions, object)[region],
            "dice": 2 * both / (in_map[number] + in_region[region]),
            "shared": both.astype(int),
            "share_of_map": both / in_map[number],
            "share_of_region": both / in_region[region],
            "mean_loading": total[number, region] / both,
        }
    )
    return table.iloc[np.lexsort((-table["dice"], number))]


def _per_series(fit: Fit, threshold: float) -> xr.Dataset:
    stored = fit._dataset
    variables = {name: stored[name] for name in results_by_series(fit)}
    if "loadings" in variables:
        variables["loadings_thresholded"] = thresholded(variables["loadings"], threshold)
    if isinstance(fit, NetworkFit):
        ranked = fit.influence().set_index("series").reindex(stored.indexes["series"])
        variables |= {name: ("series", column.to_numpy()) for name, column in ranked.items()}
    return xr.Dataset(variables).drop_vars("neighbours", errors="ignore")


def _tables(fit: Fit, variables: xr.Dataset) -> dict[str, pd.DataFrame]:
    columns = {**variables["series"].coords, **variables.data_vars}
    labels = {"series": variables["series"].values}
    plain = {name: array.values for name, array in columns.items() if array.dims == ("series",)}
    tables = {"series": pd.DataFrame(labels | plain)}
    if geometry_kind(fit._dataset.attrs["data"]) not in _TOO_FINE_FOR_TABLES:
        for name, array in variables.data_vars.items():
            if array.ndim > 1:
                tables[str(name)] = pd.DataFrame(labels | dict(zip(*_flat(array), strict=True)))
    if isinstance(fit, AutoFit | AutoGraphFit):
        tables["candidates"] = fit.candidates
    if isinstance(fit, HasGraph):
        tables["edges"] = fit.edges()
    if isinstance(fit, LDSFit) and "input_coef" in fit._dataset:
        tables["input_effects"] = fit.input_effects()
    for name in ("states", "transition"):
        if isinstance(found := getattr(fit, name, None), xr.DataArray) and found.size:
            tables[name] = _wide(found)
    return tables


def _wide(array: xr.DataArray) -> pd.DataFrame:
    """A column for each entry of the last dimension, after the labels of the rows."""
    across = array.dims[-1]
    rows = array.isel({across: 0}, drop=True).to_dataframe("value").drop(columns="value").reset_index()
    names = [f"{across} {label}" for label in array.get_index(across)]
    return rows.join(pd.DataFrame(array.values.reshape(len(rows), -1), columns=names))


def _flat(array: xr.DataArray) -> tuple[list[str], Array]:
    """The name of each map that a variable holds, and the (map, series) values."""
    array = array.transpose(..., "series")
    along = [[f"{dim} {label}" for label in array.get_index(dim)] for dim in array.dims[:-1]]
    names = [", ".join(parts) for parts in pd.MultiIndex.from_product(along)] if along else [str(array.name)]
    return names, array.values.reshape(len(names), -1)


def _write_images(variables: xr.Dataset, attrs: Mapping[Any, Any], folder: Path) -> None:
    space, owner = image_layout(variables["series"], attrs)
    contents = []
    for name, array in variables.data_vars.items():
        if name != "status":
            labels, rows = _flat(array)
            # Locations without a series have the owner -1, and so get the appended zero.
            maps = (np.append(row.astype(np.float32), np.float32(0))[owner] for row in rows)
            space.write_maps(maps, labels, folder / _file_name(name))
            contents += [(_file_name(name), number, label) for number, label in enumerate(labels)]
    write_table(pd.DataFrame(contents, columns=["file", "index", "map"]), folder / "maps.csv")


def _file_name(variable: object) -> str:
    return re.sub(r"\W", "_", str(variable))


def _require_replaceable(given: PathLike) -> None:
    target = local_path(given).resolve()
    if not target.exists():
        return
    if not target.is_dir() or target == Path.cwd():
        what = "the current folder" if target.is_dir() else "a file"
        raise InputError(f"{given} is {what}. Name a new folder to export into.")
    try:
        ours = {*json.loads((target / _MANIFEST).read_bytes())["files"], _MANIFEST}
    except (OSError, ValueError, KeyError, TypeError):
        ours = set()
    if others := sorted({file.name for file in target.iterdir()} - ours - {".DS_Store"}):
        raise InputError(
            f"{given} holds {name_some(others)}, which no export wrote, so it is left alone. Name a "
            "new folder."
        )
