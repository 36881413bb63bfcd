"""The option `subjects`: whose run each segment of the data is."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices

SUBJECTS_HELP = "the subject of each run in order, or segments if each run is another subject."


def _as_names(subjects: object) -> object:
    if isinstance(subjects, list | tuple | np.ndarray | pd.Index | pd.Series):
        return tuple(map(str, subjects))
    return subjects


Subjects = Annotated[Literal["segments"] | tuple[str, ...] | None, BeforeValidator(_as_names)]


def subjects_of(data: xr.DataArray, subjects: Subjects) -> tuple[Array, list[str]]:
    """The number of each run's subject, and the subjects' names."""
    runs = run_names(data, segment_slices(data))
    labels = runs if subjects == "segments" else subjects or [""] * len(runs)
    if len(labels) != len(runs):
        raise InputError(
            f"The option 'subjects' has {len(labels):,} names, but the data have {len(runs):,} runs. "
            "Name the subject of each run, in order."
        )
    numbers, names = pd.factorize(pd.Index(labels))
    return numbers, list(names)


def run_names(data: xr.DataArray, runs: list[slice]) -> list[str]:
    """The label of each segment as text, or "" for data without segments."""
    if "segment" not in data.coords:
        return [""]
    return [str(label) for label in data["segment"].values[[run.start for run in runs]]]
