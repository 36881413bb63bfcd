"""The steps of a preparation, on (time, series) arrays. Applying one never uses a later row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import RowPositions
from glarp_dask.data.prepare.units import Change
from glarp_dask.families.base import varies

CHOICES = "fill[:LIMIT], log, log1p, diff[:LAG], smooth:WINDOW, trend and seasonal:PERIOD"
_LONGEST = 100_000


class Operation:
    """What a step `learn`s, and the last inputs that it must `remember`, are (any, series) arrays."""

    n_learnt = 0
    memory = 0
    shortest_lag = np.inf  # how many steps ahead the undoing is known from the past alone

    def learn(self, values: Array, rows: RowPositions) -> Array:
        return values[:0]

    def change(self, values: Array, learnt: Array, rows: RowPositions) -> Change | None:
        """The map back from each prepared value, given the earlier `values`. None if nothing is to undo."""
        return None

    def apply(self, values: Array, learnt: Array, rows: RowPositions) -> Array:
        change = self.change(values, learnt, rows)
        return values if change is None else change.forward(values)

    def remember(self, values: Array, rows: RowPositions) -> Array:
        """The last `memory` rows, NaN before the last segment."""
        recent = np.full((self.memory, values.shape[1]), np.nan)
        if count := min(self.memory, rows.age[-1] + 1):
            recent[-count:] = values[-count:]
        return recent

    def change_ahead(self, paths: Array, learnt: Array, recent: Array, rows: RowPositions) -> Change | None:
        """As `change`, along prepared `paths` (..., time, series) that follow the inputs `recent`."""
        return self.change(paths, learnt, rows)


@dataclass(frozen=True)
class Fill(Operation):
    """Carry the last observation forward, for at most `limit` steps."""

    limit: float

    def apply(self, values: Array, learnt: Array, rows: RowPositions) -> Array:
        row = np.arange(len(values))[:, None]
        source = np.maximum.accumulate(np.where(np.isnan(values), 0, row), axis=0)
        near = row - source <= np.minimum(rows.age, self.limit)[:, None]
        return np.where(near, np.take_along_axis(values, source, axis=0), np.nan)


@dataclass(frozen=True)
class Log(Operation):
    """y = log(x + offset)."""

    offset: float

    def change(self, values: Array, learnt: Array, rows: RowPositions) -> Change:
        return Change(-self.offset, logged=True)


class Filter(Operation):
    """y_t = (x_t − weight · Σ_{l in lags} x_{t−l}) / scale: a difference or a trailing mean."""

    def __init__(self, lags: range, weight: float, scale: float) -> None:
        self.lags, self.weight, self.scale = lags, weight, scale
        self.memory, self.shortest_lag = lags[-1], lags[0]

    def change(self, values: Array, learnt: Array, rows: RowPositions) -> Change:
        total = np.zeros(values.shape)
        for lag in self.lags:
            total[lag:] += values[:-lag]
        total[rows.age < self.memory] = np.nan
        return Change(self.weight * total, self.scale)

    def change_ahead(self, paths: Array, learnt: Array, recent: Array, rows: RowPositions) -> Change:
        inputs = np.concatenate([np.broadcast_to(recent, paths.shape[:-2] + recent.shape), paths], axis=-2)
        shift = np.empty(paths.shape)
        for step in range(paths.shape[-2]):
            shift[..., step, :] = self.weight * inputs[..., step : step + len(self.lags), :].sum(axis=-2)
            inputs[..., self.memory + step, :] = shift[..., step, :] + self.scale * paths[..., step, :]
        return Change(shift, self.scale)


@dataclass(frozen=True)
class Trend(Operation):
    """Subtract the least-squares line, or divide by the exponential of the line through the logarithms."""

    multiplicative: bool
    n_learnt = 2

    def learn(self, values: Array, rows: RowPositions) -> Array:
        if self.multiplicative:
            values = np.log(np.where(values > 0, values, np.nan))
        ticks = np.where(np.isnan(values), np.nan, rows.tick[:, None])
        centre, level = mean_of_known(ticks), mean_of_known(values)
        spread = mean_of_known((ticks - centre) ** 2)
        slope = mean_of_known((ticks - centre) * (values - level)) / np.where(spread > 0, spread, np.inf)
        slope *= varies(values, 0)
        return np.nan_to_num([level - slope * centre, slope])

    def change(self, values: Array, learnt: Array, rows: RowPositions) -> Change:
        line = learnt[0] + learnt[1] * rows.tick[:, None]
        return Change(scale=np.exp(line)) if self.multiplicative else Change(line)


class Seasonal(Operation):
    """The classical decomposition: each phase's mean distance from, or ratio to, a centred moving average."""

    def __init__(self, period: int, multiplicative: bool) -> None:
        self.n_learnt, self.multiplicative = period, multiplicative

    def learn(self, values: Array, rows: RowPositions) -> Array:
        period = self.n_learnt
        if rows.age.max() + 1 < 2 * period:
            raise InputError(
                f"A season of {period:,} steps is learnt from at least {2 * period:,} in a row, but the data "
                f"have {rows.age.max() + 1:,}. Give a shorter period, or leave the step out."
            )
        level = _centred_average(values, period, rows)
        departures = values / np.where(level > 0, level, np.nan) if self.multiplicative else values - level
        pattern = np.array([mean_of_known(departures[rows.tick % period == at]) for at in range(period)])
        pattern[:, ~varies(values, 0)] = np.nan  # rounding must not give a constant series a season
        if self.multiplicative:
            pattern = np.where(pattern > 0, pattern, np.nan)
            return np.nan_to_num(pattern / mean_of_known(pattern), nan=1)
        return np.nan_to_num(pattern - mean_of_known(pattern))

    def change(self, values: Array, learnt: Array, rows: RowPositions) -> Change:
        season = learnt[rows.tick % self.n_learnt]
        return Change(scale=season) if self.multiplicative else Change(season)


