"""One date as people write it. Whole columns go through `dates`, which asks here once for each spelling."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array

# In the syntax that both Python and RE2 accept. The last group is the year of `Wed Oct 10 20:19:24 2018`.
STAMP = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[t ,:_]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>(?:utc|gmt)?[+-]\d\d(?::?\d\d)?|z|[a-z]{2,5})?(?P<year> \d{4})?)?$"
)
# 2023060900:10 and 20230609T0010, and how to write them so that `STAMP` parts the date from the hour.
JOINED_STAMP = (r"^(\d{8})(?:(\d\d):|[T _](\d\d))(\d\d)$", r"\1 \2\3:\4")
WEEK_WORD = "w|wk|week|kw|cw|ew|woche"

_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)
}
_NOISE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b")
_YEAR_FIRST = re.compile(
    r"(\d{4})(?:(?:[-/. 年]|[- ]?m)\s?(\d\d?)(?:[-/. 月]\s?(\d\d?)[日.]?)?月?|(\d\d)(\d\d))"
)
YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})")
_DAY_OF_YEAR = re.compile(r"((?:19|20)\d\d)-([0-3]\d\d)")
_WEEKS = [
    re.compile(spelling.replace("WORD", rf"(?P<word>{WEEK_WORD})[-. ]*"))
    for spelling in (
        r"(?P<year>\d{4})[-/_, ]*WORD(?P<week>\d\d?)",
        r"(?P<year>\d{4})-?(?P<word>w)(?P<week>\d\d)-?(?P<day>[1-7])",
        r"WORD(?P<week>\d\d?)[-/_,. ]+(?P<year>\d{4})",
        r"(?P<year>(?:19|20)\d\d)[-/_ ](?P<week>\d\d?)",
        r"(?P<week>\d\d?)[-/](?P<year>(?:19|20)\d\d)",
    )
]
_USUAL_PIVOT = 69


class Century(NamedTuple):
    """Two-digit years from `pivot` on are in the 1900s, and lower ones in the 2000s."""

    pivot: int = _USUAL_PIVOT

    @classmethod
    def of(cls, years: Array) -> "Century":
        """1969 to 2068, unless that would put the start of one record a century after its end."""
        years = np.unique(years)
        early, late = years[years < _USUAL_PIVOT], years[years >= _USUAL_PIVOT]
        if not len(early) or not len(late):
            return cls()
        gaps = np.diff(early, prepend=late[-1] - 100)
        return cls(int(early[np.argmax(gaps)])) if gaps.max() > late[0] - early[-1] else cls()

    def full(self, years: Array) -> Array:
        return years + np.where(years >= self.pivot, 1900, 2000)

    def describe(self, years: Array) -> str:
        """What these two-digit years were taken for, with a warning if that is in the future."""
        first, last = int(self.full(years).min()), int(self.full(years).max())
        if first > datetime.date.today().year + 1:
            warn(f"Two-digit years were read as {first} and later. For the 1900s, write all four digits.")
        return f"two-digit years as {first}" + f" to {last}" * (last > first)


class NumberedWeek(NamedTuple):
    """Without a `word` such as W or KW, the number may as well be a month."""

    year: int
    week: int
    day: int
    word: str

    @property
    def may_be_two_years(self) -> bool:
        """As in the season 2019-20."""
        return not self.word and self.week == (self.year + 1) % 100


def parse_week(text: str) -> NumberedWeek | None:
    """The parts of 2021-W05, 2021w5, KW 5/2021, 2021-05 and the like."""
    for spelling in _WEEKS:
        if found := spelling.fullmatch(text.strip().lower()):
            parts = {"day": "1", "word": ""} | found.groupdict()
            return NumberedWeek(int(parts["year"]), int(parts["week"]), int(parts["day"]), parts["word"])
    return None


def parse_date(text: str, dayfirst: bool, pivot: int = _USUAL_PIVOT) -> datetime.date | None:
    """The day, or the first day of the period, that `text` names; None if it names none.

    Weeks are ISO weeks here, and `pivot` is that of `Century`.
    """
    text = _NOISE.sub("", text.lower()).strip(" ,")
    try:
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = (*filter(None, found.groups()), "1")[:3]
        elif found := YEAR_LAST.fullmatch(text):
            day, month = (found[1], found[3]) if dayfirst else (found[3], found[1])
            year = found[4]
        elif found := _MONTH_AND_YEAR.fullmatch(text):
            year, month, day = found[2], found[1], "1"
        elif found := _QUARTER.fullmatch(text):
            year, month, day = found[1] or found[4], str(3 * int(found[2] or found[3]) - 2), "1"
        elif found := _DAY_OF_YEAR.fullmatch(text):
            date = datetime.date(int(found[1]), 1, 1) + datetime.timedelta(int(found[2]) - 1)
            return date if date.year == int(found[1]) else None
        elif (week := parse_week(text)) and week.word:
            return datetime.date.fromisocalendar(week.year, week.week, week.day)
        else:
            year, month, day = _with_named_month(text)
        century = 0 if len(year) > 2 else 1900 if int(year) >= pivot else 2000
        return datetime.date(century + int(year), int(month), int(day))
    except (ValueError, OverflowError):
        return None


def short_year(text: str) -> int | None:
    """The year of a date, if it is written with two digits."""
    dates = [parse_date(text, True, pivot) or parse_date(text, False, pivot) for pivot in (100, 0)]
    return dates[0].year % 100 if dates[0] and dates[0] != dates[1] else None


def _with_named_month(text: str) -> tuple[str, str, str]:
    (word,) = re.findall(r"[^\d\s,./'-]+", text)
    numbers = re.findall(r"\d+", text)
    if word not in MONTHS or len(numbers) not in (1, 2) or max(map(len, numbers)) not in (2, 4):
        raise ValueError(text)
    if len(numbers) == 1:
        return numbers[0], str(MONTHS[word]), "1"
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return year, str(MONTHS[word]), day


def looks_like_time(text: str) -> bool:
    """Whether `text` is a date, a time of day or both."""
    text = re.sub(*JOINED_STAMP, text.upper()) if text[:8].isdigit() else text
    found = re.match(STAMP, text) if len(text) < 64 and re.search(r"\d", text) else None
    if found is None or not found["date"]:
        return found is not None
    date = found["date"] + (found["year"] or "")
    if parse_date(date, True) or parse_date(date, False):
        return True
    week = parse_week(date)
    return week is not None and 1 <= week.week <= 53 and not week.may_be_two_years
