"""Where a zarr store lives, on a disk or behind an fsspec URL, and how a finished one takes its name."""

import json
import os
import re
import shutil
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from glarp_dask._core.errors import InputError, import_extra
from glarp_dask._core.files import Folder, PathLike, is_url, local_path
from glarp_dask._core.opening import file_system

ROOT = "zarr.json"
MANIFEST = "glarp_manifest"
_ABANDONED_SECONDS = 12 * 3600
_UNFINISHED = {"zarr_format": 3, "node_type": "group", "attributes": {MANIFEST: None}}


def place_of(path: PathLike) -> "Place":
    if not is_url(path):
        return Place(str(local_path(path).resolve()))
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


class Place(Folder):
    """A store on a disk. Only its address travels to workers."""

    def is_whole(self) -> bool:
        return bool(self.attributes().get(MANIFEST))

    def read(self, key: str) -> bytes:
        return Path(self.address, key).read_bytes()

    def endings(self, keys: Iterable[str], n_bytes: int) -> list[bytes]:
        """The last bytes of each of these files."""

        def ending(key: str) -> bytes:
            with Path(self.address, key).open("rb") as file:
                file.seek(-n_bytes, os.SEEK_END)
                return file.read()

        return list(map(ending, keys))

    def files(self) -> list[str]:
        """Every file's path within the store, starting with a slash."""
        found = (file for file in Path(self.address).rglob("*") if not file.is_dir())
        return [f"/{file.relative_to(self.address).as_posix()}" for file in found]

    def attributes(self) -> dict[str, Any]:
        """The attributes of the root group; none if there is no readable one."""
        try:
            return dict(json.loads(self.read(ROOT))["attributes"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return {}

    def zarr_store(self, *, read_only: bool = True) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.address, read_only=read_only)

    def abandon(self) -> None:
        """Remove an unfinished store. Chunks that were on their way may still arrive, so look again."""
        for _ in range(25):
            self.remove()
            time.sleep(0.2)
            if not self.exists():
                return

    def sweep(self) -> None:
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

    def files(self) -> list[str]:
        system, prefix = file_system(self.address)
        return [name.removeprefix(prefix) for name in system.find(prefix)]

    def sibling(self, suffix: str) -> Self:
        return type(self)(f"{self.address}.{suffix}")

    def exists(self) -> bool:
        return bool(self.files())

    def read(self, key: str) -> bytes:
        system, prefix = file_system(self.address)
        return bytes(system.cat_file(f"{prefix}/{key}"))

    def endings(self, keys: Iterable[str], n_bytes: int) -> list[bytes]:
        system, prefix = file_system(self.address)
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(lambda key: bytes(system.cat_file(f"{prefix}/{key}", start=-n_bytes)), keys))

    def zarr_store(self, *, read_only: bool = True) -> Any:
        from zarr.storage import FsspecStore

        # Another process may have changed the store, so listings must not be remembered.
        return FsspecStore.from_url(
            self.address, storage_options={"use_listings_cache": False}, read_only=read_only
        )

    def _mark_unfinished(self) -> None:
        system, prefix = file_system(self.address)
        system.pipe_file(f"{prefix}/{ROOT}", json.dumps(_UNFINISHED).encode())

    def remove(self) -> None:
        system, prefix = file_system(self.address)
        if keys := self.files():
            self._mark_unfinished()
            _for_each_but_root(lambda key: system.rm_file(prefix + key), keys)
            system.rm_file(f"{prefix}/{ROOT}")

    def move_to(self, other: Self) -> None:
        system, source = file_system(self.address)
        target = file_system(other.address)[1]
        other.remove()
        other._mark_unfinished()
        _for_each_but_root(lambda key: system.cp_file(source + key, target + key), self.files())
        system.pipe_file(f"{target}/{ROOT}", self.read(ROOT))
        self.remove()

    def sweep(self) -> None:
        """Listing all that lies beside a store can be costly there; a bucket's expiry rules do this."""


def _for_each_but_root(action: Callable[[str], object], keys: Iterable[str]) -> None:
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(action, (key for key in keys if key != f"/{ROOT}")))
