"""The picture of a few series beside their correlograms."""

from os import fspath

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import PathLike, atomic_file
from glarp_dask.report.charts import INK, time_axis

_BAND = "0.88"


def correlogram_figure(data: xr.DataArray, correlogram: xr.Dataset, most: int = 5) -> Figure:
    """A row for each of the first series that vary: its values, ACF and PACF, with 95% bands in grey."""
    columns = np.argsort(correlogram["acf"].isnull().values[:, 0], kind="stable")[:most]
    figure = Figure(figsize=(11, 0.7 + 1.7 * len(columns)), layout="constrained")
    rows = figure.subplots(len(columns), 3, squeeze=False, sharex="col", width_ratios=(2, 1, 1))
    for (course, *panels), column in zip(rows, columns, strict=True):
        course.plot(time_axis(course, data.indexes["time"]), data[:, column], INK, lw=0.7)
        course.set_title(str(data.indexes["series"][column])[:60], loc="left", size=10, parse_math=False)
        own = correlogram.isel(series=column)
        for axes, name in zip(panels, ("acf", "pacf"), strict=True):
            axes.fill_between(own["lag"], -own[f"{name}_band"], own[f"{name}_band"], color=_BAND, step="mid")
            axes.bar(own["lag"], own[name], 0.6, color=INK)
            axes.set_title(name.upper(), loc="left", size=10)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for axes, label in zip(rows[-1], ("time", "lag", "lag"), strict=True):
        axes.set_xlabel(label)
    return figure


def write_figure(figure: Figure, path: PathLike) -> None:
    """Write PNG, SVG or PDF, by the ending of `path`."""
    ending = fspath(path).rpartition(".")[2].lower()
    if ending not in ("png", "svg", "pdf"):
        raise InputError(f"Cannot tell the format of {fspath(path)}. End it in .png, .svg or .pdf.")
    with atomic_file(path) as unfinished:
        figure.savefig(unfinished, format=ending, dpi=130)