def mean_of_known(values: Array) -> Array:
    """The mean of each column, skipping NaN; NaN, without a warning, if nothing is left."""
    count = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)


def _centred_average(values: Array, period: int, rows: RowPositions) -> Array:
    """The mean over one period around each row, inside its segment, where half its values are known."""
    half, known = period // 2, ~np.isnan(values)
    sums = np.zeros((2, len(values) + 1, values.shape[1]))
    np.cumsum([np.where(known, values, 0), known], axis=1, out=sums[:, 1:])
    windows = sums[:, period:] - sums[:, :-period]
    total, count = windows if period % 2 else (windows[:, 1:] + windows[:, :-1]) / 2
    usable = (count > period / 2) & (rows.age[2 * half :] >= 2 * half)[:, None]
    average = np.full(values.shape, np.nan)
    average[half:-half] = total / np.where(usable, count, np.nan)
    return average


def parse(text: str) -> Operation:
    """The step that text such as `seasonal:12:multiplicative` names."""
    name, *rest = text.split(":")
    multiplicative = name in ("trend", "seasonal") and rest[-1:] == ["multiplicative"]
    words = rest[: len(rest) - multiplicative]
    sizes = [int(word) if word.isdecimal() and len(word) < 10 else 0 for word in words]
    match name, *sizes:
        case ("fill",):
            return Fill(np.inf)
        case "fill", int(limit) if limit >= 1:
            return Fill(limit)
        case ("log" | "log1p",):
            return Log(float(name == "log1p"))
        case ("diff",):
            return parse("diff:1")
        case "diff", int(lag) if 1 <= lag <= _LONGEST:
            return Filter(range(lag, lag + 1), 1.0, 1.0)
        case "smooth", int(window) if 2 <= window <= _LONGEST:
            return Filter(range(1, window), -1.0, window)
        case ("trend",):
            return Trend(multiplicative)
        case "seasonal", int(period) if 2 <= period <= _LONGEST:
            return Seasonal(period, multiplicative)
    raise InputError(
        f"{text!r} is not a step of 'prepare'. The steps are {CHOICES}; the last two may end in "
        f":multiplicative. A window or period has from 2 to {_LONGEST:,} steps."
    )


def describe_preparation(steps: Sequence[str]) -> str:
    """A sentence that says what the steps do, in their order."""
    return f"The series were prepared as follows: {'; then '.join(map(_in_words, steps))}."


def _in_words(text: str) -> str:
    match parse(text):
        case Fill(limit=limit):
            return "gaps were filled with the last value" + f", for at most {limit:,} steps" * (
                limit < np.inf
            )
        case Log(offset=offset):
            return "the logarithm was taken" + " of one plus each value" * bool(offset)
        case Filter(weight=weight, memory=lag) if weight > 0:
            return f"differences were taken at lag {lag:,}"
        case Filter(scale=window):
            return f"each value was replaced by the mean of the last {window:,}"
        case Trend(multiplicative=multiplicative):
            return (
                "an exponential trend was divided out" if multiplicative else "a linear trend was subtracted"
            )
        case seasonal:
            removed = "divided out" if text.endswith("multiplicative") else "subtracted"
            return f"a season of {seasonal.n_learnt:,} steps was {removed}"
