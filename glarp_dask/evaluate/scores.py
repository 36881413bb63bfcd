"""Scores of forecasts and of recovered graphs.

A forecast score takes a `Predictive` and the observed (time, series) values, and skips the cells where
either is NaN. It averages over everything; `axis=0` gives a score for each series, `axis=1` one for each
time, and `axis=()` one for each cell. Lower is better, coverage apart. With nothing to score it is NaN.
"""

from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.evaluate.closed_forms import exact_crps
from glarp_dask.families.predictive import Predictive, Simulated

Axis = int | tuple[int, ...] | None

_DECILES = np.arange(1, 10) / 10
_CRPS_LEVELS = 64
_LEVELS_AT_ONCE = 8


def rmse(forecast: Predictive, observed: Array, axis: Axis = None) -> Any:
    """The root mean squared error of the forecast's mean."""
    return np.sqrt(_mean((forecast.mean() - observed) ** 2, axis))


def log_score(forecast: Predictive, observed: Array, axis: Axis = None) -> Any:
    """The mean of −log p(x)."""
    return _mean(np.where(np.isnan(observed), np.nan, -forecast.log_density(observed)), axis)


def quantile_loss(forecast: Predictive, observed: Array, level: float = 0.95, axis: Axis = None) -> Any:
    """The mean of (x − q) (level − [x < q]), where q is the forecast's quantile at `level`."""
    return _mean(_pinball(observed - forecast.quantiles([level])[0], level), axis)


def decile_loss(forecast: Predictive, observed: Array, axis: Axis = None) -> Any:
    """Twice the mean of the quantile losses at 0.1, 0.2, ..., 0.9."""
    weights = np.full(len(_DECILES), 2 / len(_DECILES))
    return _mean(_sum_of_pinballs(forecast, observed, _DECILES, weights), axis)


