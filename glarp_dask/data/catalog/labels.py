"""From the labels of files to the labels of the runs that were read from them."""

from collections.abc import Sequence

import xarray as xr

from glarp_dask.data.catalog.files import Found, bids_entities
from glarp_dask.data.readers.inputs import short_names, stem
from glarp_dask.data.run_labels import with_labels
from glarp_dask.data.series import segment_starts

# These tell the versions of one run apart, and say nothing of the run itself.
_VERSIONS = frozenset({"space", "hemi", "res", "den", "desc", "extension"})


def with_file_labels(data: xr.DataArray, files: Sequence[Found], *, by_run: bool = True) -> xr.DataArray:
    """`data`, which were read from `files`, with each file's labels and the entities of its BIDS name.

    Unless the files were joined `by_run`, one after another, only what they all share is a label.
    """
    each = [
        {
            name: value
            for name, value in (bids_entities(stem(file.path)) | file.labels).items()
            if name not in _VERSIONS
        }
        for file in files
    ]
    if not any(each):
        return data
    if by_run and (runs := _of_runs(data, files, each)):
        return with_labels(data, runs)
    shared = {name: value for name, value in each[0].items() if all(own.get(name) == value for own in each)}
    return with_labels(data, [shared])


def _of_runs(
    data: xr.DataArray, files: Sequence[Found], each: list[dict[str, str]]
) -> list[dict[str, str]] | None:
    """The labels of each segment, if it is known which file it came from."""
    if "segment" not in data.coords:
        return None
    segments = [str(name) for name in data["segment"].values[segment_starts(data)]]
    if data.attrs.get("trials"):
        by_name = dict(zip(short_names([file.path for file in files]), each, strict=True))
        found = [by_name.get(name.rpartition("/")[0]) for name in segments]
    elif len(segments) == len(files):
        return each
    else:  # runs were left out, or two hemispheres make one run, which is named after one of them
        by_stem = {stem(file.path): own for file, own in zip(files, each, strict=True)}
        by_stem |= zip(short_names([file.path for file in files]), each, strict=True)
        found = [by_stem.get(name) for name in segments]
    known = [labels for labels in found if labels is not None]
    return known if len(known) == len(segments) else None
