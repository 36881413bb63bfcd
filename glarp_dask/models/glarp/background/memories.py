"""The columns whose weights a panel shares: smoothed pasts of each series, of all, and of its neighbours.

A memory is the mean of a segment's values so far, with weights that fall by the factor k with each step back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.models.glarp.terms import Terms
from glarp_dask.solvers.stats.exponential_smoothing import smoothed

KEPT = np.array([0, 0.5, 0.8, 0.95])
"""The k of each memory. Their mean ages, 1, 2, 5 and 20 steps, span the short past and the long."""
ROWS_REMEMBERED = 400
"""The longest memory has forgotten all before these, to within rounding."""
LEVEL, OWN, TOTAL, NEIGHBOURS = range(4)
"""The parts of a background."""

_PSEUDO_COUNT = 0.3  # gives a count of 0 a logarithm
_PSEUDO_SHARE = 0.01  # does the same for durations, as a share of their usual level


class Memories(NamedTuple):
    """Each is (memory, series or 1, row or path), or None where the model has no such columns."""

    own: Array
    total: Array | None
    neighbours: Array | None


@dataclass(frozen=True)
class MemoryColumns:
    """Turns memories into columns in the units of η.

    On the scale "log" a column is a log ratio to the usual level, and on "identity" a difference from it. On
    "additive" it is a count: the others' memories are converted to the target's usual level.
    """

    scale: Literal["identity", "log", "additive"]
    terms: Terms
    largest: float
    """The highest count that the family allows. NaN for a family that is not for counts."""
    level: Array
    """(series): the mean over the training rows."""
    unit: Array
    """(series): the spread on the scale "identity", and 1 on the others."""
    total_weights: Array | None
    """(series): what each adds to the total."""
    neighbour_weights: sparse.csr_array | None

    @property
    def names(self) -> list[tuple[int, str]]:
        """The part and the name of each column."""
        one = np.ones((len(KEPT), 1, 1))
        blank = Memories(
            one,
            *(None if weights is None else one for weights in (self.total_weights, self.neighbour_weights)),
        )
        return [(part, name) for part, name, _ in self.columns(np.zeros(1, int), blank)]

    def usual(self, series: Array | slice) -> Array:
        """(series): the usual level on this scale, which is positive on the additive one."""
        level = self.level[series]
        if self.scale == "additive":
            return level + min(_PSEUDO_COUNT, self.level.mean() / 10 + 1e-8)
        return level if self.scale == "identity" else self._linked(level[:, None], series)[:, 0]

    def of_all(self, own: Array) -> Memories:
        """From the memories of all series, since a sum's memory is the sum of the memories."""
        total = None if self.total_weights is None else (self.total_weights @ own)[:, None]
        near = (
            None
            if self.neighbour_weights is None
            else np.array([self.neighbour_weights @ each for each in own])
        )
        return Memories(own, total, near)

    def columns(self, series: Array | slice, memories: Memories) -> Iterator[tuple[int, str, Array]]:
        """Each column's part, name and values (series or 1, row or path). The first is the last value."""
        own, level = memories.own, self.level[series, None]
        if self.scale == "additive":
            past = own
            yield OWN, "last value", own[0]
        else:
            past = self._linked(own, series) - self._linked(level, series)
            yield OWN, "last value", self.terms.phi(own[0]) - self.terms.phi(level)
        yield from (
            (OWN, f"own memory {kept:g}", values) for kept, values in zip(KEPT[1:], past[1:], strict=True)
        )
        total = None
        if memories.total is not None and self.total_weights is not None:
            total = self._of_others(memories.total, self.total_weights @ self.level, series)
            yield from (
                (TOTAL, f"total memory {kept:g}", values) for kept, values in zip(KEPT, total, strict=True)
            )
        if memories.neighbours is not None and self.neighbour_weights is not None:
            near = self._of_others(
                memories.neighbours, (self.neighbour_weights @ self.level)[series, None], series
            )
            yield from (
                (NEIGHBOURS, f"neighbours' memory {kept:g}", values)
                for kept, values in zip(KEPT, near, strict=True)
            )
        if self.scale == "log" and not np.isnan(self.largest):
            # A change in small counts is mostly chance, so the weights may vary with that share of noise.
            noise = 1 / np.sqrt(1 + own[1])
            yield OWN, "small counts", noise - 1 / np.sqrt(1 + level)
            yield OWN, "small counts: last value", past[0] - np.log1p(own[0]) + np.log1p(level)
            for index, (shorter, longer) in enumerate(pairwise(past[:3]), 1):
                yield OWN, f"small counts: rise over own memory {KEPT[index]:g}", noise * (shorter - longer)
            if total is not None:
                yield TOTAL, "small counts: rise of the total", noise * (total[0] - total[1])

    def _linked(self, values: Array, series: Array | slice) -> Array:
        if self.scale == "identity":
            return values
        if np.isnan(self.largest):
            return np.log(values + _PSEUDO_SHARE * self.level[series, None] + 1e-300)
        odds = values + _PSEUDO_COUNT
        return np.log(
            odds
            if np.isinf(self.largest)
            else odds / np.maximum(self.largest - values + _PSEUDO_COUNT, _PSEUDO_COUNT)
        )

    def _of_others(self, values: Array, usual: Array | float, series: Array | slice) -> Array:
        if self.scale == "identity":
            return (values - usual) * self.unit[series, None]
        if self.scale == "additive":
            return values / (usual + _PSEUDO_COUNT) * self.usual(series)[:, None]
        return np.log((values + _PSEUDO_COUNT) / (usual + _PSEUDO_COUNT))


class MemoryState(NamedTuple):
    """The series' own memories, (memory, series, path or 1), after `age` steps of a segment."""

    values: Array
    age: int

    def after(self, values: Array) -> "MemoryState":
        """One step on, having seen `values` (series, path)."""
        gain = ((1 - KEPT) / (1 - KEPT ** (self.age + 1)))[:, None, None]
        return MemoryState(self.values + gain * (values - self.values), self.age + 1)


def remember(values: Array, first: Array) -> Array:
    """(memory, series, time) from (series, time), skipping NaN. `first` (time) marks where segments start."""
    seen = np.isfinite(values)
    weights = np.ones((1, values.shape[1])) if seen.all() else np.where(seen, 1.0, np.nan)
    both, first = np.ascontiguousarray(np.vstack([values, weights]).T), np.array(first)
    memories = np.empty((len(KEPT), *values.shape))
    for memory, kept in zip(memories, KEPT, strict=True):
        sums = smoothed(both, first, np.zeros(both.shape[1]), np.full(both.shape[1], kept))[1:].T
        memory[:] = sums[: len(values)] / np.maximum(sums[len(values) :], 1e-300)
    return memories
