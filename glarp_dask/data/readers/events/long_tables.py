"""Tables with a row for each event or each value, gathered into a compact log."""

from itertools import compress, filterfalse

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.events.log import EventLog
from glarp_dask.data.readers.options import Reading
from glarp_dask.data.readers.segments import segment_names, warn_of_rows_outside
from glarp_dask.data.readers.tables.cells import label
from glarp_dask.data.readers.tables.roles import Roles
from glarp_dask.data.readers.tables.table import Chunk, Table

PAIR = " → "


def read_long(table: Table, roles: Roles, reading: Reading, name: str) -> tuple[EventLog, EventLog]:
    """The rows, and if there is a column of segments, the same rows with their segments as codes.

    `name` labels the one series of a table that has no column of names.
    """
    assert roles.time is not None
    log, segments = EventLog(table.name), EventLog(table.name)
    spellings: dict[str, int] = {}
    n_nameless = n_outside = 0
    for chunk in table.chunks():
        chunk = roles.time.timed(chunk)
        if not len(chunk):
            continue
        codes = (
            _codes(chunk, roles.series, log, spellings)
            if roles.series
            else np.full(len(chunk), log.code(name))
        )
        times = roles.time.placed(roles.time.as_written(chunk), codes)
        values = None if roles.value is None else table.column_of_numbers(chunk, roles.value)
        named = codes >= 0
        n_nameless += int(np.count_nonzero(~named))
        if roles.segment is not None:
            names = segment_names(chunk, roles.segment)
            n_outside += int(np.count_nonzero(names == ""))
            named &= names != ""
            places, found = pd.factorize(names[named])
            segments.add(times[named], np.array([segments.code(each) for each in found], int)[places])
        log.add(times[named], codes[named], None if values is None else values[named])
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
        reading.remark("series from " + PAIR.join(repr(table.names[place]) for place in roles.series))
    if roles.value is not None:
        reading.remark(f"values from {table.names[roles.value]!r}")
    return log, segments


def _codes(chunk: Chunk, places: list[int], log: EventLog, spellings: dict[str, int]) -> Array:
    """Each row's series as a number, or -1 if it has no name. Each spelling is tidied only once."""
    columns = [pc.fill_null(pc.cast(chunk.columns[place], pa.string()), "") for place in places]
    coded = pc.dictionary_encode(pc.binary_join_element_wise(*columns, "\0") if places[1:] else columns[0])
    found = coded.dictionary.to_numpy(zero_copy_only=False).tolist()
    for spelling in filterfalse(spellings.__contains__, found):
        parts = [label(part) for part in spelling.split("\0", len(places) - 1)]
        spellings[spelling] = log.code(PAIR.join(parts)) if all(parts) else -1
    return np.fromiter(map(spellings.__getitem__, found), np.int32)[coded.indices.to_numpy()]


def _warn_of_lookalikes(log: EventLog) -> None:
    plain = pc.utf8_rtrim(pc.utf8_lower(pc.utf8_normalize(pa.array(list(log.labels)), "NFKC")), ".")
    if len(pc.unique(plain)) < len(plain):
        alike = compress(log.labels, plain.to_pandas().duplicated(keep=False))
        warn(
            f"{log.name}: some names differ only in case or punctuation, and count as different series: "
            f"{name_some(sorted(alike, key=str.lower), 4)}."
        )
