"""Many columns of a table as one array of numbers."""

import numpy as np
import pyarrow as pa

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.cells import is_text
from glarp_dask.data.readers.tables.table import Chunk, Table


class NumberColumns:
    """Gathers columns of numbers. A column of words is left out; a word among numbers is an error."""

    def __init__(self, table: Table, places: list[int]) -> None:
        self.table, self.places = table, places
        self.blocks: list[Array] = []
        self.faults: dict[int, InputError] = {}
        self.n_unread = np.zeros(len(places), np.int64)

    def add(self, chunk: Chunk) -> None:
        held = sum(block.nbytes for block in self.blocks) + 8 * len(chunk) * len(self.places)
        require_memory(held, f"reading on in {self.table.name}", "Split it into files of fewer series.")
        if not len(chunk) or not self.places:
            return
        columns = [chunk.columns[place] for place in self.places]
        # All columns go through one call where they can, since a table may have tens of thousands.
        groups = [pa.concat_arrays(columns)] if all(map(is_text, columns)) else columns
        parts = [self.table.numbers(group) for group in groups]
        unread = np.concatenate([cells + number * len(chunk) for number, (_, cells) in enumerate(parts)])
        column, row = np.divmod(unread, len(chunk))
        self.n_unread += np.bincount(column, minlength=len(columns))
        for each, first in zip(*np.unique(column, return_index=True), strict=True):
            self.faults.setdefault(each, self.table.not_a_number(chunk, int(row[first]), self.places[each]))
        self.blocks.append(np.concatenate([values for values, _ in parts]).reshape(len(columns), -1).T)

    def finish(self) -> tuple[Array, list[int]]:
        """The numbers (rows, columns), and the places of those columns in the table."""
        table = self.table
        values = np.concatenate(self.blocks) if self.blocks else np.empty((0, len(self.places)))
        self.blocks.clear()
        n_numbers = np.count_nonzero(~np.isnan(values), axis=0)
        for column, fault in sorted(self.faults.items()):
            if n_numbers[column] and 4 * n_numbers[column] >= self.n_unread[column]:
                raise fault
        is_nameless = np.array([not (table.has_header and table.names[place]) for place in self.places], bool)
        is_padding = is_nameless & (n_numbers == 0)
        if not table.has_header and n_numbers.any():  # an empty column between others keeps its place
            is_padding[np.argmax(n_numbers > 0) : len(n_numbers) - np.argmax(n_numbers[::-1] > 0)] = False
        keep = (self.n_unread == 0) & ~is_padding
        text = name_some(table.names[self.places[column]] for column in sorted(self.faults))
        if not n_numbers[keep].any():
            raise InputError(
                f"{table.name} has no column of numbers{text and f' ({text}: text)'}. If it is an event log, "
                "name its 'time' and 'series' columns."
            )
        if text:
            warn(f"{table.name}: these columns hold text and were left out: {text}.")
        return values if keep.all() else values[:, keep], np.array(self.places)[keep].tolist()
