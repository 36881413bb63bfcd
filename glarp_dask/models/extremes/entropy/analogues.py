"""Forecasts through a chosen graph: a linear fit, plus its errors at the most similar training rows."""

from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.warped import sample_knots
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.extremes.lagged_regression import least_squares

KNOTS = 61
_QUERIES_AT_ONCE = 2000


class Analogues:
    """One target's forecasts from the lagged values at `columns` of `sources`, the `values` once filled."""

    def __init__(self, values: Array, sources: Array, rows: Array, target: int, columns: Array) -> None:
        from scipy.spatial import KDTree

        design = lagged(sources, rows, columns)
        self.columns = columns
        self.weights, self.intercept, errors = least_squares(design, values[target, rows])
        used = np.isfinite(errors) & np.isfinite(design).all(axis=0)
        self._by_similarity = bool(self.weights.any())
        self._errors = errors[used] if self._by_similarity else errors[np.isfinite(errors)]
        self._count = len(self._errors)
        if self._by_similarity:
            self._count = min(self._count, int(6 * np.sqrt(self._count)))
            self._units = 1 / np.maximum(design[:, used].std(axis=1), 1e-300)
            self._tree = KDTree(design[:, used].T * self._units)

    def knots(self, past: Array) -> Array:
        """(knot, query) the distribution after each column of `past` (column, query); NaN for gaps."""
        knots = np.full((KNOTS, past.shape[1]), np.nan)
        known = np.flatnonzero(np.isfinite(past).all(axis=0))
        for start in range(0, len(known), _QUERIES_AT_ONCE):
            queries = known[start : start + _QUERIES_AT_ONCE]
            knots[:, queries] = sample_knots(self._outcomes(past[:, queries]), KNOTS)
        return knots

    def draw(self, past: Array, rng: np.random.Generator) -> Array:
        outcomes = self._outcomes(past)
        return outcomes[rng.integers(len(outcomes), size=past.shape[1]), np.arange(past.shape[1])]

    def _outcomes(self, past: Array) -> Array:
        """(analogue, query)."""
        similar: Any = np.arange(self._count)[:, None]
        if self._by_similarity:
            similar = self._tree.query(past.T * self._units, self._count)[1].T
        return self.intercept + self.weights @ past + self._errors[similar]
