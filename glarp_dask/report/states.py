"""The courses of states and hidden drivers over time, with the boundaries between runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glarp_dask.data.readers.images.geometry import is_image
from glarp_dask.data.series import segment_slices
from glarp_dask.data.time.steps import is_dated
from glarp_dask.report.charts import INK, panels, short, time_axis

_MOST_RUNS = 24  # with more, a run is too narrow to be read
_LETTERS_ACROSS = 150


def states_figure(courses: xr.DataArray, noun: str, attrs: Mapping[Any, Any]) -> Figure:
    """A row for each column of a (time, any) array. `attrs` are those of the data, and say what time is."""
    every_run = segment_slices(courses)
    runs = every_run[:_MOST_RUNS]
    courses = courses[: runs[-1].stop]
    figure, every = panels(courses.shape[1], columns=1, height=1.05)
    figure.set_figheight(figure.get_figheight() + 0.5)
    for axes, course in zip(every, courses.T, strict=True):
        times = np.asarray(time_axis(axes, courses.indexes["time"]))
        for run in runs:  # no line joins two runs
            axes.plot(times[run], course.values[run], color=INK, lw=0.7)
        for run in runs[1:]:
            axes.axvline(times[run.start], color="0.45", lw=0.8, ls="--", gid="run boundary")
        axes.set_ylabel(f"{noun}\n{course[courses.dims[1]].item()}", size=9)
        axes.tick_params(labelbottom=axes is every[-1])
        axes.xaxis.get_offset_text().set_visible(axes is every[-1])
        axes.margins(x=0)
    label = _time_label(courses, attrs)
    if len(runs) > 1:
        _name_runs(every[0], [times[(run.start + run.stop) // 2] for run in runs], _run_names(courses, runs))
        label += ", through the runs one after another"
        label += f"; the first {len(runs)} of {len(every_run):,} runs" * (len(runs) < len(every_run))
    every[-1].set_xlabel(label, parse_math=False)
    figure.align_ylabels()
    return figure


def _time_label(courses: xr.DataArray, attrs: Mapping[Any, Any]) -> str:
    if unit := attrs.get("time_unit"):
        return f"time ({unit})"
    if is_dated(courses.indexes["time"]):
        return "date"
    return "frame" if is_image(attrs) else "time"


def _run_names(courses: xr.DataArray, runs: list[slice]) -> list[str]:
    """The runs' own names where they fit side by side, and else their numbers."""
    names = [short(courses["segment"].values[run.start]) for run in runs]
    fit = max(map(len, names)) * len(names) <= _LETTERS_ACROSS and courses["segment"].dtype.kind != "i"
    return names if fit else [f"run {number}" for number in range(1, len(runs) + 1)]


def _name_runs(axes: Axes, middles: list[Any], names: list[str]) -> None:
    for middle, name in zip(middles, names, strict=True):
        place: dict[str, Any] = {
            "xycoords": ("data", "axes fraction"),
            "xytext": (0, 3),
            "textcoords": "offset points",
        }
        axes.annotate(name, (middle, 1), **place, ha="center", size=7, parse_math=False)
