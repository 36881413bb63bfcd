"""Columns of times in any of the usual spellings, read a chunk at a time."""

import datetime
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.time.calendar_text import (
    JOINED_STAMP,
    STAMP,
    YEAR_LAST,
    Century,
    parse_date,
    parse_week,
    short_year,
)
from glarp_dask.data.time.date_numbers import from_parts
from glarp_dask.data.time.weeks import System, Weeks, are_weeks

Where = Callable[[int], str]
_EXAMPLES = "Write times like 2021-03-28 14:05, or name another column with 'time'."
# Two-digit years outside this range are given the usual century without a look at the whole column.
_DOUBTFUL_YEARS = range(30, 69)


def try_cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """The cells as `kind`, or None. A few are tried first, because Arrow is slow at every cell that fails."""
    try:
        pc.cast(cells[:100], kind)
        return pc.cast(cells, kind)
    except pa.ArrowInvalid:
        return None


class DateText:
    """Reads one column of dates, remembering across chunks how it is written and its UTC offsets.

    `name` is for messages. `label` is the column's own name in lower case, which may say that it holds weeks.
    """

    def __init__(
        self,
        name: str,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        whole_column: Callable[[], Iterable[pa.Array]] = tuple,
        label: str = "",
        weeks: System | None = None,
    ) -> None:
        self.name, self.dayfirst, self.timezone, self.whole_column = name, dayfirst, timezone, whole_column
        self.offsets: set[int] = set()
        self.label, self.weeks = label, weeks
        self.order = ""
        self._numbering: Weeks | Literal["months", "years"] | None = None
        self._century: Century | None = None
        self._short_years: set[int] = set()

    def describe(self) -> str:
        """What was found or assumed about the spelling."""
        if self._numbering == "years":
            return "pairs of years, dated by the start of the first"
        if isinstance(self._numbering, Weeks):
            return self._numbering.describe()
        years = self._century and self._century.describe(np.array(list(self._short_years)))
        return ", ".join(filter(None, (self.order, years)))

    def __call__(self, cells: pa.Array, where: Where) -> pd.Index:
        """Dates (in UTC if they carry offsets), or seconds if there are only times of day."""
        cells = pc.utf8_trim_whitespace(cells)

        def refuse(wrong: Any, why: str = f"is not a time. {_EXAMPLES}") -> None:
            if np.any(wrong):
                row = int(np.argmax(wrong))
                raise InputError(f"{where(row)}: {str(cells[row].as_py())[:60]!r} {why}")

        if (weeks := self._as_weeks(cells)) is not None:
            refuse(weeks.isna(), "is not a week like those in the other rows. Correct it.")
            return weeks
        if len(cells) and re.match(JOINED_STAMP[0], cells[0].as_py() or ""):
            cells = pc.replace_substring_regex(cells, *JOINED_STAMP)
        for unit in ("us", "ns"):
            if (plain := try_cast(cells, pa.timestamp(unit))) is not None:
                return pd.DatetimeIndex(plain.to_numpy(zero_copy_only=False))
        if (times := self._iso_with_offsets(cells)) is not None:
            return times
        if not pc.all(pc.string_is_ascii(cells)).as_py():
            cells = pc.utf8_normalize(cells, "NFKC")
        parts = pc.extract_regex(cells, STAMP)
        refuse(parts.is_null().to_numpy(zero_copy_only=False))
        hour, minute, second = (_number(parts.field(name)) for name in ("hour", "minute", "second"))
        half = each_spelling(parts.field("half"), lambda text: "?ap".index(text[:1].lower() or "?"))
        dates = _dates(parts)
        only_clock = pc.all(pc.equal(dates, "")).as_py()
        refuse((minute > 59) | (second >= 61) | (hour > np.where(half > 0, 12, 99 if only_clock else 24)))
        seconds = np.where(half > 0, hour % 12 + 12 * (half == 2), hour) * 3600 + minute * 60 + second
        if only_clock:
            return pd.to_timedelta(seconds, "s")
        dayfirst = self._day_comes_first(dates)
        pivot = self._century_of(dates).pivot
        days = each_spelling(
            dates, lambda text: np.datetime64(parse_date(text, dayfirst, pivot) or "NaT", "us")
        )
        refuse(np.isnat(days), f"is not a time{self.order and ' with the ' + self.order}. {_EXAMPLES}")
        wall = days + np.rint(seconds * 1e6).astype("m8[us]")
        offsets = each_spelling(parts.field("zone"), _offset_minutes)
        if np.isnan(offsets).all() or (self.timezone and np.isinf(offsets).any()):
            return pd.DatetimeIndex(wall)
        refuse(
            np.isinf(offsets), "names its zone by an abbreviation. Give 'timezone', such as Europe/London."
        )
        refuse(np.isnan(offsets), "has no UTC offset, though other rows have one. Write them all alike.")
        self.offsets.update(np.unique(offsets).astype(int).tolist())
        return pd.DatetimeIndex(wall - offsets.astype("m8[m]"), tz="UTC")

    def read_all(self, column: Iterable[object]) -> pd.Index:
        """A whole column of text or of date objects at once, in its own zone."""
        cells = pa.array([str(cell) for cell in column], pa.string())
        times = self(cells, lambda row: f"{self.name}, row {row + 1:,}")
        if isinstance(times, pd.TimedeltaIndex):
            return times.total_seconds()
        return times.tz_convert(self.zone()) if times.tz else times

    def _as_weeks(self, cells: pa.Array) -> pd.DatetimeIndex | None:
        """None unless the cells are numbered weeks, or pairs of years such as 2019-20."""
        if not len(cells) or self._numbering == "months" or not parse_week(cells[0].as_py() or ""):
            return None
        self._numbering = self._numbering or self._find_numbering(cells)
        if self._numbering == "months":
            return None
        numbers = each_spelling(cells.fill_null(""), lambda text: (parse_week(text) or [np.nan] * 3)[:3])
        year, week, day = numbers.T
        if isinstance(self._numbering, Weeks):
            return from_parts({"year": year, "week": week, "day": day}, self._numbering)
        return from_parts({"year": year})

    def _find_numbering(self, cells: pa.Array) -> Weeks | Literal["months", "years"]:
        spellings = {
            text for part in (cells, *map(pc.unique, self.whole_column())) for text in part.to_pylist()
        }
        found = [week for text in spellings if text and (week := parse_week(text))]
        year, number = np.array([week[:2] for week in found]).T
        words = {week.word for week in found} - {""}
        if not words and np.ptp(year) and all(week.may_be_two_years for week in found):
            return "years"
        if not words and not are_weeks(year, number, self.label, self.weeks):
            return "months"
        is_iso = any(re.search(r"\d-?W\d\d", text or "") for text in spellings)
        return Weeks.of(year, number, " ".join([self.label, *words]), self.weeks, iso=is_iso)

    def _all_dates(self) -> Iterator[pa.Array]:
        return (_dates(pc.extract_regex(pc.utf8_trim_whitespace(c), STAMP)) for c in self.whole_column())

    def _century_of(self, dates: pa.Array) -> Century:
        earlier, years = set(self._short_years), _short_years(dates)
        self._short_years |= years
        if self._century is None and years.intersection(_DOUBTFUL_YEARS):
            self._short_years.update(*map(_short_years, self._all_dates()))
            self._century = Century.of(np.array(list(self._short_years)))
            if any(self._century.pivot <= year < Century().pivot for year in earlier):
                raise InputError(
                    f"{self.name} has two-digit years of unclear century. Write all four digits."
                )
        return self._century or Century()

    def _iso_with_offsets(self, cells: pa.Array) -> pd.DatetimeIndex | None:
        if (times := try_cast(cells, pa.timestamp("us", "UTC"))) is None:
            return None
        zones = pc.unique(
            pc.replace_substring_regex(pc.unique(pc.utf8_slice_codeunits(cells, -6)), r".*([-+Z])", r"\1")
        )
        self.offsets.update(int(_offset_minutes(zone)) for zone in zones.to_pylist())
        return pd.DatetimeIndex(times.to_numpy(zero_copy_only=False), tz="UTC")

    def zone(self) -> Any:
        """The zone in which to show times that came with offsets."""
        if self.timezone:
            return self.timezone
        if len(self.offsets) > 1:
            warn(
                f"{self.name} has several UTC offsets, so days are UTC days. For local ones give 'timezone'."
            )
        minutes = next(iter(self.offsets)) if len(self.offsets) == 1 else 0
        return datetime.timezone(datetime.timedelta(minutes=minutes))

    def _day_comes_first(self, dates: pa.Array) -> bool:
        doubtful = _year_last(dates)
        if not doubtful:
            return bool(self.dayfirst)
        if len(doubtful[0][4]) == 2 and doubtful[0][2] == "-":
            warn(f"In {self.name}, the last part of {doubtful[0][0]!r} was taken as the year.")
        if self.dayfirst is None:
            self.dayfirst = _telling(doubtful)
        if self.dayfirst is None:
            signs = (_telling(_year_last(part)) for part in self._all_dates())
            self.dayfirst = next((sign for sign in signs if sign is not None), None)
        if self.dayfirst is None and (
            either := [each[0] for each in doubtful if int(each[1]) != int(each[3])]
        ):
            raise InputError(
                f"{self.name} has dates like {either[0]!r} throughout, which could have the day or the month "
                "first. Say which with 'dayfirst' (true or false)."
            )
        self.order = "day first" if self.dayfirst else "month first"
        return bool(self.dayfirst)


