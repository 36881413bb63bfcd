"""A Gaussian variable put through a rising, piecewise linear map: a forecast of any shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import Values
from glarp_dask.families.predictive import Predictive

REACH = 5.0


def knot_scores(count: int) -> Array:
    """The standard normal values at which a map is given."""
    return np.linspace(-REACH, REACH, count)


def sample_knots(sample: Array, count: int) -> Array:
    """(count, ...) the map that gives a standard normal variable the distribution of `sample` (draw, ...).

    The k-th of n values stands at the level k/(n + 1), so that bands cover new draws as they claim. Past the
    extremes the map goes on with the slope of the outer draws.
    """
    ordered, scores = np.sort(sample, axis=0), knot_scores(count)
    n = len(ordered)
    own = special.ndtri(np.arange(1, n + 1) / (n + 1))
    below = np.clip(np.searchsorted(own, scores) - 1, 0, n - 2)
    above, outer = below + 1, max(n // 10, 1)
    below[scores > own[-1]], above[scores < own[0]] = n - 1 - outer, outer
    share = ((scores - own[below]) / (own[above] - own[below])).reshape(-1, *[1] * (sample.ndim - 1))
    return ordered[below] + share * (ordered[above] - ordered[below])


def to_values(knots: Array, scores: Values) -> Array:
    """The map at `scores` (time, series). `knots` is (knot, time or 1, series); the ends go on straight."""
    position = (np.asarray(scores) + REACH) * (len(knots) - 1) / (2 * REACH)
    piece = np.clip(np.nan_to_num(position), 0, len(knots) - 2).astype(int)
    low, high = _ends(knots, piece)
    return low + (position - piece) * (high - low)


def to_scores(knots: Array, x: Array, *, lowest: bool = False) -> tuple[Array, Array]:
    """The highest (or lowest) score that maps to x, and the map's slope there."""
    passed = sum(knot < x if lowest else knot <= x for knot in knots)
    piece = np.clip(passed - 1, 0, len(knots) - 2)
    low, high = _ends(knots, piece)
    step = 2 * REACH / (len(knots) - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where((x == low) & (low == high), -np.inf if lowest else np.inf, (x - low) / (high - low))
    return (piece + share) * step - REACH, (high - low) / step


def _ends(knots: Array, piece: Array) -> tuple[Array, Array]:
    return np.take_along_axis(knots, piece[None], 0)[0], np.take_along_axis(knots, piece[None] + 1, 0)[0]


@dataclass(frozen=True)
class Warped(Predictive):
    """X = map(Z) with Z ~ N(centre, spread²), where `centre` is (time, series)."""

    knots: Array
    centre: Array
    spread: Values

    def mean(self) -> Array:
        nodes = knot_scores(81)
        weights = special.softmax(-(nodes**2) / 2)
        return np.asarray(sum(weight * self._at(node) for node, weight in zip(nodes, weights, strict=True)))

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.array([self._at(special.ndtri(level)) for level in levels])

    def cdf(self, x: Array) -> Array:
        return special.ndtr(self._standard(x)[0])

    def log_density(self, x: Array) -> Array:
        """Where the map is flat, as for tied values, the log of that value's probability."""
        z, slope = self._standard(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            smooth = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.spread * slope)
            jump = np.log(special.ndtr(z) - special.ndtr(self._standard(x, lowest=True)[0]))
        return np.where(slope == 0, jump, smooth)

    def _at(self, z: float) -> Array:
        return to_values(self.knots, self.centre + self.spread * z)

    def _standard(self, x: Array, lowest: bool = False) -> tuple[Array, Array]:
        scores, slope = to_scores(self.knots, np.broadcast_to(x, self.centre.shape), lowest=lowest)
        return (scores - self.centre) / self.spread, slope
