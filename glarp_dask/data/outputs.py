"""The one guard of every output. Commands, pipelines and Python writers call it before their work starts.

It refuses an output that is an input, holds one or lies inside an input store. Masks and other side files
count, and so do links and the files that a stored fit or backtest was read from. It also refuses a store of
another kind, a folder that this package did not write, a read-only place, and an ending that names no format.
"""

import os
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.files import PathLike, is_url, local_path, names_store, writing
from glarp_dask.data.store.places import place_of

_LONGEST_NAME = 255


@dataclass(frozen=True)
class Writes:
    """What an output may be: a file with one of the `endings`, a store or a folder."""

    endings: tuple[str, ...] = ()
    store: str | None = None
    """The kind of store. If there are `endings` too, a store's name must end in .zarr."""
    folder: bool = False
    adds: bool = False
    """Whether the folder is added to instead of replaced. Such a folder may be remote."""

    def is_store(self, path: str) -> bool:
        return bool(self.store) and (not self.endings or names_store(path))


def check_output(path: PathLike, writes: Writes, inputs: object = (), *, replacing: bool = False) -> None:
    """Refuse an output that is or holds an input, is a result of another kind, or cannot be written.

    `inputs` are arguments or options, nested in any way. Whatever among them names a file is protected. With
    `replacing`, the output is a stored result that is meant to be read and then written over.
    """
    path = os.fspath(path)
    with writing(path):
        # A result that was copied out of a pipeline's folder may come back in, though it was made from there.
        check_apart(path, inputs, replacing=replacing, with_origins=not writes.adds)
        _check_kind(path, writes)
        if not is_url(path):
            _check_writable(path, writes)


def check_apart(path: str, inputs: object, *, replacing: bool = False, with_origins: bool = True) -> None:
    """The part of `check_output` that protects the inputs, and `with_origins` what they were made from."""
    place = location(path)
    if not (is_url(path) or Path(place).exists() or any(map(_is_one_input, place.parents))):
        return  # finding the inputs can be slow, as a catalog's checksums are
    for source, is_unit in dict.fromkeys(_files(inputs, with_origins)):
        if not (is_url(source) or os.path.exists(local_path(source))):  # noqa: PTH110 (any text may come here)
            continue
        found = location(source)
        if _is_same(place, found):
            if replacing:
                continue
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name.")
        if place in found.parents or (not is_url(source) and place in _folders_above(source)):
            raise InputError(f"{path} holds the input {source}, which could be deleted. Choose another name.")
        if is_unit and found in place.parents:
            raise InputError(f"{path} lies inside the input {source}. Choose a place outside it.")


def files_read(source: Mapping[str, Any] | None) -> list[object]:
    """The data and side files in the `source` attribute that `read` gives its result."""
    from glarp_dask._core.yaml_file import file_options
    from glarp_dask.data.readers.options import ReadOptions

    return [source.get("paths"), file_options(ReadOptions, source.get("options", {}))] if source else []


def _is_one_input(folder: PurePath) -> bool:
    """Whether the folder would be read as a whole, so that a new file would become part of it."""
    marks = (Path(folder, name) for name in ("zarr.json", ".zgroup", ".zarray"))
    return folder.suffix.lower() in (".zarr", ".parquet") or any(map(os.path.exists, marks))


def location(path: str) -> PurePath:
    """A path with its links followed, or a URL in a form that tells what lies inside what."""
    return PurePosixPath(path) if is_url(path) else Path(os.path.realpath(local_path(path)))


def _is_same(one: PurePath, other: PurePath) -> bool:
    """Also for hard links, and for names that differ only in case on a disk that ignores it."""
    with suppress(OSError):
        return one == other or (one.is_absolute() and Path(one).samefile(other))
    return False


def _folders_above(source: str) -> list[PurePath]:
    """Where the name itself lies, which for a link is not where its file does."""
    folder = location(str(local_path(source).absolute().parent))
    return [folder, *folder.parents]


def _files(inputs: object, with_origins: bool) -> Iterator[tuple[str, bool]]:
    """Every path that `inputs` may name, and whether it is read as a whole, as a store is.

    They are the texts themselves, the files of patterns, folders and catalog entries, and what a stored
    result was read from.
    """
    from glarp_dask.data.catalog.entries import find_catalog, with_catalog
    from glarp_dask.data.readers.inputs import expand

    for text in dict.fromkeys(_texts(inputs)):
        found: list[str] = []
        # An input that cannot be found or opened is for its reader to explain.
        with collect_warnings(quiet=True), suppress(Exception):
            paths, options, labels = with_catalog(text, {})
            found += _texts(files_read({"paths": find_catalog(Path()), "options": options}) if labels else ())
            found += expand(paths)
            for store in [path for path in found if with_origins and _may_be_store(path)]:
                about = place_of(store).attributes()
                of_fit, of_backtest = about.get("data"), about.get("values", {}).get("settings")
                found += _texts(files_read((of_fit or of_backtest or {}).get("source")))
        yield text, names_store(text)
        yield from ((path, True) for path in found)


def _may_be_store(path: str) -> bool:
    return names_store(path) if is_url(path) else os.path.isdir(path)  # noqa: PTH112 (any text may come here)


def _texts(value: object) -> Iterator[str]:
    """The texts in a nested value. A setting such as inputs=FILE gives its value too."""
    if isinstance(value, Mapping | list | tuple):
        items: Iterable[object] = value.values() if isinstance(value, Mapping) else value
        for item in items:
            yield from _texts(item)
    elif isinstance(value, str | os.PathLike) and (text := os.fspath(value)):
        yield text
        with suppress(ValueError):  # an open quotation mark
            yield from (word.partition("=")[2] for word in shlex.split(text) if "=" in word[:-1])


def _check_kind(path: str, writes: Writes) -> None:
    if writes.is_store(path):
        from glarp_dask.data.store.datasets import check_replaceable

        check_replaceable(path, str(writes.store))
    elif is_url(path) and not writes.adds:
        raise InputError(f"Only stores and pipelines are written to a URL. Give a local name for {path}.")
    elif writes.endings and not path.lower().endswith(writes.endings):
        *first, last = (*writes.endings, *[".zarr"] * bool(writes.store))
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(first)} or {last}.")


def _check_writable(path: str, writes: Writes) -> None:
    place = Path(location(path))
    if any(len(os.fsencode(part)) > _LONGEST_NAME for part in place.parts):
        raise InputError(f"Cannot write {path}: the name is too long. Choose a shorter one.")
    if place.is_dir() and not (writes.folder or writes.is_store(path)):
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if place.exists() and not os.access(place, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another place.")
    # What is replaced is first written beside its place. Pipes and devices are written into.
    if place.exists() and (writes.adds or not (place.is_file() or place.is_dir())):
        return
    parent = next(each for each in place.parents or [place] if os.path.exists(each))  # noqa: PTH110
    if not parent.is_dir():
        raise InputError(f"Cannot write {path}: {parent} is a file, not a folder. Choose another place.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: the folder {parent} is read-only. Choose another place.")
