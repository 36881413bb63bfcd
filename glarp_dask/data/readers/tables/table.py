"""Any tabular file as named columns that arrive a chunk of rows at a time."""

import functools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.names import find, suggest
from glarp_dask.data.readers.options import Column, TableOptions, listed
from glarp_dask.data.readers.tables.cells import Kind, Numbers, is_text, usual_kind

_NO_NAME = re.compile(r"unnamed: \d+|__index_level_\d+__|\.\.\.\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Chunk:
    """Columns of text (empty cells are null), numbers or times, and each row's line in the file."""

    columns: list[pa.Array]
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, keep: Array) -> "Chunk":
        if keep.all():
            return self
        mask = pa.array(keep)
        return Chunk([column.filter(mask) for column in self.columns], self.lines[keep])

    def filled(self, places: Sequence[int]) -> Array:
        """Whether each row has anything in these columns."""
        filled = np.zeros(len(self), bool)
        for place in places:
            if not self.columns[place].null_count:
                return np.ones(len(self), bool)
            filled |= self.columns[place].is_valid().to_numpy(zero_copy_only=False)
        return filled


@dataclass
class Table:
    """`names` are the header's, or 0, 1, 2… where there is none."""

    path: str
    names: list[Any]
    source: Callable[[], Iterator[Chunk]]
    options: TableOptions
    separator: str = ""
    missing_codes: Sequence[float] = ()
    """Those that the file names itself."""
    fixed: dict[str, list[int]] = field(default_factory=dict)
    """The columns whose roles the format fixes, by the names of the options that they stand in for."""
    names_series: list[int] = field(default_factory=list)
    """The columns that name the series even where they hold a single name."""
    numbers: Numbers = field(init=False)
    _rest: Iterator[Chunk] | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.names = ["" if _NO_NAME.fullmatch(str(name)) else name for name in self.names]
        self.numbers = Numbers(self.name, self.options, self.separator, self.missing_codes)

    @property
    def name(self) -> str:
        return PurePath(self.path).name

    @property
    def has_header(self) -> bool:
        return isinstance(self.names[0], str)

    @functools.cached_property
    def first(self) -> Chunk:
        self._rest = filter(len, self.source())
        first = next(self._rest, None)
        if first is None or not self.names:
            raise InputError(f"{self.path} has no rows of data.")
        return first

    def chunks(self) -> Iterator[Chunk]:
        """The first pass goes on from `first`; any other reads the file again."""
        first, rest, self._rest = self.first, self._rest, None
        return filter(len, self.source()) if rest is None else chain([first], rest)

    def has_more(self) -> bool:
        """Whether there are rows after those of `first`."""
        rest = self.chunks()
        next(rest)
        second = next(rest, None)
        self._rest = rest if second is None else chain([second], rest)
        return second is not None

    def sample(self, place: int, size: int = 30) -> list[Any]:
        """Cells from all over the first chunk."""
        cells = self.first.columns[place].drop_null()
        return list(cells.take(np.linspace(0, len(cells) - 1, min(size, len(cells))).astype(int)).to_pylist())

    def kind(self, place: int) -> Kind:
        column = self.first.columns[place]
        if not is_text(column):
            return "date" if pa.types.is_temporal(column.type) else "number"
        return usual_kind(
            [cell for cell in self.sample(place) if cell.strip().lower() not in self.numbers.missing]
        )

    def places(self, wanted: list[Column] | Column | None, option: str) -> list[int]:
        """The columns that an option names."""
        places = []
        if isinstance(wanted, list) and len(wanted) > 1:  # the command line has split a name at its commas
            wholes = (mark.join(map(str, wanted)) for mark in (", ", ","))
            wanted = next((whole for whole in wholes if whole in self.names), wanted)
        for name in listed(wanted):
            found = self.find(name) or ([name] if type(name) is int and 0 <= name < len(self.names) else [])
            if not found:
                hint = "" if self.has_header else " It has no header, so its columns are numbered from 0."
                raise InputError(
                    f"{self.name} has no column {name!r} (the option {option!r}).{hint} "
                    f"{suggest(name, self.names)}"
                )
            places += found
        return places

    def find(self, name: Column) -> list[int]:
        return find("" if _NO_NAME.fullmatch(str(name)) else name, self.names)

    def where(self, chunk: Chunk, row: int, place: int) -> str:
        unit = "line" if self.separator else "row"
        return f"{self.name}, {unit} {chunk.lines[row]:,}, column {self.names[place]!r}"

    def not_a_number(self, chunk: Chunk, row: int, place: int) -> InputError:
        cell = str(chunk.columns[place][row].as_py())
        mark = " or 'decimal' if the marks were misread," if re.fullmatch(r"[-+\d.,\s]+", cell) else ""
        return InputError(
            f"{self.where(chunk, row, place)}: {cell[:60]!r} is not a number. Correct it, or give 'missing' "
            f"if it stands for no value,{mark} or 'drop' the column."
        )

    def column_of_numbers(self, chunk: Chunk, place: int) -> Array:
        values, unread = self.numbers(chunk.columns[place])
        if len(unread):
            raise self.not_a_number(chunk, int(unread[0]), place)
        return values
