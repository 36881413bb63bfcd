"""What a task's result depends on, and so whether it must be made again."""

import hashlib
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import glarp_dask
from glarp_dask.data.catalog.files import checksum, members
from glarp_dask.data.json_attributes import plain
from glarp_dask.data.readers.inputs import short_names
from glarp_dask.data.stamps import Stamp
from glarp_dask.workflow.job import Job
from glarp_dask.workflow.outputs import Record

GROWING = ("inputs", "exposure")
"""The options of a model whose files grow with the data."""

_STAMPS = ("mtime", "created", "ino", "ETag", "etag")
_REASONS = {
    "code": "glarp-dask changed",
    "options": "its options changed",
    "files": "its files changed",
    "inputs": "its input changed",
}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value, str), sort_keys=True).encode()).hexdigest()[:24]


@cache
def code_version() -> str:
    """The release and a hash of its source, since a checkout changes between releases."""
    root = Path(glarp_dask.__file__).parent
    files = sorted(file for file in root.rglob("*.*") if file.suffix in (".py", ".html", ".js", ".css"))
    return (
        f"{glarp_dask.__version__}+{hashlib.sha256(b''.join(map(Path.read_bytes, files))).hexdigest()[:12]}"
    )


class Checksums:
    """Of files' content. One whose size and time stamps are as they were last time is not read again."""

    def __init__(self, earlier: Record) -> None:
        self._earlier = earlier
        self._seen: dict[str, list[str]] = {}
        self.stamps: dict[str, Stamp] = {}
        """Each file as it was when its checksum was taken."""

    def of(self, path: str) -> str:
        if path not in self._seen:
            self.stamps[path] = Stamp.of(path)
            listing = members(path)
            stamps = {name: [about.get(key) for key in ("size", *_STAMPS)] for name, about in listing.items()}
            stamp, known = digest(stamps), self._earlier.get(path, ["", ""])
            unchanged = known[0] == stamp and all(any(each[1:]) for each in stamps.values())
            self._seen[path] = [stamp, known[1] if unchanged else checksum([path])]
        return self._seen[path][1]

    def known(self) -> Record:
        return self._earlier | self._seen


def files_of(job: Job) -> dict[str, list[str]]:
    """Its files by role, with the sidecars that give images their timing."""
    if not (images := [path for path in job.files.get("data", ()) if re.search(r"\.[ng]ii(\.gz)?$", path)]):
        return job.files
    from glarp_dask.data.readers.images.timing import sidecars

    return job.files | {"sidecars": [str(file) for image in images for file in sidecars(Path(image))]}


def key_parts(job: Job, inputs: dict[str, str], checksums: Checksums) -> dict[str, str]:
    """Files count by name and content and not by folder, so a project can move. `inputs` are result ids."""
    options = {name: value for name, value in job.options.items() if name not in job.files}
    models = [
        (name, model, {key: value for key, value in given.items() if f"{name}.{key}" not in job.files})
        for name, (model, given) in job.models.items()
    ]
    files = {
        role: [short_names(paths), [checksums.of(path) for path in paths]]
        for role, paths in files_of(job).items()
        if paths
    }
    return {
        "code": code_version(),
        "options": digest(
            [
                job.kind,
                job.model,
                options,
                models,
                job.update,
                job.history,
                job.data_name,
                *job.labels.values(),
            ]
        ),
        "files": digest(files),
        "inputs": digest([inputs, job.pairs] if job.kind == "compare" else list(inputs.values())),
    }


def only_data_changed(job: Job, parts: dict[str, str], before: Record) -> bool:
    """Whether the settings that were tuned in the run `before` are still those of this model."""
    same = ("code", "options") if set(job.files) <= set(GROWING) else ("code", "options", "files")
    return all(parts[part] == before["parts"].get(part) for part in same)


def reason_to_run(parts: dict[str, str], before: Record | None) -> str:
    """Why a task has no result, given its record in the last run."""
    if before is None:
        return "it is new"
    if "parts" not in before:
        return "it did not finish last time"
    changed = [reason for part, reason in _REASONS.items() if parts[part] != before["parts"].get(part)]
    return " and ".join(changed) or "its result is missing or damaged"
