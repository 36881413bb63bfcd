"""A pipeline's output folder, on a disk or in an object store.

store/KEY-TOKEN/   one task's result, and `task.json`, which is written last; never changed afterwards
runs/ID/run.json   the record of a run; on a disk, beside links to its results
latest.json        the record of the last published run; on a disk, `latest` links to its folder
"""

import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from glarp_dask._core.errors import InputError, RunError, name_some, warn
from glarp_dask._core.files import atomic_file, is_url, writing
from glarp_dask._core.opening import file_system
from glarp_dask.data.json_attributes import plain

FORMAT_VERSION = 1
TASK = "task.json"
LATEST = "latest.json"
_MARK = "glarp.json"

Record = dict[str, Any]


@dataclass(frozen=True)
class Outputs:
    address: str

    @property
    def is_remote(self) -> bool:
        return is_url(self.address)

    def __truediv__(self, name: str) -> str:
        return f"{self.address}/{name}"

    @contextmanager
    def at(self, name: str) -> Iterator[tuple[Any, str]]:
        """The file system and the path of `name`. Back ends fail in many ways; they get one message."""
        system, path = file_system(self / name)
        try:
            yield system, path
        except (FileExistsError, InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"Cannot use {self / name}: {str(error).rstrip('.')}.") from error

    def names(self, folder: str) -> list[str]:
        with self.at(folder) as (system, path), suppress(FileNotFoundError):
            return sorted(name.rstrip("/").rpartition("/")[2] for name in system.ls(path, detail=False))
        return []

    def read(self, name: str) -> Record | None:
        """None if it is absent or damaged."""
        with self.at(name) as (system, path), suppress(FileNotFoundError, NotADirectoryError, ValueError):
            record = json.loads(system.cat_file(path))
            return record if isinstance(record, dict) else None
        return None

    def write(self, name: str, record: Record, *, mode: str = "overwrite") -> None:
        """In one step. An object store also has the mode "create", which refuses to replace."""
        content = json.dumps(plain(record, str), indent=1).encode() + b"\n"
        if self.is_remote:
            with self.at(name) as (system, path):
                system.pipe_file(path, content, mode=mode)
        else:
            with atomic_file(self / name) as unfinished:
                unfinished.write_bytes(content)

    def remove(self, name: str) -> None:
        if not self.is_remote:
            return shutil.rmtree(self / name, ignore_errors=True)
        with self.at(name) as (system, path), suppress(FileNotFoundError):
            return system.rm(path, recursive=True)

    def upload(self, local: Path, name: str) -> None:
        with self.at(name) as (system, path):
            system.put(str(local), path, recursive=local.is_dir())

    def extent(self, name: str) -> list[int]:
        """The number of files under `name`, and their bytes."""
        with self.at(name) as (system, path):
            found = system.find(path, detail=True)
        sizes = [about["size"] for file, about in found.items() if not _is_hidden(file)]
        return [len(sizes), sum(sizes)]

    def require_ours(self) -> None:
        """Runs remove what they no longer need, so they keep out of folders that hold other things."""
        if not self.is_remote and Path(self.address).is_file():
            raise InputError(f"The output {self.address} is a file. Name a folder.")
        names = [name for name in self.names("") if not _is_hidden(name)]
        if names and _MARK not in names:
            raise InputError(
                f"{self.address} holds {name_some(names)}, which no pipeline wrote. Name a new output folder."
            )
        if (self.read(_MARK) or {}).get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError(f"{self.address} was written by a newer glarp-dask. Upgrade it.")

    def claim(self) -> None:
        """Mark a folder that has passed `require_ours`."""
        if not self.read(_MARK):
            self.write(_MARK, {"format_version": FORMAT_VERSION, "kind": "pipeline"})

    def publish(self, run: Record, *, as_latest: bool) -> None:
        folder = f"runs/{run['id']}"
        linked = not self.is_remote and self._link_results(run, Path(self / folder))
        self.write(f"{folder}/run.json", run)
        if as_latest:
            self.write(LATEST, run)
        if as_latest and linked:
            with writing(self / "latest"):
                link = Path(self / f".latest-{secrets.token_hex(4)}")
                link.symlink_to(folder, target_is_directory=True)
                link.replace(self / "latest")

    def _link_results(self, run: Record, folder: Path) -> bool:
        for name, task in run["tasks"].items():
            if "result" in task:
                result, link = Path(self / task["result"]), folder / (name + Path(task["result"]).suffix)
                with writing(link):
                    link.parent.mkdir(parents=True, exist_ok=True)
                try:
                    link.symlink_to(os.path.relpath(result, link.parent), result.is_dir())
                except OSError as error:
                    warn(f"Cannot make links in {folder} ({error.strerror}); {LATEST} lists the results.")
                    return False
        return True

    def prune(self, keep: int) -> None:
        """Remove all but the last `keep` runs and the latest published one, and the results of no run."""
        runs, latest = self.names("runs"), self.read(LATEST) or {}
        records = {run: record for run in runs if (record := self.read(f"runs/{run}/run.json"))}
        kept = {*list(records)[-keep:], latest.get("id")}
        tasks = [task for run in records if run in kept for task in records[run]["tasks"].values()]
        needed = {task.get("id") for task in (*tasks, *latest.get("tasks", {}).values())}
        for run in set(runs) - kept:
            self.remove(f"runs/{run}")
        for result in set(self.names("store")) - needed:
            self.remove(f"store/{result}")


def _is_hidden(path: str) -> bool:
    return path.rpartition("/")[2].startswith(".")
