"""Which way a link within one step points. Evidence is twice the log odds of "first → second"."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.edges.score_tests import FEWEST_ROWS

STRONG = 6.0
"""Odds of 20 to 1, which Kass and Raftery call strong evidence."""
_MISFIT = 3.84  # χ² with one degree of freedom, at 5%


def by_lagged_parents(pair: Array, past: Array) -> float:
    """The evidence from the values `pair` (2, row) and their lagged parents `past` (parent, row).

    If a acts on b, then a's parents reach b only through a, and drop out of b's regression once a is in it.
    Three accounts fit equally well with all parents: a → b, b → a, and noise that the two share. Each costs
    Σ min(z², log n) over its lagged weights, which is its BIC with the needless ones left out. The evidence
    is the difference between the two directions, or 0 if shared noise costs least.
    """
    values = np.vstack([pair, past])
    values = values[:, np.isfinite(values).all(axis=0)]
    n = values.shape[1]
    if n < FEWEST_ROWS + len(values):
        return 0.0
    values = values - values.mean(axis=1, keepdims=True)
    values /= np.maximum(values.std(axis=1, keepdims=True), 1e-300)
    gram = values @ values.T / n + 1e-10 * np.eye(len(values))

    def cost(*leading: int) -> float:
        """Of the regression of the first of `leading` on the others and on the past."""
        used = [*leading, *range(2, len(values))]
        precision = np.linalg.inv(gram[np.ix_(used, used)])
        squares = (precision[0] ** 2 / (precision[0, 0] * precision.diagonal()))[len(leading) :]
        return float(np.minimum(n * squares, np.log(n)).sum())

    first, second = cost(0), cost(1)
    forward, backward = first + cost(1, 0), second + cost(0, 1)
    return backward - forward if min(forward, backward) < first + second else 0.0


def by_skewness(pair: Array) -> float:
    """The evidence from the third moments of the residuals `pair` (2, row).

    If a acts on b, what a regression on a leaves of b is independent of a, and so uncorrelated with a². With
    skewed noise the reverse regression fails that test (Hyvärinen and Smith 2013). The evidence is the
    difference between the two χ², or 0 if both fail, as with a hidden common cause.
    """
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    if pair.shape[1] < FEWEST_ROWS:
        return 0.0
    a, b = pair - pair.mean(axis=1, keepdims=True)
    forward, backward = _misfit(a, b), _misfit(b, a)
    return backward - forward if min(forward, backward) < _MISFIT else 0.0


def _misfit(cause: Array, effect: Array) -> float:
    """The score test of cause² in the regression of `effect` on `cause`, with the sandwich variance."""
    both = np.array([effect, cause**2 - np.mean(cause**2)])
    products = np.prod(both - np.outer(both @ cause / max(cause @ cause, 1e-300), cause), axis=0)
    return float(products.sum() ** 2 / max(products @ products, 1e-300))