def weighted_quantile_loss(forecast: Predictive, observed: Array, axis: Axis = None) -> Any:
    """`decile_loss` over the mean of |x| in the same cells, and NaN where that is zero."""
    losses = decile_loss(forecast, observed, axis=())
    return ratio(_mean(losses, axis), _mean(np.where(np.isnan(losses), np.nan, np.abs(observed)), axis))


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, or NaN where the denominator is not positive."""
    with np.errstate(invalid="ignore", over="ignore"):
        return numerator / np.where(denominator > 0, denominator, np.nan)


def crps(forecast: Predictive, observed: Array, axis: Axis = None) -> Any:
    """The mean of ∫ (F(y) − [x ≤ y])² dy, which is twice the quantile loss integrated over its level."""
    if (exact := exact_crps(forecast, observed)) is not None:
        return _mean(exact, axis)
    if forecast.discrete and not isinstance(forecast, Simulated):  # whose quantiles cost less than its cdf
        reach = np.nanmax(np.fmax(forecast.quantiles([1 - 1e-6])[0], observed), initial=0)
        if reach < _CRPS_LEVELS:  # for small counts the integral is a short sum, and exact
            gaps = (
                forecast.cdf(0 * observed + count) - (observed <= count) for count in range(int(reach) + 1)
            )
            return _mean(np.asarray(sum(gap**2 for gap in gaps)), axis)
    nodes, weights = np.polynomial.legendre.leggauss(_CRPS_LEVELS)  # dense in the tails
    return _mean(_sum_of_pinballs(forecast, observed, (nodes + 1) / 2, weights), axis)


def pit(forecast: Predictive, observed: Array, seed: int = 0) -> Array:
    """(time, series) F(x), which is uniform for a true forecast. Where F jumps, a draw from the jump."""
    below, upto = _pit_range(forecast, observed)
    return below + np.random.default_rng(seed).random(upto.shape) * (upto - below)


def coverage(forecast: Predictive, observed: Array, band: float = 0.9, axis: Axis = None) -> Any:
    """The share of values inside the central band: of the randomised `pit`, averaged over its draws."""
    low, high = (1 - band) / 2, (1 + band) / 2
    below, upto = _pit_range(forecast, observed)
    inside = np.where(np.isnan(upto), np.nan, (low <= upto) & (upto <= high))
    overlap = np.clip(upto, low, high) - np.clip(below, low, high)
    return _mean(np.divide(overlap, upto - below, out=inside, where=upto > below), axis)


class PrecisionRecall(NamedTuple):
    """What taking the pairs that score at least `threshold` gives, from the highest threshold down."""

    threshold: Array
    precision: Array
    recall: Array

    @property
    def average_precision(self) -> float:
        return float(np.diff(self.recall, prepend=0) @ self.precision)


def edge_auc(scores: Any, truth: Any) -> float:
    """The chance that a true edge outscores an absent one, over pairs of different series. Ties count half.

    `scores` is (target, source). `truth` is that or (lag, target, source), and non-zero at an edge. Two
    labelled arrays are matched by their labels. A NaN score ranks last; a pair of NaN truth is left out.
    """
    _, found, false = _ranked(scores, truth)
    return float(np.trapezoid(np.r_[0, found / found[-1]], np.r_[0, false / false[-1]]))


def precision_recall(scores: Any, truth: Any) -> PrecisionRecall:
    """The curve over pairs of different series, for the arguments of `edge_auc`."""
    threshold, found, false = _ranked(scores, truth)
    return PrecisionRecall(threshold, found / (found + false), found / found[-1])


def _ranked(scores: Any, truth: Any) -> tuple[Array, Array, Array]:
    """The distinct scores, highest first, and how many true and absent edges reach each."""
    values, is_edge = _pairs(scores, truth)
    if is_edge.all() or not is_edge.any():
        raise InputError("The true graph needs both a pair of different series with an edge and one without.")
    distinct, rank = np.unique(np.where(np.isnan(values), np.inf, -values), return_inverse=True)
    found, false = (np.bincount(rank, weights=kind).cumsum() for kind in (is_edge, ~is_edge))
    return -distinct, found, false


def _pairs(scores: Any, truth: Any) -> tuple[Array, Array]:
    def labelled(array: Any) -> bool:
        return {"target", "source"} <= set(getattr(array, "indexes", ()))

    if labelled(scores):
        scores = scores.transpose("target", "source")
        if labelled(truth):
            truth = truth.reindex_like(scores).transpose(..., "target", "source")
    values, weights = np.asarray(scores, dtype=float), np.abs(np.asarray(truth, dtype=float))
    if values.ndim != 2 or weights.shape[-2:] != values.shape:
        raise InputError(
            f"The scores have the shape {values.shape} and the true graph {weights.shape}. "
            "Both should end in the same (target, source)."
        )
    weights = weights.reshape(-1, *values.shape).sum(axis=0)
    own = (
        scores["target"].values[:, None] == scores["source"].values
        if labelled(scores)
        else np.eye(len(values), values.shape[1], dtype=bool)
    )
    used = ~own & ~np.isnan(weights)
    return values[used], weights[used] > 0


def _pit_range(forecast: Predictive, observed: Array) -> tuple[Array, Array]:
    """P(X < x) and P(X ≤ x)."""
    upto = np.where(np.isnan(observed), np.nan, forecast.cdf(observed))
    just_below = np.ceil(observed) - 1 if forecast.discrete else np.nextafter(observed, -np.inf)
    return np.minimum(forecast.cdf(just_below), upto), upto


def _sum_of_pinballs(forecast: Predictive, observed: Array, levels: Array, weights: Array) -> Array:
    """(time, series): the weighted sum of the quantile losses at `levels`, taken a few at a time."""
    total = np.zeros(np.shape(observed))
    for start in range(0, len(levels), _LEVELS_AT_ONCE):
        part = slice(start, start + _LEVELS_AT_ONCE)
        losses = _pinball(observed - forecast.quantiles(levels[part].tolist()), levels[part, None, None])
        total += np.tensordot(weights[part], losses, axes=1)
    return total


def _pinball(excess: Array, level: Array | float) -> Array:
    return np.maximum(level * excess, (level - 1) * excess)


def _mean(values: Array, axis: Axis) -> Any:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=axis) / known.sum(axis=axis)
