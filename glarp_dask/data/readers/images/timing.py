"""The times of a scan's frames, from a BIDS sidecar or the header."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.regions import bare_name
from glarp_dask.data.readers.images.space import ImageScan

_ALIKE = 1e-3
_LONGEST_USUAL_TR = 60
FRAME = "frame"
"""The time coordinate of scans with `VolumeTiming`: each row's frame in its file, or NaN during a pause."""


def volume_times(scan: ImageScan) -> Array | None:
    """The seconds at which the frames were taken, if a sidecar lists them in place of a repetition time."""
    for sidecar in sidecars(scan.paths[0].absolute()):
        has_tr = _stated(sidecar)
        if (times := _listed(sidecar)) is not None:
            if len(times) != scan.n_frames:
                raise InputError(
                    f"The VolumeTiming of {sidecar} has {len(times):,} times, but {scan.paths[0]} has "
                    f"{scan.n_frames:,} frames. Correct that file, or give 'tr' for evenly spaced frames."
                )
            return times
        if has_tr:
            break
    return None


def repetition_time(scans: Sequence[ImageScan]) -> float | None:
    """Seconds between frames, which all runs must share; None if no file says."""
    known = [(scan.paths[0], tr) for scan in scans if (tr := _of_scan(scan))]
    if not known:
        return None
    first, tr = known[0]
    for path, other in known:
        if not math.isclose(tr, other, rel_tol=_ALIKE):
            raise InputError(
                f"{first} has a TR of {tr:g} s, but {path} has {other:g} s, so one step would mean two "
                "things. Fit them apart, or give 'tr' if a header is wrong."
            )
    if tr > _LONGEST_USUAL_TR:
        warn(f"{first} gives a TR of {tr:g} s. If that is in milliseconds, give 'tr' in seconds.")
    return tr


def _of_scan(scan: ImageScan) -> float | None:
    # Headers hold float32, in which 0.72 is 0.72000003.
    in_header = float(f"{scan.tr:.6g}") if scan.tr else None
    for sidecar in sidecars(scan.paths[0].absolute()):
        if tr := _stated(sidecar):
            if in_header and not math.isclose(tr, in_header, rel_tol=_ALIKE):
                warn(
                    f"{sidecar.name} gives a TR of {tr:g} s, and the header of {scan.paths[0].name} "
                    f"{in_header:g} s. The sidecar's is used."
                )
            return tr
    return in_header


def sidecars(path: Path) -> Iterator[Path]:
    """The JSON files that apply to an image, the most specific first, by the inheritance rule of BIDS."""
    name = bare_name(path)
    if (own := path.with_name(f"{name}.json")).is_file():
        yield own
    *entities, suffix = name.split("_")
    folders = path.parents[:4]
    depth = next((n for n, up in enumerate(folders) if (up / "dataset_description.json").is_file()), 0)
    for folder in folders[: depth + 1] if entities and suffix.isalnum() else ():
        found = {file: file.stem.split("_") for file in sorted(folder.glob(f"*{suffix}.json"))}
        for file in sorted(found, key=lambda file: -len(found[file])):
            if found[file][-1] == suffix and set(found[file][:-1]) <= set(entities):
                yield file


@contextmanager
def _entry(sidecar: Path, key: str) -> Iterator[Any]:
    """The value of a key, or None. Errors in the block are reported as faults of that value."""
    try:
        content = json.loads(sidecar.read_bytes())
        yield content.get(key)
    except (OSError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Cannot read {key} from {sidecar}: {error}. Correct that file, or give 'tr'."
        ) from error


def _stated(sidecar: Path) -> float | None:
    with _entry(sidecar, "RepetitionTime") as tr:
        if tr is not None and not 0 < float(tr) < math.inf:
            raise ValueError(f"it is {tr}")
    return None if tr is None else float(tr)


def _listed(sidecar: Path) -> Array | None:
    with _entry(sidecar, "VolumeTiming") as listed:
        if listed is None:
            return None
        times = np.array(listed, float)
        if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError("it should be a list of increasing times")
    return times
