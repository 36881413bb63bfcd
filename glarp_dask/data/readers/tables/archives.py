"""Text formats that are no plain tables, read by their specifications as long tables.

They are the .tsf files of the Monash forecasting archive and the .dly files of GHCN-Daily.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd
import pyarrow as pa

from glarp_dask._core.errors import InputError, warn
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.time.date_numbers import from_parts

Blocks = Callable[[], Iterator[str]]

_DLY_LINE = re.compile(r"[A-Z]{2}\w[\w-]{8}\d{6}[A-Z][\w*#]{3}([-\d ]{5}.{3}){30}[-\d ]{5}.{0,3} *")
_DLY_MISSING = "-9999"
_TSF_MONTHS = {"yearly": 12, "quarterly": 3, "monthly": 1}
_TSF_STEPS = {"weekly": "7D", "daily": "1D", "hourly": "1h", "half_hourly": "30min", "minutely": "1min"}


def archive_table(path: str, start: str, blocks: Blocks, options: TableOptions) -> Table | None:
    """The table, if the text that the file starts with is of one of these formats."""
    if _DLY_LINE.fullmatch(start[:400].partition("\n")[0]):
        return _dly(path, blocks, options)
    if re.search(r"^@data\s*$", start[:100_000], re.MULTILINE) and re.search(
        "^@attribute ", start, re.MULTILINE
    ):
        return _tsf(path, start, blocks, options)
    return None


def _numbered(blocks: Blocks) -> Iterator[list[tuple[int, str]]]:
    first = 1
    for block in blocks():
        yield [(first + offset, line) for offset, line in enumerate(block.split("\n")) if line.strip()]
        first += block.count("\n")


def _dly(path: str, blocks: Blocks, options: TableOptions) -> Table:
    """A line is a station, a month and an element, then 31 values of 5 characters with 3 flags each."""
    name = PurePath(path).name

    def chunks() -> Iterator[Chunk]:
        warn(f"{name} keeps the units of GHCN-Daily, such as tenths of a degree and tenths of a millimetre.")
        for lines in filter(None, _numbered(blocks)):
            if wrong := [number for number, line in lines if not _DLY_LINE.fullmatch(line)]:
                raise InputError(
                    f"{name}, line {wrong[0]:,} is not a month of GHCN-Daily. Is the file cut short?"
                )
            text = np.array([line.ljust(269) for _, line in lines], "U269").view("U1").reshape(len(lines), -1)
            station, year, month, element = (
                np.repeat(_joined(text[:, start:stop]), 31)
                for start, stop in ((0, 11), (11, 15), (15, 17), (17, 21))
            )
            days = text[:, 21:].reshape(-1, 8)
            day = np.tile(np.arange(1.0, 32), len(lines))
            dates = from_parts({"year": year.astype(float), "month": month.astype(float), "day": day})
            values, failed = _joined(days[:, :5]), days[:, 6] != " "
            if failed.any():
                warn(f"{name}: values that failed the publisher's quality checks count as missing.")
            columns = [station, dates, element]
            cells = pa.array(values, pa.string(), mask=failed | (values == _DLY_MISSING))
            chunk = Chunk([*map(pa.array, columns), cells], np.repeat([number for number, _ in lines], 31))
            yield chunk.rows(np.asarray(dates.notna()))

    names = ["station", "date", "element", "value"]
    return Table(path, names, chunks, options, " ", fixed={"time": [1], "value": [3]}, names_series=[2])


def _joined(characters: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(characters).view(f"U{characters.shape[1]}").ravel()


def _tsf(path: str, start: str, blocks: Blocks, options: TableOptions) -> Table:
    """A line is a series: its attributes and then its values, with colons between them."""
    name, head = PurePath(path).name, start[: start.index("\n@data")]
    attributes = re.findall(r"^@attribute (\S+) (\S+)", head, re.MULTILINE)
    kinds = [kind for _, kind in attributes]
    frequency = next(iter(re.findall(r"^@frequency (\S+)", head, re.MULTILINE)), "")
    if "string" not in kinds:
        raise InputError(
            f"{name} has no attribute that names its series. Of the formats with @data, .tsf is read."
        )

    def chunks() -> Iterator[Chunk]:
        for lines in _numbered(blocks):
            rows = [(number, line.split(":")) for number, line in lines if not line.startswith(("#", "@"))]
            labels, times, values, numbers = [], [], [], []
            for number, cells in rows:
                if len(cells) != len(kinds) + 1:
                    raise InputError(
                        f"{name}, line {number:,} should have {len(kinds)} attributes and then values, with "
                        "colons between them. Is the file cut short?"
                    )
                own = cells[-1].split(",")
                first = cells[kinds.index("date")] if "date" in kinds and frequency else None
                times.append(_tsf_times(first, frequency, len(own), f"{name}, line {number:,}"))
                labels.append(cells[kinds.index("string")])
                values += own
                numbers.append(number)
            if rows:
                yield _long_chunk(labels, times, values, numbers)

    names = [attributes[kinds.index("string")][0], "time", "value"]
    return Table(path, names, chunks, options, ",", fixed={"series": [0], "time": [1], "value": [2]})


def _long_chunk(labels: list[str], times: Sequence[pd.Index], values: list[str], lines: list[int]) -> Chunk:
    each = np.repeat(np.arange(len(labels)), [len(own) for own in times])
    columns = [pa.array(labels).take(each), pa.array(np.concatenate(times)), pa.array(values, pa.string())]
    return Chunk(columns, np.array(lines)[each])


def _tsf_times(first: str | None, frequency: str, n_steps: int, where: str) -> pd.Index:
    if first is None:
        return pd.RangeIndex(n_steps)
    try:
        day, _, clock = first.partition(" ")
        start = np.datetime64(f"{day}T{clock.replace('-', ':') or '00'}", "s")
        if frequency in _TSF_MONTHS:  # a month is named by its first day, on whichever day its series starts
            months = _TSF_MONTHS[frequency]
            begun = start.astype("M8[M]") - start.astype("M8[M]").astype(int) % months
            return pd.DatetimeIndex((begun + months * np.arange(n_steps)).astype("M8[us]"))
        step = pd.Timedelta(_TSF_STEPS.get(frequency, frequency.replace("_", " "))).to_timedelta64()
        return pd.DatetimeIndex(start + step.astype("m8[us]") * np.arange(n_steps))
    except ValueError:
        raise InputError(
            f"{where}: the start {first!r} with the frequency {frequency!r} gives no times. They should be "
            "like 2010-07-01 00-00-00, and like weekly or 10_minutes."
        ) from None
