"""Shocks that series share, drawn like those of a fit's recent one-step errors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.families.predictive import Predictive

_FEWEST_ERRORS = 20
_SMALLEST_LEVEL = 1e-4  # one wild error counts as no more than 3.7 standard deviations


@dataclass(frozen=True)
class Shocks:
    """Standard normal values with the errors' correlations, between series and from step to step.

    With E (row, series) the errors' normal scores, in columns of length 1, and g a standard normal vector for
    each path, step k has the shocks Σ_t g_t E_{t+k}. No (series, series) matrix is formed, and any total has
    the variance that it had in the errors. A series without errors, like all without rows, is independent.
    """

    scores: Array

    @classmethod
    def independent(cls, n_series: int) -> "Shocks":
        return cls(np.empty((0, n_series)))

    @classmethod
    def unknown(cls, n_series: int) -> "Shocks":
        if n_series > 1:
            warn(
                "There are too few past errors to learn what shocks the series share, so their noise is "
                "taken as independent, and a total's band may be too narrow. Give a long `history`."
            )
        return cls.independent(n_series)

    @classmethod
    def of(cls, forecasts: Predictive, data: xr.DataArray) -> "Shocks":
        """From the one-step `forecasts` of `data` (time, series). A count gets its step's middle."""
        observed = np.asarray(data, float)
        levels = np.where(np.isnan(observed), np.nan, forecasts.cdf(observed))
        if forecasts.discrete:
            levels = (levels + forecasts.cdf(np.ceil(observed) - 1)) / 2
        scores = np.nan_to_num(special.ndtri(np.clip(levels, _SMALLEST_LEVEL, 1 - _SMALLEST_LEVEL)))
        scores = scores[scores.any(axis=1)]
        if len(scores) < _FEWEST_ERRORS:
            return cls.independent(scores.shape[1])
        return cls(scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300))

    def steps(self, rng: np.random.Generator, paths: int) -> Iterator[Array]:
        """(series, path) for one step after another. The rows are taken as a ring."""
        weights, alone = rng.standard_normal((len(self.scores), paths)), ~self.scores.any(axis=0)
        for step in range(2**31):
            if step and not step % max(len(weights) // 2, 1):  # before the ring would repeat itself
                weights = rng.standard_normal(weights.shape)
            shocks = self.scores.T @ np.roll(weights, step, axis=0)
            shocks[alone] = rng.standard_normal((alone.sum(), paths))
            yield shocks
