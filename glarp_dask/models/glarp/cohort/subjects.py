"""Cutting a cohort's data into subjects, so that each is one task."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.models.core.subjects import Subjects, subjects_of


@dataclass(frozen=True)
class Labels:
    """All of a subject's data but the values."""

    coords: xr.Dataset
    attrs: dict[Any, Any]


def subject_rows(data: xr.DataArray, subjects: Subjects) -> dict[str, Array]:
    """The rows of each subject's runs."""
    owners, names = subjects_of(data, subjects)
    by_row = np.repeat(owners, [run.stop - run.start for run in segment_slices(data)])
    rows = np.split(np.argsort(by_row, kind="stable"), np.cumsum(np.bincount(by_row))[:-1])
    return dict(zip(names, rows, strict=True))


def subject_blocks(data: xr.DataArray, rows: dict[str, Array]) -> list[Any]:
    """A block for each subject, which a task opens with `subject_data`. Lazy data are read by the task."""
    blocks = []
    for own in rows.values():
        part = data[own[0] : own[-1] + 1] if own[-1] - own[0] < len(own) else data[own]
        labels = Labels(part.coords.to_dataset(), dict(part.attrs))
        blocks.append((series_blocks(part.data, part.sizes["series"])[0], labels))
    return blocks


def subject_data(block: tuple[SeriesBlock, Labels]) -> xr.DataArray:
    values, labels = block
    return xr.DataArray(values.load(), labels.coords.coords, ("time", "series"), attrs=labels.attrs)
