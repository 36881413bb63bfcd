"""The option `subjects`: whose run each segment of the data is."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.run_labels import label_names
from glarp_dask.data.series import segment_slices, segment_starts

SUBJECTS_HELP = (
    "the label that names each run's subject, such as subject in a BIDS tree; or the subject of each run in "
    "order; or segments if each run is another subject."
)


def _as_names(subjects: object) -> object:
    if isinstance(subjects, list | tuple | np.ndarray | pd.Index | pd.Series):
        return tuple(map(str, subjects))
    return subjects


Subjects = Annotated[Literal["segments"] | str | tuple[str, ...] | None, BeforeValidator(_as_names)]


def subjects_of(data: xr.DataArray, subjects: Subjects) -> tuple[Array, list[str]]:
    """The number of each run's subject, and the subjects' names."""
    runs = run_names(data, segment_slices(data))
    if isinstance(subjects, str):
        labels = runs if subjects == "segments" else _from_label(data, subjects, runs)
    else:
        labels = list(subjects or [""] * len(runs))
    if len(labels) != len(runs):
        raise InputError(
            f"The option 'subjects' has {len(labels):,} names, but the data have {len(runs):,} runs. "
            "Name the subject of each run, in order."
        )
    numbers, names = pd.factorize(pd.Index(labels))
    return numbers, list(names)


def _from_label(data: xr.DataArray, name: str, runs: list[str]) -> list[str]:
    """Each run's value of the coordinate `name`."""
    if name not in (known := label_names(data)):
        has = f"Their labels are {name_some(known, 12)}." if known else "They have no labels at all."
        raise InputError(
            f"The option 'subjects' names the label {name!r}, which the data lack. {has} Labels come from "
            "BIDS names such as sub-01_task-rest_bold.nii.gz, a catalog's or a pipeline's paths, or a "
            "coordinate on time. Or list the subject of each run, or give 'segments'."
        )
    starts = segment_starts(data)
    values = np.broadcast_to(data[name].values, starts.shape)
    names = ["" if pd.isna(value) else str(value) for value in values[starts]]
    if unnamed := [run for run, subject in zip(runs, names, strict=True) if not subject]:
        raise InputError(f"These runs have no {name!r}: {name_some(unnamed)}. Label them, or leave them out.")
    if len(changes := np.flatnonzero((values[1:] != values[:-1]) & ~starts[1:])):
        raise InputError(
            f"The label {name!r} changes within a run, at row {changes[0] + 2:,}. Mark the runs with a "
            f"coordinate 'segment', as data.assign_coords(segment=data[{name!r}]) does for one run each."
        )
    return names


def run_names(data: xr.DataArray, runs: list[slice]) -> list[str]:
    """The label of each segment as text, or "" for data without segments."""
    if "segment" not in data.coords:
        return [""]
    return [str(label) for label in data["segment"].values[[run.start for run in runs]]]
