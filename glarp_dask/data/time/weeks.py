"""Numbered weeks. ISO weeks start on Monday and CDC (MMWR) weeks on Sunday; week 1 holds 4 January."""

import re
from typing import Literal, NamedTuple

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array

System = Literal["iso", "cdc"]

WEEK_NAME = re.compile(r"week|woche|semaine|semana|mmwr|yyyyww|(^|[^a-z])(epi|iso)?(wk|kw|ww)([^a-z]|$)")
_FIRST_DAY: dict[System, str] = {"iso": "Monday", "cdc": "Sunday"}
_NAMED: dict[System, str] = {"cdc": r"mmwr|cdc", "iso": r"(^|[^a-z])(iso|kw([^a-z]|$))|woche"}
# In a record with more gaps than this, one more absent week shows nothing.
_MOST_GAPS = 0.05


class NoSuchWeek(InputError):
    """A week 0, or a week 53 in a year of 52."""


def week_starts(year: Array, week: Array | int, system: System) -> Array:
    """The first day of each week. A week past the end of its year runs on into the next."""
    fourth = (np.asarray(year, np.int64) - 1970).astype("M8[Y]").astype("M8[D]") + 3
    first = np.busday_offset(fourth, 0, "backward", weekmask=_FIRST_DAY[system][:3])
    return first + 7 * (np.asarray(week, np.int64) - 1)


def _has_week_53(year: Array, system: System) -> Array:
    return week_starts(year, 53, system) < week_starts(year + 1, 1, system)


class Weeks(NamedTuple):
    """How a column numbers its weeks, and what shows it."""

    system: System
    reason: str

    @classmethod
    def of(cls, year: Array, week: Array, name: str, given: System | None, *, iso: bool = False) -> "Weeks":
        """From all the weeks of a column and its lower-case name. With `iso` they are spelt like 2021-W05."""
        if given:
            return cls(given, "as given")
        valid = (year >= 1) & (year <= 9999) & (week >= 1) & (week <= 53)
        codes = np.unique((year * 100 + week)[valid].astype(np.int64))
        long_years = codes[codes % 100 == 53] // 100
        fitting = [system for system in _FIRST_DAY if _has_week_53(long_years, system).all()]
        if len(fitting) == 1:
            other: System = "cdc" if fitting == ["iso"] else "iso"
            return cls(fitting[0], f"since {long_years[~_has_week_53(long_years, other)][0]} has a week 53")
        for system, pattern in _NAMED.items():
            if re.search(pattern, name):
                return cls(system, "by the name")
        if not iso and (by_absence := _by_absent_week(codes)):
            return by_absence
        if re.search(r"(^|[^a-z])epi", name):
            return cls("cdc", "assumed from the name; otherwise give weeks='iso'")
        return cls("iso", "assumed; otherwise give weeks='cdc'")

    def describe(self) -> str:
        return f"{self.system.upper()} weeks from {_FIRST_DAY[self.system]}, {self.reason}"

    def starts(self, year: Array, week: Array) -> Array:
        """The first day of each week, for whole numbers. A week that its year does not have is refused."""
        wrong = (week == 0) | ((week == 53) & ~_has_week_53(year, self.system))
        if wrong.any():
            row = int(np.argmax(wrong))
            other: System = "cdc" if self.system == "iso" else "iso"
            advice = (
                f"{other.upper()} weeks have it: if the whole table follows those, give weeks={other!r}."
                if self.reason == "as given" and week[row] and _has_week_53(year[row], other)
                else "Neither ISO nor CDC weeks fit the whole table. Correct it, or date the weeks instead."
            )
            raise NoSuchWeek(
                f"The times include week {week[row]} of {year[row]}, which {self.system.upper()} weeks do "
                f"not have. {advice}"
            )
        return week_starts(year, week, self.system)


def _by_absent_week(codes: Array) -> Weeks | None:
    """The system that leaves no hole where the sorted YYYYWW `codes` go from week 52 straight to week 1."""
    year, week = np.divmod(codes, 100)
    short_years = year[:-1][(week[:-1] == 52) & (np.diff(codes) == 49)]
    holes = {system: short_years[_has_week_53(short_years, system)] for system in _FIRST_DAY}
    whole = [system for system in holes if not len(holes[system])]
    if len(whole) != 1:
        return None
    gaps = np.diff(week_starts(year, week, whole[0])).astype(int) > 7
    missed = np.concatenate(list(holes.values()))[0]
    return Weeks(whole[0], f"since {missed} has no week 53") if gaps.mean() <= _MOST_GAPS else None


def are_weeks(year: Array, number: Array, name: str, given: System | None) -> bool:
    """Whether the numbers after the years, as in 201805 or 2018-05, count weeks and not months."""
    if number.max() > 53 or re.search("mon(th|at)|yyyy.?mm", name):
        return False
    if given or WEEK_NAME.search(name):
        return True
    # Tables of months may hold each year's total as month 13.
    if number.max() <= 12 + (np.ptp(year) > 0) or number.min() < 1:
        return False
    places = np.unique(year * 52 + number)
    return bool(len(places) >= 0.2 * np.ptp(places))
