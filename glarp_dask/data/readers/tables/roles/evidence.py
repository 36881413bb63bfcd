"""What the first rows of a table show about each column, worked out only when it is asked for."""

import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.names import folded
from glarp_dask.data.readers.tables.cells import Kind, Numbers, is_text
from glarp_dask.data.readers.tables.roles.words import spaced
from glarp_dask.data.readers.tables.table import Chunk, Table

_GLANCE = 2000  # rows that are enough to show what sort of numbers a column holds


class Evidence:
    """One column in the rows of `chunk`."""

    def __init__(self, table: Table, chunk: Chunk, place: int, kind: Kind) -> None:
        self.table, self.place, self.kind = table, place, kind
        self.cells = chunk.columns[place]
        self.title = table.names[place]
        self.name = folded(self.title) if table.has_header else "?"

    def within(self, chunk: Chunk) -> "Evidence":
        return Evidence(self.table, chunk, self.place, self.kind)

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        return self.table.has_header and bool(pattern.fullmatch(self.name) or pattern.fullmatch(self.words))

    @functools.cached_property
    def words(self) -> str:
        return spaced(self.title) or self.name

    @functools.cached_property
    def codes(self) -> Array:
        """A number for each distinct cell, in the order in which they come. An empty cell has one too."""
        cells = pc.utf8_trim_whitespace(self.cells) if is_text(self.cells) else self.cells
        return np.asarray(cells.dictionary_encode(null_encoding="encode").indices, np.int64)

    @property
    def n_distinct(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @property
    def n_changes(self) -> int:
        return int(np.count_nonzero(np.diff(self.codes)))

    @property
    def is_in_blocks(self) -> bool:
        """Whether each distinct cell fills one run of rows, of three or more on average, as codes do."""
        return self.n_changes + 1 == self.n_distinct <= len(self.cells) / 3

    @functools.cached_property
    def numbers(self) -> Array:
        return self._as_numbers(self.cells)

    @functools.cached_property
    def first_numbers(self) -> Array:
        """The first few thousand, without the missing ones."""
        values = self._as_numbers(self.cells[:_GLANCE])
        return values[np.isfinite(values)]

    def _as_numbers(self, cells: pa.Array) -> Array:
        """A guess at the decimal mark will do here, and must not bind the reading that follows."""
        has_commas = is_text(cells) and pc.any(pc.match_substring_regex(cells[:100], r",(\d\d?|\d{4,})$"))
        mark = self.table.options.decimal or ("," if has_commas and has_commas.as_py() else ".")
        with collect_warnings(quiet=True):
            return Numbers(self.table.name, self.table.options.model_copy(update={"decimal": mark}))(cells)[0]

    @functools.cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers that are not negative, as codes and parts of dates are."""
        values = self.first_numbers if self.kind == "number" else np.empty(0)
        return bool(len(values) and (values >= 0).all() and not np.any(values % 1))

    def lies_within(self, least: float, most: float) -> bool:
        return self.is_whole and bool(least <= np.nanmin(self.numbers) and np.nanmax(self.numbers) <= most)

    @property
    def has_leading_zeros(self) -> bool:
        return is_text(self.cells) and bool(
            pc.any(pc.match_substring_regex(self.cells[:_GLANCE], r"^\s*0\d+\s*$")).as_py()
        )

    @property
    def is_bits(self) -> bool:
        """Whether each cell is a row of yes and no, such as 010000."""
        if not re.fullmatch("[01]{5,}", str(self.cells[0])) or not self.has_leading_zeros:
            return False
        return all(re.fullmatch("[01]{5,}", cell) for cell in self.distinct_text())

    def is_fixed_by(self, groups: Array) -> bool:
        """Whether it keeps one value within each of the `groups` (rows,)."""
        return count_distinct([groups, self.codes]) == count_distinct([groups])

    def distinct_text(self, most: int = 100) -> list[str]:
        return [folded(cell) for cell in pc.unique(self.cells.drop_null())[:most].to_pylist()]


def combined(codes: Sequence[Array]) -> Array:
    """One code from 0 for each distinct combination of several codes."""
    joined = codes[0]
    for more in codes[1:]:
        joined = pd.factorize(joined)[0] * (more.max(initial=0) + 1) + more
    return np.asarray(pd.factorize(joined)[0])


def count_distinct(codes: Sequence[Array]) -> int:
    return int(combined(codes).max(initial=-1)) + 1


def titles(columns: Iterable[Evidence]) -> list[str | int]:
    return [column.title for column in columns]
