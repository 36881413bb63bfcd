"""Running a GLARP forward in time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family
from glarp_dask.families.predictive import Conditional, Simulated
from glarp_dask.models.glarp.covariates import activity
from glarp_dask.models.glarp.terms import Terms

Drive = Callable[[Array], Array]
"""Called once a step with the terms (term · series, path); gives an addition to η, (series, path)."""


@dataclass(frozen=True)
class Recursion:
    """x_t ~ family(η_t), η_t = level_t + weights · terms_t + activity_coef · activity_t, capped at `ceiling`.

    `weights` is sparse (series, term · series) and `activity_coef` (series, term) or None.
    """

    family: Family
    terms: Terms
    weights: Any
    activity_coef: Array | None
    dispersion: Array
    sources: Array
    ceiling: Array

    def run(
        self, levels: Array, past: Array, paths: int, rng: np.random.Generator, drive: Drive | None = None
    ) -> Simulated:
        """Paths over `levels` (time, series), after φ(x) in `past` (lag, series, path or 1), oldest first."""
        n_steps, n_series = levels.shape
        recent = past[::-1] * self.sources[:, None] * np.ones(paths)
        eta, draws = np.empty((2, n_steps, n_series, paths))
        capped = np.zeros(paths, bool)
        known = np.isfinite(levels + self.dispersion)
        dispersion, ceiling = np.nan_to_num(self.dispersion, nan=1.0)[:, None], self.ceiling[:, None]
        floor = -ceiling if self._is_additive else -self.family.max_eta
        for step, level in enumerate(np.where(known, levels, 0)):
            # `recent` is a ring buffer, so the kernels are rotated to match it.
            by_term = np.tensordot(np.roll(self.terms.kernels, -step, axis=1), recent, axes=1)
            flat = by_term.reshape(-1, paths)
            free = level[:, None] + self.weights @ flat + (drive(flat) if drive else 0)
            if self.activity_coef is not None:
                free += self.activity_coef @ activity(by_term.sum(axis=1))
            eta[step] = np.clip(free, floor, ceiling)
            capped |= ((np.abs(free) if self._is_additive else free) > ceiling).any(axis=0)
            draws[step] = self.family.sample(rng, eta[step], dispersion)
            # Noise that sums to zero keeps a linear model's means exact.
            if self._is_additive and paths >= 100:
                draws[step] -= (draws[step] - eta[step]).mean(axis=1, keepdims=True)
            phi = self.terms.phi(
                np.maximum(draws[step], 0) if self.terms.transform == "log1p" else draws[step]
            )
            recent[(-step - 1) % self.terms.lags] = phi * self.sources[:, None]
        eta[~known], draws[~known] = np.nan, np.nan
        given_path = Conditional(self.family, eta.transpose(2, 0, 1), self.dispersion)
        return Simulated(given_path, draws.transpose(2, 0, 1), float(capped.mean()))

    @property
    def is_linear(self) -> bool:
        return self._is_additive and self.terms.transform == "identity"

    @property
    def _is_additive(self) -> bool:
        """Whether x is η plus noise."""
        return self.family.name in ("gaussian", "gumbel")
