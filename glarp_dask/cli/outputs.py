"""The one check of every command's outputs, made before any work starts."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.files import is_url, names_store


@dataclass(frozen=True)
class Writes:
    """What an output may be. With neither `endings` nor `store` nor `folder`, it is a file of any name."""

    endings: tuple[str, ...] = ()
    store: str | None = None
    """The kind of store. If there are `endings` too, a store's name must end in .zarr."""
    folder: bool = False
    replaces: str | None = None
    """The argument whose store the command may write over."""

    def is_store(self, path: str) -> bool:
        return bool(self.store) and (not self.endings or names_store(path))


class Output(click.Option):
    def __init__(self, *names: Any, writes: Writes, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.writes = writes


def output_option(writes: Writes, *names: str, **settings: Any) -> Callable[[Any], Any]:
    """An option that names something to write, by default `-o`. `Command` checks it."""
    return click.option(
        *names or ("-o", "--output"), cls=Output, writes=writes, **{"metavar": "FILE"} | settings
    )


def check_outputs(parameters: Iterable[click.Parameter], given: Mapping[str, Any]) -> None:
    """Refuse an output that is or holds an input, is a result of another kind, or cannot be written."""
    outputs = {str(each.name): each for each in parameters if isinstance(each, Output)}
    others = {name: value for name, value in given.items() if name not in outputs}
    taken: dict[Path, str] = {}
    for name, option in outputs.items():
        if not (path := given.get(name)):
            continue
        _check_kind(path, option.writes)
        if is_url(path):
            continue
        place = _place(path)
        if place.exists() and not (place.is_file() or place.is_dir()):  # a pipe or a device
            continue
        if taken.setdefault(place, option.opts[-1]) != option.opts[-1]:
            raise InputError(
                f"{taken[place]} and {option.opts[-1]} both name {path}. Give each its own file."
            )
        _check_apart(path, (value for key, value in others.items() if key != option.writes.replaces))
        _check_writable(path, option.writes)


def _place(path: str) -> Path:
    return Path(os.path.realpath(Path(path.removeprefix("file://")).expanduser()))


def _check_kind(path: str, writes: Writes) -> None:
    if writes.is_store(path):
        from glarp_dask.data.store.datasets import check_replaceable, store_kind

        check_replaceable(path, str(writes.store))
        if (found := store_kind(path)) not in (None, writes.store):
            held, wanted = (str(kind).replace("_", " ") for kind in (found, writes.store))
            raise InputError(
                f"{path} holds a {held}, and this command writes another kind of store ({wanted}). Choose "
                "another name, or remove it yourself."
            )
    elif writes.endings and not path.lower().endswith(writes.endings):
        *first, last = (*writes.endings, *[".zarr"] * bool(writes.store))
        raise InputError(f"Cannot tell the format of {path}. End it in {', '.join(first)} or {last}.")


def _check_apart(path: str, values: Iterable[Any]) -> None:
    place = _place(path)
    if not place.exists() and not any(names_store(parent) for parent in place.parents):
        return
    for source in _inputs(values):
        if not os.path.exists(found := _place(source)):  # noqa: PTH110 (any text may come here)
            continue
        if place.exists() and place.samefile(found):
            raise InputError(
                f"{path} is an input of this command, and would be overwritten. Choose another name."
            )
        if place in found.parents:
            raise InputError(f"{path} holds the input {source}, which would be deleted. Choose another name.")
        if found in place.parents and names_store(found):
            raise InputError(f"{path} lies inside the input {source}. Choose a place outside it.")


def _inputs(values: Iterable[Any]) -> Iterator[str]:
    """Every path that the arguments may name: themselves, their files, and the data of a stored result."""
    from glarp_dask.data.catalog.entries import with_catalog
    from glarp_dask.data.readers.inputs import expand
    from glarp_dask.data.store.places import place_of

    for text in _texts(values):
        found = [text]
        with collect_warnings(quiet=True), suppress(InputError, OSError, ValueError):
            found += expand(with_catalog(text, {})[0])
            for store in filter(names_store, found[1:]):
                found += _texts([place_of(store).attributes().get("data", {}).get("source", {})])
        yield from found


def _texts(values: Iterable[Any]) -> Iterator[str]:
    """The local names in nested values. A setting such as inputs=FILE gives its value too."""
    for value in values:
        if isinstance(value, Mapping | list | tuple):
            yield from _texts(value.values() if isinstance(value, Mapping) else value)
        elif isinstance(value, str) and value and not is_url(value):
            yield from dict.fromkeys(
                [value, *(word.partition("=")[2] for word in value.split() if "=" in word[:-1])]
            )


def _check_writable(path: str, writes: Writes) -> None:
    place = _place(path)
    if place.is_dir() and not (writes.folder or writes.is_store(path)):
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    parent = next(each for each in place.parents or [place] if os.path.exists(each))  # noqa: PTH110
    if not parent.is_dir():
        raise InputError(f"Cannot write {path}: {parent} is a file, not a folder. Choose another place.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: the folder {parent} is read-only. Choose another place.")
