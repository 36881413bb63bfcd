"""False discovery control over cells, each of which can attain only some p-values if it is a count."""

from collections.abc import Sequence

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.alarms.shared_shocks import SharedShock
from glarp_dask.models.core.alarms.tails import FAR, tail, tail_by_cdf
from glarp_dask.solvers.edges.p_values import q_values

_COUNTS_LISTED = 24  # a cell whose tail has more than these is close to continuous


def tested_cells(
    forecast: Predictive, observed: Array, sides: Sequence[int], fdr: float, shock: SharedShock | None
) -> tuple[Array, Array]:
    """P-values and q-values (side, time, series). Only a p-value of at most `fdr` gets a q-value.

    With R(t) cells at p ≤ t, the false share there is estimated as Σ_cells P(p ≤ t) / R(t). For measurements
    each chance is t, which is Benjamini and Hochberg's rule. For a count it is the largest p-value up to t
    that the cell can attain, which is Heyse's: a series that is nearly always 0 adds next to nothing.
    """
    p = np.array([_given(shock, tail(forecast, observed, side), side) for side in sides])
    tested, small = ~np.isnan(p), p <= fdr
    q = np.full(p.shape, np.nan)
    if forecast.discrete and small.any():
        cuts, which = np.unique(p[small], return_inverse=True)
        expected = np.sum(
            [
                _expected_by_chance(cuts, forecast, cells, side, fdr, shock)
                for side, cells in zip(sides, tested, strict=True)
            ],
            axis=0,
        )
        q[small] = q_values(np.maximum.accumulate(expected)[which], 1)
    else:
        q[small] = q_values(p[small], int(tested.sum()))
    return p, q


def _expected_by_chance(
    cuts: Array, forecast: Predictive, tested: Array, side: int, fdr: float, shock: SharedShock | None
) -> Array:
    """Σ_cells P(p ≤ t) at each t of the rising `cuts`. Outside the counts listed, t itself is the bound."""

    def from_cut(starts: Array, amounts: Array | None = None) -> Array:
        """At each cut, the sum of the `amounts` whose start is at or below it."""
        return np.bincount(np.searchsorted(cuts, starts), amounts, len(cuts) + 1)[:-1].cumsum()

    def attained(count: Array) -> Array:
        return _given(shock, np.maximum(tail_by_cdf(forecast, count, side), FAR), side)[tested]

    count = np.where(tested, forecast.quantiles([1 - fdr if side > 0 else fdr])[0], np.nan)
    upper = attained(count)
    total = cuts * from_cut(upper)
    for _ in range(_COUNTS_LISTED):
        count = count + side
        lower = np.fmin(attained(count), upper)
        total += from_cut(lower, lower) - from_cut(upper, lower)
        if (lower == upper).all():
            break
        upper = lower
    return total + cuts * (len(upper) - from_cut(upper))


def _given(shock: SharedShock | None, chance: Array, side: int) -> Array:
    return chance if shock is None else shock.given(chance, side)
