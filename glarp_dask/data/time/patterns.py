"""Steps of unequal length that repeat each week, month or year, and the text that stands for them.

`Mon-Sat`, `Mon-Fri 09:30-16:00/30min; Sat 10:00,12:00`, `month days 1,11,21`, `year days 1-361/8`.
Times here are readings of the local clock, in microseconds since 1970.
"""

import datetime
import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.provenance import in_words

DAY = 86_400 * 10**6
DAYS_A_YEAR = 365.2425
LAST_DAY = 31
"""As a day of the month, it stands for the last of each."""

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_SHORT_WEEKDAYS = [name[:3] for name in _WEEKDAYS]
_FIRST_MONDAY = -3 * DAY
_FIRST_OF_MARCH = 60  # in a common year
_MOST_LISTED = 6


class Pattern(ABC):
    """A calendar with `size` times in each cycle. They are numbered from the start of 1970."""

    has_hours = False
    """Without hours the pattern names days, and the data keep their own time of day."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def cycle_days(self) -> float: ...

    @property
    @abstractmethod
    def step(self) -> str:
        """The text for `attrs["step"]`, from which `pattern_of` makes the pattern again."""

    @abstractmethod
    def describe(self) -> str:
        """Words that can follow "steps of"."""

    @abstractmethod
    def at(self, numbers: Array) -> Array:
        """The times with these numbers."""

    def numbers(self, times: Array) -> Array:
        """The number of the latest of the pattern's times that is not after each of `times`."""
        first, last = (int(time / DAY // self.cycle_days) for time in (times.min(), times.max()))
        numbers = np.arange((first - 2) * self.size, (last + 2) * self.size)
        return numbers[np.searchsorted(self.at(numbers), times, "right") - 1]

    def holds(self, times: Array) -> Array:
        """Whether each time is one of the pattern's."""
        return self.at(self.numbers(times)) == (times if self.has_hours else times - times % DAY)

    @property
    def gaps(self) -> Array:
        """The time from each step of one cycle to the next step."""
        return np.diff(self.at(np.arange(self.size + 1)))

    @property
    def width(self) -> int:
        """The time that one step stands for. Parts of a month or year leave nothing between them."""
        return int(self.gaps.max())


@dataclass(frozen=True)
class Weekly(Pattern):
    """`hours` holds the seconds after midnight for each day from Monday; a closed day has none."""

    hours: tuple[tuple[int, ...], ...]
    cycle_days = 7

    @classmethod
    def on(cls, weekdays: Iterable[int], hours: Iterable[int] = (0,)) -> "Weekly":
        weekdays, hours = set(weekdays), tuple(map(int, hours))
        return cls(tuple(hours if day in weekdays else () for day in range(7)))

    @functools.cached_property
    def _offsets(self) -> Array:
        return np.array([day * DAY + second * 10**6 for day in range(7) for second in self.hours[day]])

    @functools.cached_property
    def times_of_day(self) -> Array:
        """The times after midnight that occur on any day."""
        return np.unique(self._offsets % DAY)

    @property
    def has_hours(self) -> bool:  # type: ignore[override]
        return bool(self.times_of_day.any())

    @property
    def size(self) -> int:
        return len(self._offsets)

    @property
    def n_open_days(self) -> int:
        return sum(map(bool, self.hours))

    @property
    def width(self) -> int:
        return int(self.gaps.min())

    def at(self, numbers: Array) -> Array:
        week, place = np.divmod(numbers, self.size)
        return _FIRST_MONDAY + week * 7 * DAY + self._offsets[place]

    def numbers(self, times: Array) -> Array:
        week, offset = np.divmod(times - _FIRST_MONDAY, 7 * DAY)
        return week * self.size + np.searchsorted(self._offsets, offset, "right") - 1

    def _groups(self) -> list[tuple[list[range], list[range]]]:
        """The days that have the same hours, and those hours, both as runs."""
        # Starting after a closed day keeps Sunday to Thursday together.
        start = next((day for day in range(7) if self.hours[day] and not self.hours[day - 1]), 0)
        start = start if self.n_open_days > 3 else 0
        groups: dict[tuple[int, ...], list[int]] = {}
        for day in range(start, start + 7):
            groups.setdefault(self.hours[day % 7], []).append(day)
        return [(_runs(days, 1), _runs(hours)) for hours, days in groups.items() if hours]

    @property
    def step(self) -> str:
        texts = []
        for days, hours in self._groups():
            names = ",".join("-".join(_SHORT_WEEKDAYS[day % 7] for day in _ends(run)) for run in days)
            clock = (
                "-".join(map(_clock, _ends(run))) + f"/{_length(run.step)}" * (len(run) > 1) for run in hours
            )
            texts.append(f"{names} {','.join(clock)}" if self.has_hours else names)
        return "; ".join(texts)

    def describe(self) -> str:
        groups, texts = self._groups(), []
        spacings = {run.step if len(run) > 1 else 0 for _, hours in groups for run in hours}
        is_even = len(spacings) == 1 and 0 not in spacings
        for days, hours in groups:
            text = in_words([" to ".join(_WEEKDAYS[day % 7] for day in _ends(run)) for run in days])
            text = "daily" if len(days[0]) == 7 else text
            if len(hours) > _MOST_LISTED:
                text += f", {sum(map(len, hours)):,} times a day"
            elif self.has_hours:
                text += ", " + in_words(
                    [
                        " to ".join(map(_clock, _ends(run)))
                        + f" every {_length(run.step)}" * (len(run) > 1 and not is_even)
                        for run in hours
                    ]
                )
            texts.append(text)
        size = _length(spacings.pop()) if is_even else "part of a day" if self.has_hours else "1 day"
        return f"{size} ({'; '.join(texts)})"


@dataclass(frozen=True)
class Monthly(Pattern):
    """The same `days` of each month. In a month that is too short for one, its last day stands in."""

    days: tuple[int, ...]
    cycle_days = DAYS_A_YEAR / 12

    @property
    def size(self) -> int:
        return len(self.days)

    def at(self, numbers: Array) -> Array:
        month, place = np.divmod(numbers, self.size)
        start, end = _first_days(month, "M"), _first_days(month + 1, "M")
        return (np.minimum(start + np.array(self.days)[place], end) - 1) * DAY

    @property
    def _names(self) -> list[str]:
        return ["last" if day == LAST_DAY else str(day) for day in self.days]

    @property
    def step(self) -> str:
        return f"month days {','.join(self._names)}"

    def describe(self) -> str:
        name = (
            {2: "half", 3: "a third of", 6: "a sixth of"}.get(self.size)
            if np.ptp(self.gaps) <= 4 * DAY
            else None
        )
        return f"{name or 'part of'} a month (days {in_words(self._names)})"


@dataclass(frozen=True)
class Yearly(Pattern):
    """Evenly spaced `days` of each year, counted from 1. With `common`, 29 February is not counted."""

    days: range
    common: bool = False
    cycle_days = DAYS_A_YEAR

    @property
    def size(self) -> int:
        return len(self.days)

    def at(self, numbers: Array) -> Array:
        year, place = np.divmod(numbers, self.size)
        start, end = _first_days(year, "Y"), _first_days(year + 1, "Y")
        day = self.days.start + place * self.days.step
        return (start + day - 1 + (self.common & (end - start == 366) & (day >= _FIRST_OF_MARCH))) * DAY

    @property
    def step(self) -> str:
        return f"{'common ' * self.common}year days {self.days[0]}-{self.days[-1]}/{self.days.step}"

    def describe(self) -> str:
        return f"{self.days.step} days ({self.size} in each year, from day {self.days[0]})"


def _first_days(periods: Array, unit: str) -> Array:
    """For months (M) or years (Y) since 1970, the days since 1970 on which they begin."""
    return periods.astype(f"M8[{unit}]").astype("M8[D]").astype(np.int64)


def _runs(values: Sequence[int], spacing: int | None = None) -> list[range]:
    """Sorted values as evenly spaced runs. A run has at least three days, or four times of day."""
    runs, start, least = [], 0, 3 if spacing else 4
    while start < len(values):
        gap = spacing or (values[start + 1] - values[start] if start + 1 < len(values) else 1)
        stop = start + 1
        while stop < len(values) and values[stop] - values[stop - 1] == gap:
            stop += 1
        stop = stop if stop - start >= least else start + 1
        runs.append(range(values[start], values[stop - 1] + 1, gap))
        start = stop
    return runs


def _ends(run: range) -> list[int]:
    return sorted({run[0], run[-1]})


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}" + f":{seconds % 60:02}" * bool(seconds % 60)


def _length(seconds: int) -> str:
    return next(
        f"{seconds // size}{unit}"
        for unit, size in (("h", 3600), ("min", 60), ("s", 1))
        if not seconds % size
    )


@functools.lru_cache(maxsize=64)
def _parsed(step: str) -> Pattern | None:
    try:
        if found := re.fullmatch(r"month days ([\d,last]+)", step):
            days = tuple(map(int, found[1].replace("last", str(LAST_DAY)).split(",")))
            is_valid = len(days) > 1 and days[0] > 0 and days[-2] < 28 and days[-1] <= LAST_DAY
            return Monthly(days) if is_valid and (np.diff(days) > 0).all() else None
        if found := re.fullmatch(r"(common )?year days (\d+)-(\d+)/(\d+)", step):
            first, last, spacing = map(int, found.groups()[1:])
            return Yearly(range(first, last + 1, spacing), bool(found[1])) if 0 < first < last < 366 else None
        return _parsed_weekly(step)
    except ValueError:
        return None


def _parsed_weekly(step: str) -> Weekly | None:
    hours: list[tuple[int, ...]] = [()] * 7
    for group in step.split("; "):
        names, _, clock = group.partition(" ")
        for run in names.split(","):
            ends = [_SHORT_WEEKDAYS.index(name) for name in run.split("-")]
            seconds = tuple(sorted({each for part in clock.split(",") for each in _seconds(part or "00:00")}))
            for later in range((ends[-1] - ends[0]) % 7 + 1):
                hours[(ends[0] + later) % 7] = seconds
    return Weekly(tuple(hours)) if any(hours) else None


def _seconds(run: str) -> range:
    """The times of day in `07:00` or `09:30-16:00/30min`."""
    span, _, length = run.partition("/")
    times = [datetime.time.fromisoformat(text) for text in span.split("-")]
    ends = [time.hour * 3600 + time.minute * 60 + time.second for time in times]
    return range(ends[0], ends[-1] + 1, int(pd.Timedelta(length or "1s").total_seconds()))


def pattern_of(step: object) -> Pattern | None:
    """The pattern that a step stands for; None for any other step."""
    return _parsed(step) if isinstance(step, str) else None