def _dates(parts: pa.StructArray) -> pa.Array:
    return pc.binary_join_element_wise(parts.field("date"), parts.field("year"), "")


def _short_years(dates: pa.Array) -> set[int]:
    spellings = pc.unique(dates)
    short = spellings.filter(pc.invert(pc.match_substring_regex(spellings, r"\d{4}")))
    return {year for text in short.to_pylist() if (year := short_year(text)) is not None}


def _year_last(dates: pa.Array) -> list[re.Match[str]]:
    spellings = (text.split(", ")[-1] for text in pc.unique(dates).to_pylist() if text)
    return [found for text in spellings if (found := YEAR_LAST.search(text)) and not text[:4].isdigit()]


def _telling(dates: list[re.Match[str]]) -> bool | None:
    """Whether the day comes first, if any date shows it. Nobody writes the month first with points."""
    for date in dates:
        if max(int(date[1]), int(date[3])) > 12:
            return int(date[1]) > 12
    return True if dates and dates[0][2] == "." else None


def each_spelling(cells: pa.Array, read: Callable[[str], Any]) -> Array:
    """Call `read` once for each distinct cell."""
    coded = pc.dictionary_encode(cells)
    return np.array([read(text) for text in coded.dictionary.to_pylist()])[coded.indices.to_numpy()]


