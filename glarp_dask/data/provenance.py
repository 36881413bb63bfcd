"""What was done to data on their way from the files, in sentences that stay with them and with their fits."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import xarray as xr

_KEY = "provenance"
_MOST_FILES_NAMED = 3


def _record(attrs: Mapping[Any, Any]) -> Mapping[str, Any]:
    record = attrs.get(_KEY)
    return record if isinstance(record, Mapping) else {}


def with_provenance(data: xr.DataArray, *sentences: str, name: str | None = None) -> xr.DataArray:
    """`data` with more said of what was done to them, and with their name if they have none yet."""
    record = {
        "name": _record(data.attrs).get("name") or name or "",
        "steps": [*steps_taken(data.attrs), *sentences],
        "shape": [data.sizes["time"], data.sizes["series"]],
    }
    return data.assign_attrs({_KEY: record})


def steps_taken(attrs: Mapping[Any, Any]) -> list[str]:
    """The sentences so far. Data that an earlier release stored have only their summary and their options."""
    if record := _record(attrs):
        return list(record.get("steps", ()))
    if not isinstance(line := attrs.get("reading"), str):
        return []
    # That count included the events of series that were left out.
    line = re.sub(r"; [\d,]+ (events (counted|combined))", r"; \1", line)
    options = attrs.get("source", {}).get("options", {})
    given = ", ".join(f"{name} = {_brief(value)}" for name, value in options.items())
    return [line, *([f"The reading options were {given}."] if given else [])]


def _brief(value: Any) -> str:
    values = [str(item) for item in (value if isinstance(value, list) else [value])]
    return name_files(values) if values and all(map(os.path.isabs, values)) else " ".join(values)


def shape_when_read(attrs: Mapping[Any, Any]) -> tuple[int, ...] | None:
    """The steps and series that `steps_taken` speaks of, if that is known."""
    return tuple(shape) if (shape := _record(attrs).get("shape")) else None


def data_name(attrs: Mapping[Any, Any]) -> str:
    """A short name for titles: the catalog name, file, folder or pattern. Data from memory have none."""
    if record := _record(attrs):
        return str(record.get("name", ""))
    source = attrs.get("source")
    return common_name(source.get("paths", ())) if isinstance(source, Mapping) else ""


def file_name(path: Any) -> str:
    """The last part of a path, or of a URL without its query, which may hold a key."""
    text = os.fspath(path)
    return PurePath(text.partition("?")[0] if "://" in text else text).name


def common_name(paths: Sequence[Any]) -> str:
    """The name of a single file, or else of the folder that holds them all."""
    if len(paths) < 2:
        return "".join(map(file_name, paths))
    shared = os.path.commonprefix([PurePath(os.path.abspath(path)).parent.parts for path in paths])  # noqa: PTH100
    return file_name(shared[-1]) or f"{len(paths):,} files"


def name_files(paths: Sequence[Any]) -> str:
    """`a.csv`, `a.csv and b.csv`, or `12 files (a.csv to l.csv)`."""
    names = [file_name(path) for path in paths]
    if len(names) > _MOST_FILES_NAMED or len(set(names)) < len(names):
        return f"{len(names):,} files ({names[0]} to {names[-1]})"
    return in_words(names)


def in_words(items: Sequence[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
