"""What was done to data on their way from the files, in sentences that stay with them and with their fits."""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any

import xarray as xr

_KEY = "provenance"
_MOST_FILES_NAMED = 3
MOST_NAMED = 40
"""How many series, columns or confounds a sentence names before it counts the rest."""


def _record(attrs: Mapping[Any, Any]) -> Mapping[str, Any]:
    record = attrs.get(_KEY)
    return record if isinstance(record, Mapping) else {}


def with_provenance(data: xr.DataArray, *sentences: str, **origin: str) -> xr.DataArray:
    """`data` with more said of what was done to them. `origin` may set their `name` and first `image`."""
    record = {
        **_record(data.attrs),
        **origin,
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
    unknown = "An earlier release read these data, and kept no fuller record of what it did."
    return [line, *([f"The reading options were {given}."] if given else []), unknown]


def _brief(value: Any) -> str:
    values = [str(item) for item in (value if isinstance(value, list) else [value])]
    return name_files(values) if values and all(map(os.path.isabs, values)) else " ".join(values)


def shape_when_read(attrs: Mapping[Any, Any]) -> tuple[int, ...] | None:
    """The steps and series that `steps_taken` speaks of, if that is known."""
    return tuple(shape) if (shape := _record(attrs).get("shape")) else None


def data_name(attrs: Mapping[Any, Any]) -> str:
    """A short name for titles: the catalog name, file, folder or pattern. Data from memory have none."""
    if name := _record(attrs).get("name"):
        return str(name)
    source = attrs.get("source")
    return common_name(source.get("paths", ())) if isinstance(source, Mapping) else ""


def first_image(attrs: Mapping[Any, Any]) -> str | None:
    """The path of the first run of a scan, even if the data have passed through a store since."""
    return _record(attrs).get("image") or next(iter(attrs.get("source", {}).get("paths", ())), None)


def _file_name(path: Any) -> str:
    """The last part of a path, or of a URL without its query, which may hold a key."""
    text = os.fspath(path)
    return PurePath(text.partition("?")[0] if "://" in text else text).name


def pattern_name(asked: Any) -> str:
    """A catalog name or folder by its name, and a pattern from the last folder that it spells out."""
    parts = PurePath(os.fspath(asked)).parts
    wild = [place for place, part in enumerate(parts) if re.search(r"[*?\[]", part)]
    if wild and "://" not in os.fspath(asked):
        return "/".join(parts[max(wild[0] - 1, 0) :])
    return _file_name(asked) or Path.cwd().name


def common_name(paths: Sequence[Any]) -> str:
    """The name of a single file, or else of the folder that holds them all."""
    if len(paths) < 2:
        return "".join(map(_file_name, paths))
    folders = (PurePath(path).parent.parts for path in paths)
    shared = [
        parts[0] for parts in takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))
    ]
    return (shared and _file_name(shared[-1])) or f"{len(paths):,} files"


def name_files(paths: Sequence[Any]) -> str:
    """`a.csv`, `a.csv and b.csv`, or `12 files (a.csv to l.csv)`."""
    names = [_file_name(path) for path in paths]
    if len(names) > len(set(names)) == 1:
        return f"{len(names):,} files named {names[0]}"
    if len(names) > _MOST_FILES_NAMED:
        return f"{len(names):,} files ({names[0]} to {names[-1]})"
    return in_words(names)


def in_words(items: Sequence[str]) -> str:
    """`a`, `a and b`, `a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
