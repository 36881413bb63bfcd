"""Writing files so that a reader finds the old one or the new one, never a part."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from glarp_dask._core.errors import InputError, RunError

PathLike = str | os.PathLike[str]

_BAD_PLACE = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG}


def names_store(path: PathLike) -> bool:
    """Whether a path or URL ends as a zarr store's does."""
    return os.fspath(path).rstrip("/").endswith(".zarr")


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Turn the operating system's complaints about writing `path` into one clear message."""
    try:
        yield
    except OSError as error:
        reason = f"Cannot write {path}: {error.strerror or error}."
        if error.errno in _BAD_PLACE:
            raise InputError(f"{reason} Choose another place.") from error
        advice = " Free some space or choose another disk." * (error.errno in (errno.ENOSPC, errno.EDQUOT))
        raise RunError(f"{reason} Whatever was there before is unchanged.{advice}") from error


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same extension, and move it to `path` if the block succeeds."""
    given = Path(path).expanduser()
    with writing(path):
        if given.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file to write.")
        if given.exists() and not given.is_file():  # a pipe or a device must not be replaced
            yield given
            return
        target = given.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".partial-{secrets.token_hex(4)}-{given.name[-50:]}")
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


@contextmanager
def atomic_folder(folder: PathLike) -> Iterator[Path]:
    """Yield an empty folder, which replaces `folder` and all that is in it if the block succeeds."""
    with writing(folder):
        target = Path(folder).expanduser().resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        token = secrets.token_hex(4)
        unfinished, previous = (target.with_name(f".{role}-{token}") for role in ("partial", "previous"))
        try:
            unfinished.mkdir()
            yield unfinished
            if target.exists():
                target.rename(previous)
            unfinished.rename(target)
        finally:
            if previous.exists() and not target.exists():
                previous.rename(target)
            for leftover in (unfinished, previous):
                shutil.rmtree(leftover, ignore_errors=True)
