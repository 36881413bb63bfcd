"""Judging a cell by what the other series did at the same step."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.alarms.tails import FAR, tail_by_cdf

_FEWEST_ROWS, _FEWEST_SERIES = 20, 5
_REACH = 2.5  # from a row's median, so that a few outbreaks do not pass for a shared shock
_LARGEST_CORRELATION = 0.98


class SharedShock(NamedTuple):
    """Given the others, a cell's normal score is N(`shift` (time, series), `spread`² (series))."""

    shift: Array
    spread: Array

    @classmethod
    def of(cls, forecast: Predictive, observed: Array) -> "SharedShock":
        """One factor f, the standardised mean score of the other series: z = r f + √(1 − r²) ε."""
        middle = (1 - tail_by_cdf(forecast, observed, 1) + tail_by_cdf(forecast, observed, -1)) / 2
        scores = np.ma.masked_invalid(special.ndtri(np.clip(middle, FAR, 1 - FAR)))
        if (scores.count(axis=1) >= _FEWEST_SERIES).sum() < _FEWEST_ROWS:
            raise InputError(
                f"`local` learns what the series share from at least {_FEWEST_ROWS} rows in which "
                f"{_FEWEST_SERIES} series have forecasts. Give more data, or leave it out."
            )
        median = np.ma.median(scores, axis=1, keepdims=True)
        scores = np.ma.clip(scores, median - _REACH, median + _REACH)
        factor = (scores.sum(axis=1)[:, None] - scores) / (scores.count(axis=1)[:, None] - 1)
        scores, factor = ((each - each.mean(axis=0)) / each.std(axis=0) for each in (scores, factor))
        correlation = np.clip((scores * factor).mean(axis=0).filled(0), 0, _LARGEST_CORRELATION)
        correlation[scores.count(axis=0) < _FEWEST_ROWS] = 0
        return cls(correlation * factor.filled(0), np.sqrt(1 - correlation**2))

    def given(self, chance: Array, side: int) -> Array:
        """Tail chances of the last rows, given the shock."""
        return special.ndtr((special.ndtri(chance) + side * self.shift[-len(chance) :]) / self.spread)
