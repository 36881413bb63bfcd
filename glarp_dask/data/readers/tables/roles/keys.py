"""The columns that, with the time, tell the rows of a long table apart."""

import functools
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.roles.evidence import Evidence, combined, count_distinct
from glarp_dask.data.time.steps import IrregularTimes, elapsed, find_step

_LEAST_FILL = 0.3  # of the cells of a panel, the share that have a row
_MOST_UNNAMED = 6


class Rows:
    """The times of a table's first rows, and how the rows spread over them."""

    def __init__(self, times: pd.Index, segments: Array | None) -> None:
        self.times, self.size = times, len(times)
        self._time, self._distinct = pd.factorize(times, sort=True)
        self._segments = np.zeros(self.size, np.int64) if segments is None else segments
        self.moments = self._time if segments is None else combined([self._time, segments])
        self.n_moments = int(self.moments.max()) + 1

    @functools.cached_property
    def n_steps(self) -> float:
        """From the first time to the last; infinite if the times keep to no step."""
        try:
            return float(find_step(self._distinct)[1][-1] + 1)
        except IrregularTimes:
            return np.inf

    @property
    def are_days(self) -> bool:
        """Whether the times name whole days or longer periods, in which many events would fall together."""
        if not isinstance(self.times, pd.DatetimeIndex) or len(self._distinct) < 2:
            return False
        numbers, nanoseconds = elapsed(self._distinct)
        return bool(np.diff(numbers).min() * nanoseconds >= 82_800e9)

    def series(self, key: Sequence[Evidence]) -> Array:
        return combined([self._segments, *(column.codes for column in key)])

    def n_cells(self, key: Sequence[Evidence]) -> int:
        """The distinct pairs of a time and a series."""
        return count_distinct([self.moments, *(column.codes for column in key)])

    def fill(self, key: Sequence[Evidence]) -> float:
        """The share of all steps of all series that have a row."""
        return self.n_cells(key) / (self.n_steps * (self.series(key).max() + 1))

    def is_panel(self, key: Sequence[Evidence], least_unique: float = 0.98) -> bool:
        """Whether the series that `key` names have one row at a time, more strictly than events would."""
        n_cells = self.n_cells(key)
        if n_cells < least_unique * self.size:
            return False
        if self.fill(key) >= _LEAST_FILL:
            return True
        lengths = np.bincount(self.series(key))
        n_times = len(self._distinct)
        if len(lengths) > 1 and n_times > 2 and n_cells >= 0.6 * n_times * len(lengths):
            return True  # the series share uneven times
        # Where zeros have no row a panel is sparse. Events at random would then share a day this often.
        by_chance = np.sum(lengths * (lengths - 1.0)) / (2 * n_times)
        return self.are_days and by_chance >= 8 and self.size - n_cells <= 0.02 * by_chance


def find_key(
    rows: Rows,
    given: Sequence[Evidence],
    tiers: Sequence[Sequence[Evidence]],
    unnamed: Sequence[Evidence],
    most_unnamed: int,
) -> list[Evidence] | None:
    """`given` and the fewest further columns that make the rows a panel, in the order of the table.

    The columns of each of the `tiers`, best first, are tried together with those before. `unnamed` are
    numbers that may as well be values, so they must fill the panel better.
    """
    labels: list[Evidence] = []
    for tier in tiers:
        more = [column for column in tier if _repeats(column, rows)]
        labels += more
        if more and rows.is_panel(key := _needed(rows, given, labels)):
            return key
    numbers = [column for column in unnamed if _repeats(column, rows)][:_MOST_UNNAMED]
    for size in range(1, min(most_unnamed, 3) + 1):
        for chosen in combinations(numbers, size):
            if rows.n_cells([*given, *labels, *chosen]) == rows.size:
                key = _needed(rows, given, [*labels, *chosen])
                if rows.size > 8 and rows.size >= 0.6 * rows.n_moments * (rows.series(key).max() + 1):
                    return key
    return None


def _repeats(column: Evidence, rows: Rows) -> bool:
    return 1 < column.n_distinct <= max(rows.size / 2, 2)


def _needed(rows: Rows, given: Sequence[Evidence], columns: Sequence[Evidence]) -> list[Evidence]:
    """Leave out, from the last, each column that names no series which the others leave together."""
    key = [*given, *columns]
    for column in reversed(columns):
        rest = [other for other in key if other is not column]
        n_series, n_fewer = (int(rows.series(each).max()) + 1 for each in (key, rest))
        # A remark beside one repeated row also tells it apart, but makes a series of that row alone.
        if rows.n_cells(key) - rows.n_cells(rest) <= 0.1 * (n_series - n_fewer) * rows.size / n_series:
            key = rest
    return sorted(key, key=lambda column: column.place)
