"""P-values of observations in any forecast, which stay accurate where 1 − cdf is all rounding."""

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive

FAR = 1e-9
"""Below this, a tail is not taken from the cdf."""
_PIECES, _FIRST_WIDTH, _GROWTH = 30, 0.05, 1.25


def tail(forecast: Predictive, x: Array, side: int) -> Array:
    """(time, series): P(X ≥ x) on the `side` 1, and P(X ≤ x) on the side −1."""
    chance = tail_by_cdf(forecast, x, side)
    if (far := chance < FAR).any():
        with np.errstate(all="ignore"):
            summed = _summed_density(forecast, np.where(far, x, np.nan), side)
        return np.where(far & (summed < 2 * FAR), summed, chance)
    return chance


def tail_by_cdf(forecast: Predictive, x: Array, side: int) -> Array:
    """The chance of x itself is part of the tail, for counts as for a value at a threshold."""
    if side < 0:
        chance = forecast.cdf(x)
    else:
        below = np.ceil(x) - 1 if forecast.discrete else x - 1e-14 * np.abs(x) - 1e-300
        chance = 1 - forecast.cdf(below)
    return np.where(np.isnan(x), np.nan, np.clip(chance, 0, 1))


def _summed_density(forecast: Predictive, x: Array, side: int) -> Array:
    """The density from x outward, taken as exponential on each of some widening pieces.

    A piece of width w, over which the log density falls by d from f, holds f w (1 − e^−d) / d, or for counts
    f (1 − e^−d) / (1 − e^(−d/w)). The widths start at a share of the distance in which f falls by e.
    """
    counts = forecast.discrete
    x = side * np.ceil(side * x) if counts else x
    nudge = 1.0 if counts else 1e-4 * np.abs(x - forecast.quantiles([0.5])[0])
    here, total = forecast.log_density(x), np.zeros(x.shape)
    reach = np.nan_to_num(nudge / (here - forecast.log_density(x + side * nudge)), posinf=0)
    for piece in range(_PIECES):
        width = np.maximum(reach * _FIRST_WIDTH * _GROWTH**piece, nudge)
        width = np.round(width) if counts else width
        x = x + side * width
        there = np.nan_to_num(forecast.log_density(x), nan=-np.inf, neginf=-np.inf)
        fall = here - there
        steps = np.expm1(-fall) / np.expm1(-fall / width) if counts else width * special.exprel(-fall)
        total, here = total + np.nan_to_num(np.exp(here) * steps), there
    return total
