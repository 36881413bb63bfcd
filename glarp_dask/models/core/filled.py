"""Series held in memory with their gaps filled from the past, as the sources of a regression on lags."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.statespace.fill_variance import fill_variance
from glarp_dask.solvers.statespace.gap_filter import (
    FillErrors,
    GapModel,
    autocorrelation,
    fill_gaps,
    with_factors,
)

_LEAST_NOISE_SHARE = 0.25  # the fill's variance is only an estimate, so it may not explain all the noise


class Filled(NamedTuple):
    values: Array
    """(series, time). Without a gap model, the gaps are still NaN."""
    model: GapModel | None
    errors: FillErrors | None
    """None if no value was filled in."""

    @classmethod
    def learnt(cls, values: Array, first: Array) -> Self:
        """Fill `values` (series, time) by a model learnt from them. `first` (time) marks segment starts."""
        seen = ~np.isnan(values)
        count = np.maximum(seen.sum(axis=1), 1)
        mean = np.nansum(values, axis=1) / count
        centred = np.where(seen, values - mean[:, None], 0)
        spread = np.sqrt((centred**2).sum(axis=1) / count)
        standard = centred / np.where(spread > 0, spread, 1)[:, None]
        model = GapModel.without_factors(mean, spread, autocorrelation(standard, seen))
        if not seen[spread > 0].all():
            model = with_factors(model, values, first)
        return cls.by(model, values, first)

    @classmethod
    def by(cls, model: GapModel | None, values: Array, first: Array) -> Self:
        if model is None or not np.isnan(values).any():
            return cls(values, model, None)
        filled = np.array(values, dtype=float, order="C")
        return cls(filled, model, fill_gaps(model, filled, first))

    def variance(self, weights: sparse.csr_array, rows: Array) -> Array:
        """(target, row): the variance that filled values give to `weights` (target, lag · series) · lags."""
        if self.model is None or self.errors is None:
            return np.zeros((weights.shape[0], len(rows)))
        lags = np.eye(weights.shape[1] // len(self.values))
        return fill_variance(self.errors, self.model.persistence, weights, lags)[:, rows]

    def noise_share(self, weights: sparse.csr_array, rows: Array, errors: Array) -> Array:
        """(target): the share of the squared `errors` (target, row) that is not due to filled values."""
        from_fills = (self.variance(weights, rows) * np.isfinite(errors)).sum(axis=1)
        total = np.nansum(errors**2, axis=1)
        return np.maximum(1 - from_fills / np.where(total > 0, total, np.inf), _LEAST_NOISE_SHARE)