def _number(digits: pa.Array) -> Array:
    text = pc.replace_substring(pc.utf8_lpad(digits, 1, "0"), ",", ".")
    return np.asarray(pc.cast(text, pa.float64()))


def _offset_minutes(zone: str) -> float:
    """NaN for no zone, and infinity for an abbreviation, which may stand for several."""
    if zone.upper() in ("Z", "UTC", "GMT"):
        return 0.0
    if found := re.search(r"([-+])([01]\d|2[0-3]):?([0-5]\d)?$", zone):
        return float(found[1] + "1") * (int(found[2]) * 60 + int(found[3] or 0))
    return np.inf if zone else np.nan


def parse_times(column: Iterable[object], name: str, dayfirst: bool | None = None) -> pd.Index:
    """An index of dates from a column of text or of date objects."""
    return DateText(name, dayfirst).read_all(column)


def localize(wall: pd.DatetimeIndex, zone: str, name: str, series: Array | None = None) -> pd.DatetimeIndex:
    """Give a zone to local clock readings. The order of the rows tells the two passes of a repeated hour."""
    times = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    doubtful = np.asarray(times.isna())
    if not doubtful.any():
        return times
    skipped = wall[doubtful].tz_localize(zone, np.ones(doubtful.sum(), bool), nonexistent="NaT").isna()
    if skipped.any():
        raise InputError(
            f"{name} has the time {wall[doubtful][skipped][0]}, which the clocks of {zone} skipped. If the "
            "file keeps one offset all year, give that as 'timezone' (UTC, or Etc/GMT-1 for UTC+1)."
        )
    rows = pd.DataFrame({"wall": wall, "series": 0 if series is None else series})
    rows = rows[::-1] if wall[0] > wall[-1] else rows
    clear, twice = rows[~doubtful[rows.index]], rows[doubtful[rows.index]]
    runs = [twice["wall"].dt.normalize()] + (
        [] if clear["wall"].is_monotonic_increasing else [twice["series"]]
    )
    went_back = twice["wall"].groupby(runs).diff() < pd.Timedelta(0)
    if not clear.duplicated().any():
        went_back |= twice.duplicated()
    first_pass = np.ones(len(wall), bool)
    first_pass[twice.index] = ~went_back.groupby(runs).cummax().to_numpy(bool)
    if first_pass.all():
        warn(
            f"{name}: {twice['wall'].iloc[0]} came twice in {zone}; such times were taken as the earlier one."
        )
    return wall.tz_localize(zone, ambiguous=first_pass)
