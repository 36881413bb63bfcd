"""The options of `read`, and the record of what one call has understood so far."""

import zoneinfo
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from glarp_dask._core.options import FILE, Options
from glarp_dask.data.readers.image_options import ImageOptions

Column = str | int
Aggregate = Literal["count", "sum", "mean", "max", "min"]


class PeakOptions(Options):
    """The part of `ReadOptions` that concerns extremes."""

    threshold: Annotated[float, Field(allow_inf_nan=False)] | str | None = Field(
        None,
        description="Keep only the peaks above this: a value such as 25, or each series' own quantile, such "
        "as q0.95 or 95%.",
    )
    decluster: int = Field(
        1,
        ge=0,
        description="A cluster of values above the threshold ends after this many steps that are not, and "
        "only its peak is kept. 0 keeps every such value.",
    )

    @field_validator("threshold", mode="before")
    @classmethod
    def _number_or_quantile(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        text = given.strip().lower()
        try:
            if not text.startswith("q") and not text.endswith("%"):
                return float(text)
            level = float(text[1:]) if text.startswith("q") else float(text[:-1]) / 100
        except ValueError:
            level = 0.0
        if not 0 < level < 1:
            raise ValueError("should be a number, or a quantile between 0 and 1 such as q0.95 or 95%")
        return f"q{level:.12g}"


class TableOptions(PeakOptions, ImageOptions):
    """How the cells of a table are spelt. Each is found from the file unless given."""

    header: bool | None = Field(None, description="Whether the first row of a table names its columns.")
    skip_rows: int = Field(0, ge=0, description="Lines to skip above a table, if its titles are not found.")
    separator: str | None = Field(None, description="What separates cells: a character, 'tab' or 'space'.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, description="The text encoding, such as cp1250 or shift_jis.")
    sheet: str | None = Field(
        None, description="The sheet of an Excel workbook; by default the first with data."
    )
    missing: list[str | float] | str | float | None = Field(
        None, description="Further spellings of a missing value, such as -9999."
    )
    dayfirst: bool | None = Field(None, description="Whether 01/02/2020 is the first of February.")
    weeks: Literal["iso", "cdc"] | None = Field(
        None,
        description="How weeks are numbered: iso weeks start on Monday, and cdc (MMWR) weeks on Sunday.",
    )
    timezone: str | None = Field(
        None, description="The zone of the clock, such as Europe/London. Times with an offset are converted."
    )

    @field_validator("separator")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        text = {"tab": "\t", "\\t": "\t", "space": " "}.get(text or "", text)
        if text is not None and (len(text) != 1 or text in '"\r\n\0' or not text.isascii()):
            raise ValueError("should be one character, 'tab' or 'space'")
        return text

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError("should name a text encoding, such as utf-8 or cp1252") from None
        return name

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and zoneinfo.ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError("should name a time zone, such as Europe/London or UTC") from None


class ReadOptions(TableOptions):
    """What `read` takes. Columns of a table without a header are numbered from 0."""

    time: list[Column] | Column | None = Field(
        None, description="The time column, or several that together give the time (year, month, day)."
    )
    series: list[Column] | Column | None = Field(
        None, description="The column naming the series in a long table or event log; several make pairs."
    )
    undirected: bool = Field(
        False, description="Count each row of a log for every one of its 'series' columns, as for contacts."
    )
    value: list[Column] | Column | None = Field(
        None, description="The column or columns of a table, or the variable of an array file, to read."
    )
    absent: Literal["missing", "zero"] = Field(
        "missing", description="What it means that a long table has no row for a series at some time."
    )
    segment: Column | None = Field(
        None,
        description="The column that names each row's trial or run, in which times may start again. For NWB, "
        "a table of intervals, such as trials.",
    )
    every: str | float | None = Field(
        None,
        description="The width of bins or calendar blocks: 10min, 1h, D, W, month, year, or a number. "
        "auto makes the bins of an event log as fine as the delays between its series call for.",
    )
    agg: Aggregate | None = Field(
        None,
        description="How a bin combines its rows. By default events are counted, counts are summed and "
        "other values are averaged.",
    )
    min_coverage: float | None = Field(
        None,
        ge=0,
        le=1,
        description="The share of its steps that a block needs, or it is missing. By default 1 for sums "
        "and 0.8 otherwise.",
    )
    cumulative: bool = Field(
        False, description="The values are running totals: read the amount that each step adds."
    )
    top: int | None = Field(None, ge=1, description="Keep this many series, those with the largest totals.")
    drop: list[Column] | Column | None = Field(
        None,
        description="Columns or series to leave out. A part of a name, such as 00+, drops all that have it.",
    )
    transpose: bool | None = Field(None, description="Whether the rows of the file are series, not times.")
    stack: Literal["segments", "series"] | None = Field(
        None, description="Whether several files are runs of the same series, or different series."
    )
    coords: Annotated[Path | None, FILE] = Field(
        None, description="A station table with lon and lat, or x and y."
    )
    invert_mask: bool = Field(False, description="A table's mask marks the series to drop, as for land.")
    drop_duplicates: bool = Field(
        False, description="In an event log, drop accounts that act at the same moments as a busier one."
    )
    drop_robots: bool = Field(False, description="In an event log, drop accounts that act like clockwork.")


def listed(option: Any) -> list[Any]:
    """An option that takes one value or several, as a list."""
    return [] if option is None else list(option) if isinstance(option, list | tuple) else [option]


@dataclass
class Reading:
    """One call of `read`: its options, and the readers' remarks on what they understood."""

    options: ReadOptions = field(default_factory=ReadOptions)
    remarks: list[str] = field(default_factory=list)
    steps: list[str] = field(default_factory=list)
    """What was done to the data, in order and in whole sentences, for the methods of a report."""
    asides: list[str] = field(default_factory=list)
    """The remarks that no sentence of `steps` covers."""
    dropped: set[Column] = field(default_factory=set)
    columns: list[list[str]] = field(default_factory=list)
    """The name and role of each column of the first table."""
    keeps_bookkeeping: bool = False
    """Whether flags, codes and parts of dates are read as series, as outside inputs need."""
    binned: bool = False
    by_delays: bool = False
    screened: bool = False

    def remark(self, text: str, *sentences: str) -> None:
        """Add a phrase to the line that says what was understood, and its `sentences` to the `steps`."""
        if text not in self.remarks:
            self.remarks.append(text)
            self.asides += [] if sentences else [text]
        self.did(*sentences)

    def did(self, *sentences: str) -> None:
        self.steps += [sentence for sentence in sentences if sentence not in self.steps]
