"""Tables with a row for each event or each value, gathered into a compact log."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress, filterfalse

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import PAIR_MARK, PART_MARK
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.segments import segment_names, warn_of_rows_outside
from glarp_dask.data.readers.tables.cells import label
from glarp_dask.data.readers.tables.roles.evidence import Evidence
from glarp_dask.data.readers.tables.roles.record import Roles
from glarp_dask.data.readers.tables.table import Chunk, Table


@dataclass(frozen=True)
class LongTable:
    log: EventLog
    segments: EventLog
    """If there is a column of segments, the same rows with their segments as codes."""
    places: pd.DataFrame
    """The coordinates of the series, by name."""

    def prefixed(self, prefix: str) -> "LongTable":
        self.log.labels = {prefix + name: code for name, code in self.log.labels.items()}
        return replace(self, places=self.places.rename(index=lambda name: prefix + name))


def read_long(table: Table, roles: Roles, reading: Reading, name: str) -> LongTable:
    """`name` labels the one series of a table that has no column of names."""
    assert roles.time is not None
    log, segments = EventLog(table.name), EventLog(table.name)
    namer = _Namer(table, roles, reading, log, name)
    places: dict[int, list[float]] = {}
    n_nameless = n_outside = 0
    for chunk in filter(len, map(roles.time.timed, table.chunks())):
        written = roles.time.as_written(chunk)
        for codes, value in namer.series_of(chunk):
            times = roles.time.placed(written, codes)
            values = None if value is None else table.column_of_numbers(chunk, value)
            named = codes >= 0
            n_nameless += int(np.count_nonzero(codes == -1))
            if roles.segment is not None:
                names = segment_names(chunk, roles.segment)
                n_outside += int(np.count_nonzero(names == ""))
                named &= names != ""
                rows, found = pd.factorize(names[named])
                segments.add(times[named], np.array([segments.code(each) for each in found], int)[rows])
            log.add(times[named], codes[named], None if values is None else values[named])
            if roles.coordinates:
                places = _first_places(table, chunk, roles, codes) | places
    warn_of_rows_outside(table, n_outside)
    if not log.size:
        raise InputError(f"No row of {table.name} has both a time and a name. Check 'time' and 'series'.")
    if n_nameless:
        warn(f"{table.name}: {n_nameless:,} rows name no series and were left out.")
    log.zone = roles.time.zone() if log.zone else None
    log.unit = roles.time.unit
    _warn_of_lookalikes(log)
    reading.remark(roles.time.describe())
    if roles.series:
        mark = " and " if reading.options.undirected else namer.mark
        reading.remark("series from " + mark.join(repr(table.names[place]) for place in roles.series))
    if roles.values:
        reading.remark(f"values from {name_some(table.names[place] for place in roles.values)}")
    by_name = {name: places[code] for name, code in log.labels.items() if code in places}
    return LongTable(log, segments, pd.DataFrame.from_dict(by_name, "index", columns=list(roles.coordinates)))


class _Namer:
    """Gives each row's series a code in the log. Each spelling is tidied only once."""

    def __init__(self, table: Table, roles: Roles, reading: Reading, log: EventLog, name: str) -> None:
        self.table, self.roles, self.log, self.name = table, roles, log, name
        self.undirected = reading.options.undirected
        self.mark = PART_MARK if reading.options.series is None else PAIR_MARK
        self._spellings: dict[str, dict[str, int]] = {}

    def series_of(self, chunk: Chunk) -> Iterator[tuple[Array, int | None]]:
        """Codes (rows,) and a column of values, for each series that a row speaks of.

        A code is -1 where the row has no name, and -2 where it has been counted for that name already.
        """
        series, values = self.roles.series, self.roles.values
        for value in values or (None,):
            ending = str(self.table.names[value]) if value is not None and len(values) > 1 else ""
            earlier: list[Array] = []
            for places in [[place] for place in series] if self.undirected else [series]:
                codes = self._codes(chunk, places, ending)
                for other in earlier:
                    codes = np.where(codes == other, -2, codes)
                earlier.append(codes)
                yield codes, value

    def _codes(self, chunk: Chunk, places: list[int], ending: str) -> Array:
        if not places:
            return np.full(len(chunk), self.log.code(ending or self.name))
        columns = [pc.fill_null(pc.cast(chunk.columns[place], pa.string()), "") for place in places]
        coded = pc.dictionary_encode(
            pc.binary_join_element_wise(*columns, "\0") if places[1:] else columns[0]
        )
        found = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
        spellings = self._spellings.setdefault(ending, {})
        for spelling in filterfalse(spellings.__contains__, found):
            parts = [label(part) for part in spelling.split("\0", len(places) - 1)]
            # A country without provinces leaves that cell empty, but a message needs both of its ends.
            is_named = any(parts) if self.roles.values else all(parts)
            name = PART_MARK.join(filter(None, [self.mark.join(filter(None, parts)), ending]))
            spellings[spelling] = self.log.code(name) if is_named else -1
        return np.fromiter(map(spellings.__getitem__, found), np.int32)[coded.indices.to_numpy()]


def _first_places(table: Table, chunk: Chunk, roles: Roles, codes: Array) -> dict[int, list[float]]:
    """The coordinates in the first row of each series."""
    found, rows = np.unique(codes, return_index=True)
    axes = [Evidence(table, chunk, place, "number").numbers[rows] for place in roles.coordinates.values()]
    return dict(zip(found.tolist(), np.column_stack(axes).tolist(), strict=True))


def _warn_of_lookalikes(log: EventLog) -> None:
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(pa.array(list(log.labels)), "NFKC")), ".")
    if len(pc.unique(plain)) < len(plain):
        alike = compress(log.labels, plain.to_pandas().duplicated(keep=False))
        warn(
            f"{log.name}: some names differ only in case or punctuation, and count as different series: "
            f"{name_some(sorted(alike, key=str.lower), 4)}."
        )
