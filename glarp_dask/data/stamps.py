"""Noticing that an input changed while it was in use, from the sizes and times of its files.

Work stops if an input changes while it is read, or while a fit reads it in blocks. After one that was loaded
whole, a command ends with a warning and a pipeline's task fails. Web addresses are not watched, nor stores in
a bucket that this package did not write; of other programs' local stores, only some chunks are.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from glarp_dask._core.errors import InputError, name_some, set_within, warn
from glarp_dask._core.files import is_url
from glarp_dask._core.limits import MOST_WATCHED_FILES
from glarp_dask._core.opening import file_system
from glarp_dask.engine.worker import refuse_unseen

_ZARR_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
_watched: ContextVar[list["Stamp"] | None] = ContextVar("watched", default=None)


@dataclass(frozen=True)
class Stamp:
    """A file, or a folder such as a zarr store, as it was at one moment."""

    path: str
    states: tuple[tuple[str, object], ...]
    """Each of its files, with what changes when that is written."""

    @classmethod
    def of(cls, path: str) -> Self:
        return cls(path, tuple((file, _state(file)) for file in _members(path)))

    def has_changed(self) -> bool:
        return any(_state(file) != state for file, state in self.states)


def _members(path: str) -> list[str]:
    """Of a large store, its metadata and an even sample of its chunks, since every task looks at them."""
    if is_url(path) or not Path(path).is_dir():
        return [path]
    metadata, chunks = [], []
    for folder, _, names in os.walk(path):
        metadata += [f"{folder}/{name}" for name in names if name in _ZARR_METADATA]
        chunks += [f"{folder}/{name}" for name in names if name not in _ZARR_METADATA and name[0] != "."]
    return metadata + sorted(chunks)[:: math.ceil(len(chunks) / MOST_WATCHED_FILES) or 1]


def _state(file: str) -> object:
    """None if the file is absent, or if nothing reliable is known of it."""
    with suppress(OSError, ValueError):
        if not is_url(file):
            found = Path(file).stat()
            return found.st_size, found.st_mtime_ns
        if not file.startswith("http"):  # a web server may make the same file anew for each request
            system, inner = file_system(file)
            with suppress(Exception):  # back ends fail in many ways, which the reader will report
                return system.ukey(inner) if system.isfile(inner) else None
    return None


def require_unchanged(stamps: Iterable[Stamp]) -> None:
    for stamp in stamps:
        if stamp.has_changed():
            if not (is_url(stamp.path) or Path(stamp.path).exists()):
                refuse_unseen(stamp.path)
            raise changed_error(stamp.path)


def changed_error(path: object) -> InputError:
    return InputError(
        f"{path} has changed since it was opened: it was written to, replaced or cut short, so its values "
        "could be a mix of old and new. Read it again once nothing writes to it, or work on a copy."
    )


@contextmanager
def unchanged(stamps: Iterable[Stamp]) -> Iterator[None]:
    """Refuse what the block has read if a file changed. That also explains any error inside the block."""
    try:
        yield
    except Exception:
        require_unchanged(stamps)
        raise
    require_unchanged(stamps)


def watch(stamps: Iterable[Stamp]) -> None:
    """Hand the files that were read to `warning_of_changes`, if that is active."""
    if (watched := _watched.get()) is not None:
        watched.extend(stamps)


@contextmanager
def warning_of_changes() -> Iterator[None]:
    """Data that were loaded whole give a sound result even if their file changes, but an outdated one."""
    watched: list[Stamp] = []
    with set_within(_watched, watched):
        yield
    if changed := dict.fromkeys(stamp.path for stamp in watched if stamp.has_changed()):
        warn(f"{name_some(changed)} changed during this run. The result is of the data as they were before.")
