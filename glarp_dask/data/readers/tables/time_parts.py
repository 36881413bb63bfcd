"""Times that are spread over several columns: year, month and day, a year and a week, a date and an hour."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from glarp_dask._core.types import Array
from glarp_dask.data.names import folded
from glarp_dask.data.readers.tables.table import Chunk, Table
from glarp_dask.data.time.calendar_text import MONTHS, WEEK_WORD, Century
from glarp_dask.data.time.date_numbers import PARTS, from_parts, time_of_day
from glarp_dask.data.time.dates import each_spelling
from glarp_dask.data.time.weeks import Weeks

# Names without accents, spaces and punctuation.
_NUMBERING = "(mmwr|cdc|iso|epi|epidemiological|calendar|kalender|melde|report(ing)?)?"
_DAY_OF_YEAR = "doy|[jy]day|julian(day)?|day(of)?(the)?year|yearday|ddd"
_CLOCK = "hhmm(ss)?|hrmn|hourmin(ute)?"
_PART_NAMES = {
    "year": _NUMBERING + "(year|yr|jahr)|yy|yyyy|annee|ano|anio|anno|jaar",
    "month": "month(no|num|number|ofyear)?|mo?nth|mth|mon?|mm|mn|monat|mois|mese?|maand",
    "quarter": "quarter|qtr|quartal|trimestre",
    "week": _NUMBERING + "(week|wk|woche)(no|nr|num|number|ofyear)?|kw|ww|woy|semaine|semana|settimana",
    "dekad": "dekade?",
    "pentad": "pentade?",
    "day": f"day(ofmonth)?|dy|dd|tag|jour|dia|giorno|dag|{_DAY_OF_YEAR}",
    "hour": f"hour(ending|ofday)?|hr|hh|stunde|heure|hora|uur|{_CLOCK}",
    "minute": "minute|minuto|min",
    "second": "second|sec|ss|sekunde",
}
_MARKED = {"month": r"m", "quarter": r"q|qtr|quarter", "week": WEEK_WORD}
# Whole dates take English names only, since "set 12" and "gen 20" would otherwise be dates.
_FOREIGN_MONTHS = {
    spelling: number
    for names in (
        "januar februar marz april mai juni juli august september oktober november dezember",
        "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
        "januari februari maart april mei juni juli augustus september oktober november december",
    )
    for number, name in enumerate(names.split(), 1)
    for spelling in (name, name[: 4 if name.startswith("jui") else 3])
}
# Means over three months, such as DJF, are dated by the middle one.
_SEASONS = {"djfmamjjasondj"[month - 1 : month + 2]: month for month in range(1, 13)}
_NUMBER = re.compile(r"([^\W\d]*)[ ._-]*(\d+)\.?")


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", folded(name)))


def part_named(name: object, before: object = None) -> str | None:
    """The part of a time that a column holds, by its name and that of the column `before` it.

    After an hour `mm` and `mn` are minutes, and after anything else `min` is a minimum.
    """
    plain = _plain(name)
    if before is not None and plain in ("mm", "mn", "mi", "min"):
        if part_named(before) == "hour":
            return "minute"
        if plain == "min":
            return None
    if str(name).strip() == "kW":  # kilowatts
        return None
    return next((part for part, names in _PART_NAMES.items() if re.fullmatch(names, plain)), None)


def part_spelt(cells: Sequence[object]) -> str | None:
    """The part of a time that cells such as M01, Jan, Q1 or KW 5 are, whatever their column is called."""
    parts = {_marked_number(str(cell))[0] for cell in cells}
    return parts.pop() if len(parts) == 1 else None


def month_named(name: str) -> int | None:
    """The number of a month, from its name in English or another language of western Europe."""
    return MONTHS.get(plain := _plain(name)) or _FOREIGN_MONTHS.get(plain)


def _marked_number(cell: str) -> tuple[str | None, float]:
    text = folded(cell)
    if month := month_named(text):
        return "month", month
    if text in _SEASONS:
        return "month", _SEASONS[text]
    if not (found := _NUMBER.fullmatch(text)):
        return None, np.nan
    part = next((part for part, mark in _MARKED.items() if re.fullmatch(mark, found[1])), None)
    return part, float(found[2]) if part or not found[1] else np.nan


def _part_of_year(numbers: Array) -> str:
    """What numbers beside a year count, by how far they go before they start again."""
    most, n_restarts = np.nan_to_num(numbers).max(initial=0), np.count_nonzero(np.diff(numbers) < 0)
    return "day" if most > 53 else "week" if most > 12 else "quarter" if most == 4 and n_restarts else "month"


def part_numbers(table: Table, chunk: Chunk, place: int) -> Array:
    """A column of numbers, which may be spelt like Jan, M01, Q1 or KW 5. NaN for any other cell."""
    column = chunk.columns[place]
    if table.kind(place) == "text":
        return each_spelling(column.fill_null(""), lambda cell: _marked_number(cell)[1]).astype(float)
    return table.numbers(column)[0]


def _clock_seconds(cell: str) -> float:
    found = re.fullmatch(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*", cell)
    return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3] or 0) if found else np.nan


class Parts:
    """Which column is which part, and what only the whole table shows: centuries, the numbering of weeks.

    With `dated`, the first column holds whole dates or months, and the others refine them.
    """

    def __init__(
        self, table: Table, places: list[int], chunks: Callable[[], Iterable[Chunk]], *, dated: bool
    ) -> None:
        self.table, self._chunks = table, chunks
        self.places = self._assigned(places[1:] if dated else places, dated)
        self.remarks: list[str] = []
        self._century = self._find_century()
        self._weeks = self._find_weeks()
        self._clock_digits = self._find_clock_digits()
        self._pentads_of_months = self._find_pentads()

    def __call__(self, chunk: Chunk, dates: pd.DatetimeIndex | None = None) -> pd.DatetimeIndex:
        """NaT where the parts make no time."""
        parts = {part: self._numbers(chunk, part) for part in self.places}
        if self._clock_digits:
            clock = parts["hour"] * 10 ** (6 - self._clock_digits)
            parts |= {"hour": clock // 10_000, "minute": clock // 100 % 100, "second": clock % 100}
        if dates is not None:
            if "day" not in parts:
                return dates + time_of_day(parts)
            parts |= {"year": dates.year.to_numpy(float), "month": dates.month.to_numpy(float)}
        parts["year"] = self._full_years(parts["year"])
        if self._pentads_of_months:
            parts["month"] = (parts["pentad"] - 1) // 6 + 1
        return from_parts(parts, self._weeks)

    def _assigned(self, places: list[int], dated: bool) -> dict[str, int]:
        table = self.table
        names = [table.names[place] for place in places]
        named: list[str | None] = []
        for place, name, before in zip(places, names, [None, *names], strict=False):
            spelt = part_spelt(table.sample(place)) if table.kind(place) == "text" else None
            named.append("hour" if table.kind(place) == "date" else spelt or part_named(name, before))
        if not dated and named[0] is None and "year" not in named:
            named[0] = "year"
        if not dated and "year" not in named:
            named = [None] * len(places)
        if named == ["year", None]:
            named[1] = _part_of_year(part_numbers(table, table.first, places[1]))
        # A column whose name says nothing holds the next finer part.
        for number, part in enumerate(named):
            last = named[number - 1] if number else "day" if dated else None
            if part is None:
                finer = PARTS[PARTS.index(last) + 1 :] if last in PARTS else PARTS[2:] if last else PARTS
                named[number] = next((each for each in finer if each not in named), "")
        found = {part: place for part, place in reversed(list(zip(named, places, strict=True))) if part}
        if "day" in found and re.fullmatch(_DAY_OF_YEAR, _plain(table.names[found["day"]])):
            needless = ["month", "quarter", "week", "dekad", "pentad"]
        elif "day" in found and "month" in found:
            needless = ["week", "dekad", "pentad"]
        else:
            needless = ["month", "quarter"] if "week" in found else []
        return {part: place for part, place in found.items() if part not in needless}

    def _numbers(self, chunk: Chunk, part: str) -> Array:
        place = self.places[part]
        if self.table.kind(place) != "date":
            return part_numbers(self.table, chunk, place)
        seconds = each_spelling(chunk.columns[place].cast(pa.string()).fill_null(""), _clock_seconds)
        return seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60

    def _distinct(self, *parts: str) -> Array:
        """(part, row): the combinations of these parts in the whole table."""
        frames = (pd.DataFrame({p: self._numbers(chunk, p) for p in parts}) for chunk in self._chunks())
        return np.asarray(pd.concat(frame.drop_duplicates() for frame in frames).dropna(), float).T

    def _full_years(self, years: Array) -> Array:
        return years if self._century is None else self._century.full(years)

    def _find_century(self) -> Century | None:
        if "year" not in self.places or (self._numbers(self.table.first, "year") > 99).any():
            return None
        (years,), place = self._distinct("year"), self.places["year"]
        if not len(years) or years.max() > 99 or years.min() < 0:
            return None
        is_short = _plain(self.table.names[place]) == "yy" or any(
            str(cell).strip().startswith("0") for cell in self.table.sample(place)
        )
        if years.min() == 1 and years.max() < 69 and not is_short:  # as in the output of a simulation
            self.remarks.append("years counted from 1")
            return None
        century = Century.of(years)
        self.remarks.append(century.describe(years))
        return century

    def _find_weeks(self) -> Weeks | None:
        if "week" not in self.places or "year" not in self.places:
            return None
        year, week = self._distinct("year", "week")
        words = [self.table.names[self.places[part]] for part in ("year", "week")]
        name = folded(" ".join(map(str, words + self.table.sample(self.places["week"], 1))))
        weeks = Weeks.of(self._full_years(year), week, name, self.table.options.weeks)
        self.remarks.append(weeks.describe())
        return weeks

    def _find_clock_digits(self) -> int:
        """4 if the hours are written like 0930, 6 if like 093000, and 0 if they are plain hours."""
        if "hour" not in self.places or "minute" in self.places:
            return 0
        place = self.places["hour"]
        if self.table.kind(place) == "date":
            return 6
        name = _plain(self.table.names[place])
        is_named_hour = part_named(name) == "hour" and not re.fullmatch(_CLOCK, name)
        hours = self._numbers(self.table.first, "hour") if is_named_hour else self._distinct("hour")
        latest = np.nan_to_num(hours).max(initial=0)
        if latest < 100 and not re.fullmatch(_CLOCK, name):
            self.remarks += ["hour 24 is the midnight that ends a day"] * int(latest == 24)
            return 0
        digits = 6 if latest > 2400 or name == "hhmmss" else 4
        self.remarks.append(f"times of day as {'hhmmss'[:digits]}")
        return digits

    def _find_pentads(self) -> bool:
        """Whether a year has 72 pentads, six in each month, instead of 73 of five days."""
        if "pentad" not in self.places or "month" in self.places or "year" not in self.places:
            return False
        year, pentad = self._distinct("year", "pentad")
        of_months = bool(len(year) and pentad.max() == 72 and year[pentad == 72].min() < year.max())
        self.remarks.append(f"{72 if of_months else 73} pentads a year")
        return of_months
