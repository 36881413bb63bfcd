"""A cohort of images as a lazy array with a chunk for each run. A task reads its run from the run's file."""

import hashlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.loading import Version
from glarp_dask.data.readers.images.space import ImageScan
from glarp_dask.data.readers.images.unreadable import missing_if_damaged
from glarp_dask.engine.runs import lazy_runs


@dataclass(frozen=True)
class Mask:
    """Booleans, compressed so that thousands of runs can each keep theirs and send it with a task."""

    packed: bytes
    size: int

    @classmethod
    def of(cls, marks: Array) -> "Mask":
        return cls(zlib.compress(np.packbits(marks).tobytes()), len(marks))

    def marks(self) -> Array:
        return np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8), count=self.size).view(
            bool
        )


@dataclass(frozen=True)
class _Run:
    scan: ImageScan
    versions: list[Version]
    kept: Mask
    """The locations that are series."""
    own: Mask
    """The locations that this run has."""
    skip: bool

    def __call__(self) -> Array:
        self._require_unchanged()
        where = np.flatnonzero(self.kept.marks())
        values = self.scan.empty(len(where))
        with missing_if_damaged(lambda: values.fill(np.nan), self.skip):
            self.scan.read_into(values, where)
        self._require_unchanged()
        values[:, ~self.own.marks()[where]] = np.nan
        return values

    def _require_unchanged(self) -> None:
        for version in self.versions:
            version.require_same()


def lazy_cohort(scans: Sequence[ImageScan], masks: Sequence[Mask], kept: Array, skip: bool) -> Any:
    """(time, location) at the booleans `kept`. It is named after the masks and the files' sizes and times."""
    series, identity = Mask.of(kept), hashlib.sha256()
    runs = [
        _Run(scan.for_task(), [Version.of(path) for path in scan.paths], series, mask, skip)
        for scan, mask in zip(scans, masks, strict=True)
    ]
    for run in runs:
        identity.update(repr(run.versions).encode() + np.packbits(run.own.marks()).tobytes())
    return lazy_runs(runs, [scan.n_frames for scan in scans], int(kept.sum()), identity.hexdigest())
