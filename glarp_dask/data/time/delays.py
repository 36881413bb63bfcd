"""The delay between the events of different series, from their pooled cross-correlogram."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array

MOST_EVENTS = 1_000_000
"""So many events are enough for a correlogram."""

_CLEAR_SCORE = 4.0  # in standard errors; some twenty delays are tried
_PAST_THE_PEAK = 0.7
_FEWEST_REPEATS = 16


class Correlogram(NamedTuple):
    """The pairs of events of different series whose delay is between one of the `edges` and the next."""

    edges: Array
    pairs: Array
    by_chance: Array
    """The pairs that independent series with steady rates would have."""
    burst_size: Array
    """How many events of a series come together within each delay, beyond chance; at least 1."""

    @classmethod
    def of(cls, times: Array, codes: Array, tick: float) -> "Correlogram":
        """For delays that double from `tick`. The events are sorted by their series' code, then by time."""
        times = (times - times.min()).astype(float)
        span = max(float(times.max()), tick)
        n_delays = max(int(np.log2(span / tick / _FEWEST_REPEATS)), 1)
        # Halfway between ticks, so that a coarse clock puts as many pairs in a range as its length says.
        edges = tick * (np.r_[0, 2.0 ** np.arange(n_delays)] + 0.5)
        # On one long axis with the series far apart, only a series' own events are near each other.
        own = np.diff(_pairs_within(times + 4 * span * codes, edges))
        between = np.diff(_pairs_within(np.sort(times), edges)) - own
        sizes = np.bincount(codes).astype(float)
        chance = np.diff(edges / span - (edges / span) ** 2 / 2)
        burst_size = np.maximum(1 + 2 * np.cumsum(own - sizes @ sizes * chance) / len(times), 1)
        return cls(edges, between, (sizes.sum() ** 2 - sizes @ sizes) * chance, burst_size)

    @property
    def clustering(self) -> float:
        """How many times as often as by chance one series acts within a tick or two of another."""
        return float(self.pairs[:2].sum() / max(self.by_chance[:2].sum(), 1e-300))

    def delay(self) -> float | None:
        """The shortest delay d around which the correlogram clearly changes, or None if it is flat.

        The change is between the delays from d / 4 to d, and those from d to 4 d. For an effect that decays
        exponentially it is largest near the time constant. Slower rhythms make later peaks, and are ignored.
        """
        best, found = 0.0, None
        for end in range(1, len(self.pairs) - 1):
            sides = slice(max(end - 2, 0), end), slice(end, end + 2)
            pairs, chance = (
                np.array([each[side].sum() for side in sides]) for each in (self.pairs, self.by_chance)
            )
            if not chance.all():
                return None
            change = abs(pairs[0] / chance[0] - pairs[1] / chance[1])
            error = np.sqrt((pairs.max() + 1) / chance[pairs.argmax()] * (1 / chance).sum())
            error *= self.burst_size[end - 1]  # two bursts that meet by chance make many pairs at once
            if change < _PAST_THE_PEAK * best:
                break
            # One more pair than was seen is no evidence, however few chance would give.
            if change - 1 / chance[0] > _CLEAR_SCORE * error and change - 2 * error > best:
                best, found = change - 2 * error, float(self.edges[end])
        return found


def _pairs_within(times: Array, delays: Array) -> Array:
    """(delay): the pairs of sorted `times` that are at most so far apart, up to a constant."""
    return np.array([np.searchsorted(times, times + delay, "right").sum() for delay in delays])
