"""Tell a calendar, such as Monday to Saturday or trading hours, from rows that are missing by chance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.time.patterns import DAY, LAST_DAY, Monthly, Pattern, Weekly, Yearly

_LEAST_FILLED = 0.6
_FEWEST_COMPOSITES, _LONGEST_COMPOSITE = 8, 100
_WORKING_DAYS = 5


class Evidence(NamedTuple):
    """How often the closed times must have come round, and how rarely chance may empty as many."""

    rounds: float
    chance: float

    def shows_closed(self, cycle: Array, slot: Array, n_slots: int, is_open: Array | None = None) -> bool:
        """Whether the slots that no row has are closed, given each row's cycle and its slot in that.

        `is_open` (slot) may keep more of them open. Cycles without any row, such as a long holiday, count
        neither way.
        """
        used = np.unique(slot) if is_open is None else np.flatnonzero(is_open)
        n_whole = np.count_nonzero(np.diff(cycle))
        n_cells = int(n_whole * n_slots + slot[-1] - slot[0] + 1)
        n_open = int(
            n_whole * len(used) + np.searchsorted(used, slot[-1]) - np.searchsorted(used, slot[0]) + 1
        )
        n_closed = n_slots - len(used)
        if not n_closed or n_cells - n_open < self.rounds * n_closed or len(slot) < _LEAST_FILLED * n_open:
            return False
        # The chance that rows placed at random all miss these slots, times the number of such sets of slots.
        missed = _log_choices(n_open, len(slot)) - _log_choices(n_cells, len(slot))
        return missed + _log_choices(n_slots, n_closed) < math.log(self.chance)


AGAINST_A_STEP = Evidence(rounds=2.5, chance=0.003)
"""For times that also fit a plain step with gaps."""
AGAINST_NOTHING = Evidence(rounds=1.5, chance=0.05)
"""For times that would else be refused or moved."""


def _log_choices(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def likely_patterns(wall: pd.DatetimeIndex, evidence: Evidence) -> Iterator[Pattern]:
    """Patterns that the increasing local times may follow."""
    days, clock = np.divmod(wall.as_unit("us").asi8, DAY)
    if (np.diff(wall.asi8) <= 0).any() or days[-1] - days[0] < 1:
        return
    found: list[Pattern | None] = []
    if (np.diff(days) > 0).all():
        found += [_days_of_week(days, evidence), _days_of_month(wall, evidence)]
        found += [_days_of_year(wall, days, common) for common in (False, True)]
    if np.ptp(clock) and not (clock % 10**6).any():
        found.append(_hours(days, clock // 10**6, evidence))
    yield from (pattern for pattern in found if pattern is not None and pattern.size > 1)


def _weeks(days: Array) -> tuple[Array, Array]:
    """The week of each day since 1970, which began on a Thursday, and its weekday from Monday."""
    return np.divmod(days + 3, 7)


def _days_of_week(days: Array, evidence: Evidence) -> Weekly | None:
    week, weekday = _weeks(days)
    # Where business days would do, closed weekends are no evidence that a weekday is closed too.
    is_business = weekday.max() < _WORKING_DAYS and evidence is AGAINST_A_STEP
    n_slots = _WORKING_DAYS if is_business else 7
    return Weekly.on(weekday.tolist()) if evidence.shows_closed(week, weekday, n_slots) else None


def _hours(days: Array, seconds: Array, evidence: Evidence) -> Weekly | None:
    """The hours of each day, then the days that are open, then days that open late or close early."""
    hours, place = np.unique(seconds, return_inverse=True)
    if len(hours) > len(seconds) / 1.5:
        return None
    grain = int(np.gcd.reduce(np.r_[np.diff(hours), 86_400]))
    has_hours = evidence.shows_closed(days, seconds // grain, 86_400 // grain)
    open_days = np.unique(days)
    week, weekday = _weeks(open_days)
    is_business = weekday.max() < _WORKING_DAYS and week[-1] > week[0]
    if _days_of_week(open_days, AGAINST_A_STEP):
        weekdays = np.unique(weekday)
    elif is_business and (has_hours or evidence.shows_closed(week, weekday, 7)):
        weekdays = np.arange(_WORKING_DAYS)
    else:
        weekdays = np.arange(7)
    week, weekday = _weeks(days)
    slot = np.searchsorted(weekdays, weekday) * len(hours) + place
    seen = np.bincount(slot, minlength=len(weekdays) * len(hours)).reshape(len(weekdays), -1) > 0
    # An hour between a day's first and last stays open, since a few weeks may lack it by chance.
    is_open = (seen.cumsum(axis=1) > 0) & (seen[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)
    if AGAINST_A_STEP.shows_closed(week, slot, seen.size, is_open.ravel()):
        own = {day: tuple(hours[row].tolist()) for day, row in zip(weekdays.tolist(), is_open, strict=True)}
        return Weekly(tuple(own.get(day, ()) for day in range(7)))
    if has_hours:
        return Weekly.on(weekdays.tolist(), hours)
    all_day = range(hours[0] % grain, 86_400, grain)
    return (
        Weekly.on(weekdays.tolist(), all_day)
        if len(weekdays) < 7 and len(all_day) <= 2 * len(hours)
        else None
    )


def _days_of_month(wall: pd.DatetimeIndex, evidence: Evidence) -> Monthly | None:
    day, is_end = np.asarray(wall.day), np.asarray(wall.day == wall.days_in_month)
    days = np.unique(day[~is_end]).tolist()
    if is_end.any() and day[is_end].max() > max(days, default=0):
        days.append(LAST_DAY)
    if len(days) < 2 or days[-2] >= 28:
        return None
    slot = np.array(days)[np.searchsorted(days, day)] - 1
    month = np.asarray(wall.year * 12 + wall.month)
    return Monthly(tuple(days)) if evidence.shows_closed(month, slot, LAST_DAY) else None


def _days_of_year(wall: pd.DatetimeIndex, days: Array, common: bool) -> Yearly | None:
    """Composites of a fixed number of days that start again each year, as from MODIS."""
    spacing = int(np.quantile(np.diff(days), 0.5, method="lower"))
    if len(days) < _FEWEST_COMPOSITES or not 1 < spacing <= _LONGEST_COMPOSITE:
        return None
    day = np.asarray(wall.day_of_year - (common & wall.is_leap_year & (wall.month > 2)))
    if np.ptp(day % spacing):
        return None
    starts = range((int(day[0]) - 1) % spacing + 1, 366, spacing)
    # A day or two at the end of the year are often added to the step before, as in 52 weeks a year.
    return Yearly(starts[:-1] if starts[-1] >= 364 > day.max() and spacing > 5 else starts, common)
