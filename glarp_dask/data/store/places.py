"""Where a zarr store lives, on a disk or behind an fsspec URL, and how a finished one takes its name."""

import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from glarp_dask._core.errors import InputError, import_extra
from glarp_dask._core.files import PathLike

ROOT = "zarr.json"
MANIFEST = "glarp_manifest"
_ABANDONED_SECONDS = 12 * 3600
_UNFINISHED = {"zarr_format": 3, "node_type": "group", "attributes": {MANIFEST: None}}
# Another process may have changed the store, so listings must not be remembered.
_FRESH = {"use_listings_cache": False}


def is_url(path: object) -> bool:
    return isinstance(path, str) and re.match(r"(?!file:)[A-Za-z][\w+.:-]+://", path) is not None


def place_of(path: PathLike) -> "Place":
    if not is_url(path):
        return Place(str(Path(str(path).removeprefix("file://")).expanduser().resolve()))
    url = urlsplit(str(path))
    if url.password is not None or url.query:
        raise InputError(
            f"The {url.scheme}:// address carries a password or a query, which would be saved with results. "
            "Give the bare address, and put credentials in the environment."
        )
    if url.scheme in ("s3", "s3a"):
        if not url.path.strip("/"):
            raise InputError(
                f"{path} is a whole bucket. Name a store in it, such as s3://{url.netloc}/a.zarr."
            )
        import_extra("s3fs", "s3")
    return RemotePlace(str(path).rstrip("/"))


@dataclass(frozen=True)
class Place:
    """A folder on a disk. Only its address travels to workers."""

    address: str

    def __str__(self) -> str:
        return self.address

    def sibling(self, suffix: str) -> "Place":
        path = Path(self.address)
        return Place(str(path.with_name(f".{path.name}.{suffix}")))

    def exists(self) -> bool:
        """Whether anything is here, apart from an empty folder."""
        path = Path(self.address)
        return any(path.iterdir()) if path.is_dir() else path.exists()

    def read(self, key: str) -> bytes:
        return Path(self.address, key).read_bytes()

    def attributes(self) -> dict[str, Any]:
        """The attributes of the root group; none if there is no readable one."""
        try:
            return dict(json.loads(self.read(ROOT))["attributes"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return {}

    def zarr_store(self, *, read_only: bool = True) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.address, read_only=read_only)

    def remove(self) -> None:
        shutil.rmtree(self.address, ignore_errors=True)

    def abandon(self) -> None:
        """Remove an unfinished store. Chunks that were on their way may still arrive, so look again."""
        for _ in range(25):
            self.remove()
            time.sleep(0.2)
            if not self.exists():
                return

    def move_to(self, other: "Place") -> None:
        other.remove()
        Path(self.address).rename(other.address)

    def finished(self) -> "Place":
        """This place, or the store set aside by a writer that was killed while replacing it."""
        if not self.attributes().get(MANIFEST) and Path(self.address).name:
            previous = self.sibling("previous")
            if previous.attributes().get(MANIFEST):
                return previous
        return self

    def replace_with(self, new: "Place") -> None:
        """At every moment `finished` finds a whole store, if there was one."""
        previous = self.sibling("previous")
        try:
            if self.attributes().get(MANIFEST):
                self.move_to(previous)
            new.move_to(self)
        except BaseException:
            if self.finished() == previous:
                previous.move_to(self)
            raise
        previous.remove()
        with suppress(OSError):
            self._sweep()

    def _sweep(self) -> None:
        """Remove what killed writers of this store left. A live one, on any host, keeps adding files."""
        path = Path(self.address)
        ours = re.compile(rf"\.\.?{re.escape(path.name)}\.partial-[0-9a-f]{{8}}(\.turning)?")
        left = [folder for folder in path.parent.iterdir() if ours.fullmatch(folder.name)]
        touched = (Path(inner).stat().st_mtime for folder in left for inner, _, _ in os.walk(folder))
        if all(time.time() - moment > _ABANDONED_SECONDS for moment in touched):
            for folder in left:
                shutil.rmtree(folder, ignore_errors=True)


class RemotePlace(Place):
    """A prefix in an object store. Nothing can be renamed there, so the manifest is copied last."""

    def _open(self) -> tuple[Any, str]:
        import fsspec

        try:
            system, prefix = fsspec.core.url_to_fs(self.address, **_FRESH)
        except (ValueError, ImportError) as error:
            raise InputError(f"Cannot reach {self}: {error}") from None
        return system, prefix

    def _keys(self) -> list[str]:
        system, prefix = self._open()
        return [name.removeprefix(prefix) for name in system.find(prefix)]

    def sibling(self, suffix: str) -> Place:
        return RemotePlace(f"{self.address}.{suffix}")

    def exists(self) -> bool:
        return bool(self._keys())

    def read(self, key: str) -> bytes:
        system, prefix = self._open()
        return bytes(system.cat_file(f"{prefix}/{key}"))

    def zarr_store(self, *, read_only: bool = True) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(self.address, storage_options=dict(_FRESH), read_only=read_only)

    def _mark_unfinished(self) -> None:
        system, prefix = self._open()
        system.pipe_file(f"{prefix}/{ROOT}", json.dumps(_UNFINISHED).encode())

    def remove(self) -> None:
        system, prefix = self._open()
        if keys := self._keys():
            self._mark_unfinished()
            _for_each_but_root(lambda key: system.rm_file(prefix + key), keys)
            system.rm_file(f"{prefix}/{ROOT}")

    def move_to(self, other: Place) -> None:
        assert isinstance(other, RemotePlace)
        system, source = self._open()
        target = other._open()[1]
        other.remove()
        other._mark_unfinished()
        _for_each_but_root(lambda key: system.cp_file(source + key, target + key), self._keys())
        system.pipe_file(f"{target}/{ROOT}", self.read(ROOT))
        self.remove()

    def _sweep(self) -> None:
        """Listing all that lies beside a store can be costly there; a bucket's expiry rules do this."""


def _for_each_but_root(action: Callable[[str], object], keys: Iterable[str]) -> None:
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(action, (key for key in keys if key != f"/{ROOT}")))
