"""Writing files and folders so that a reader finds the old one or the new one, never a part."""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from glarp_dask._core.errors import InputError, RunError

PathLike = str | os.PathLike[str]

TABLE_ENDINGS = (".csv", ".tsv", ".parquet", ".jsonl")
"""The formats in which a table can be written."""

_BAD_PLACE = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG}


def names_store(path: PathLike) -> bool:
    """Whether a path or URL ends as a zarr store's does."""
    return os.fspath(path).rstrip("/").endswith(".zarr")


def local_path(path: PathLike) -> Path:
    """A path as people give it, perhaps starting with ~ or file://."""
    return Path(os.path.expanduser(os.fspath(path).removeprefix("file://")))  # noqa: PTH111 (never raises)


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
    given = local_path(path)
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


def is_url(path: object) -> bool:
    return isinstance(path, str) and re.match(r"(?!file:)[A-Za-z][\w+.:-]+://", path) is not None


@dataclass(frozen=True)
class Folder:
    """A folder that is replaced as a whole. A subclass says what counts as whole, or how to move one."""

    address: str

    def __str__(self) -> str:
        return self.address

    def sibling(self, suffix: str) -> Self:
        path = Path(self.address)
        return type(self)(str(path.with_name(f".{path.name}.{suffix}")))

    def exists(self) -> bool:
        """Whether anything is here, apart from an empty folder."""
        path = Path(self.address)
        return any(path.iterdir()) if path.is_dir() else path.exists()

    def is_whole(self) -> bool:
        return Path(self.address).exists()

    def remove(self) -> None:
        shutil.rmtree(self.address, ignore_errors=True)

    def move_to(self, other: Self) -> None:
        other.remove()
        Path(self.address).rename(other.address)

    def finished(self) -> Self:
        """This folder, or the one set aside by a writer that was killed while replacing it."""
        if not self.is_whole() and Path(self.address).name and self.sibling("previous").is_whole():
            return self.sibling("previous")
        return self

    def replace_with(self, new: Self) -> None:
        """At every moment `finished` finds a whole folder, if there was one."""
        previous = self.sibling("previous")
        try:
            if self.is_whole():
                self.move_to(previous)
            new.move_to(self)
        except BaseException:
            if self.finished() == previous:
                previous.move_to(self)
            raise
        previous.remove()


@contextmanager
def atomic_folder(folder: PathLike) -> Iterator[Path]:
    """Yield an empty folder, which replaces `folder` and all that is in it if the block succeeds."""
    with writing(folder):
        target = Folder(str(local_path(folder).resolve()))
        unfinished = target.sibling(f"partial-{secrets.token_hex(4)}")
        Path(unfinished.address).parent.mkdir(parents=True, exist_ok=True)
        try:
            Path(unfinished.address).mkdir()
            yield Path(unfinished.address)
            target.replace_with(unfinished)
        finally:
            unfinished.remove()
