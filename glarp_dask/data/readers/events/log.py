"""A log of (time, series, value) rows that takes bounded memory however long it is."""

import tempfile
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import writing
from glarp_dask._core.types import Array

ROWS_IN_MEMORY = 2**23


class EventChunk(NamedTuple):
    """`times` are microseconds since 1970 (UTC, if the log has a zone) or plain numbers."""

    times: Array
    codes: Array
    values: Array | None


class EventLog:
    """Chunks of rows, 12 or 20 bytes each; those past `ROWS_IN_MEMORY` wait in a temporary file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.labels: dict[str, int] = {}
        self.size = 0
        self.is_dated = self.has_values = False
        self.zone: Any = None
        self.unit: str | None = None
        self.first: Any = np.inf
        self.last: Any = -np.inf
        self._held: list[EventChunk] = []
        self._spill: IO[bytes] | None = None
        self._n_spilled = 0

    def __del__(self) -> None:
        if self._spill is not None:
            self._spill.close()

    def code(self, label: str) -> int:
        return self.labels.setdefault(label, len(self.labels))

    def columns_for(self, labels: list[str]) -> Array:
        """For each code, the place of its series among `labels`, or -1."""
        columns = {label: column for column, label in enumerate(labels)}
        return np.array([columns.get(label, -1) for label in self.labels])

    def add(self, times: pd.Index, codes: Array, values: Array | None = None) -> None:
        if not len(times):
            return
        is_dated = isinstance(times, pd.DatetimeIndex)
        self.zone = getattr(times, "tz", None)
        numbers = times.as_unit("us").asi8 if is_dated else times.to_numpy(float)
        self.is_dated = is_dated
        self._add(EventChunk(numbers, codes.astype(np.int32), values))

    def _add(self, rows: EventChunk) -> None:
        self.has_values = rows.values is not None
        self.first, self.last = min(self.first, rows.times.min()), max(self.last, rows.times.max())
        self.size += len(rows.times)
        if self.size <= ROWS_IN_MEMORY:
            self._held.append(rows)
            return
        with writing(f"a temporary file in {tempfile.gettempdir()}"):
            self._spill = self._spill or tempfile.TemporaryFile()  # noqa: SIM115
            self._spill.seek(0, 2)
            for column in rows[: 2 + self.has_values]:
                np.save(self._spill, np.asarray(column), allow_pickle=False)
        self._n_spilled += 1

    def __iter__(self) -> Iterator[EventChunk]:
        yield from self._held
        if self._spill is not None:
            self._spill.seek(0)
            for _ in range(self._n_spilled):
                times, codes = np.load(self._spill), np.load(self._spill)
                yield EventChunk(times, codes, np.load(self._spill) if self.has_values else None)

    def absorb(self, other: "EventLog") -> None:
        """Add the rows of another log, matching series by name."""
        if (self.is_dated, not self.zone, self.has_values) != (
            other.is_dated,
            not other.zone,
            other.has_values,
        ):
            raise InputError(f"{self.name} and {other.name} differ in their kind of time or of value.")
        codes = np.array([self.code(label) for label in other.labels], np.int32)
        for rows in other:
            self._add(rows._replace(codes=codes[rows.codes]))

    def index(self, times: Any) -> pd.Index:
        """The log's numbers as times."""
        times = np.asarray(times)
        if not self.is_dated:
            is_whole = np.abs(times).max() < 2**53 and not np.any(times % 1)
            return pd.Index(times.astype(np.int64) if is_whole else times)
        dates = pd.DatetimeIndex(times.astype("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone else dates

    def totals(self) -> Array:
        """Events of each series, or the sum of its absolute values."""
        totals = np.zeros(len(self.labels))
        for rows in self:
            weights = None if rows.values is None else np.nan_to_num(np.abs(rows.values), posinf=0)
            totals += np.bincount(rows.codes, weights, len(totals))
        return totals

    def count(self, wanted: Array) -> int:
        """The rows of the `wanted` series, less any whose value is missing."""
        if wanted.all() and not self.has_values:
            return self.size
        return sum(
            int(np.count_nonzero(wanted[rows.codes] & (rows.values is None or np.isfinite(rows.values))))
            for rows in self
        )

    def by_series(self, wanted: Array, most: float = np.inf) -> tuple[Array, Array]:
        """Distinct times and their codes for the `wanted` series, sorted by code and then time.

        Reading stops with the chunk that brings the count past `most`.
        """
        times, codes = [], []
        for rows in self:
            keep = wanted[rows.codes]
            times.append(rows.times[keep])
            codes.append(rows.codes[keep])
            if sum(map(len, times)) > most:
                break
        time, code = np.concatenate(times), np.concatenate(codes)
        order = np.lexsort((time, code))
        time, code = time[order], code[order]
        new = np.r_[True, (np.diff(time) != 0) | (np.diff(code) != 0)][: len(time)]
        return time[new], code[new]
