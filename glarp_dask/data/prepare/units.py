"""Forecasts of prepared values, transformed back to the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.base import exp, log
from glarp_dask.families.predictive import Predictive, Simulated

_QUADRATURE_NODES = 12


class Change(NamedTuple):
    """The rising map x = shift + scale · y from a prepared value y, or x = shift + e^y if `logged`."""

    shift: Any = 0.0
    scale: Any = 1.0
    logged: bool = False

    def forward(self, x: Array) -> Array:
        """y, which is −∞ for an x below all that the map reaches."""
        return log(np.maximum(x - self.shift, 0)) if self.logged else (x - self.shift) / self.scale

    def back(self, y: Array) -> Array:
        return self.shift + (exp(y) if self.logged else self.scale * y)


@dataclass(frozen=True)
class Restored(Predictive):
    """The distribution of x, where y follows `prepared` and `changes` lead, in order, from x to y."""

    prepared: Predictive
    changes: Sequence[Change]

    @property
    def discrete(self) -> bool:
        return self.prepared.discrete

    @property
    def remarks(self) -> dict[str, float]:
        return self.prepared.remarks

    def mean(self) -> Array:
        """Through a logarithm, by Gauss-Hermite quadrature over the normal scores of y."""
        if not any(change.logged for change in self.changes):
            return self._back(self.prepared.mean())
        from scipy.special import ndtr

        scores, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
        total: Any = 0.0
        for level, weight in zip(ndtr(scores), weights / weights.sum(), strict=True):
            total = total + weight * self._back(self.prepared.quantiles([level])[0])
        return total

    def quantiles(self, levels: Sequence[float]) -> Array:
        return self._back(self.prepared.quantiles(levels))

    def cdf(self, x: Array) -> Array:
        y, unreachable, _ = self._forward(x)
        return self.prepared.cdf(y) * ~unreachable

    def log_density(self, x: Array) -> Array:
        y, unreachable, log_slope = self._forward(x)
        density = self.prepared.log_density(y) - (0 if self.discrete else log_slope)
        return np.where(unreachable & ~np.isnan(density), -np.inf, density)

    def _back(self, y: Array) -> Array:
        for change in reversed(self.changes):
            y = change.back(y)
        return y

    def _forward(self, x: Array) -> tuple[Array, Array, Array]:
        """y, whether x lies below every possible value, and log dx/dy."""
        y, unreachable, log_slope = np.asarray(x, float), np.zeros((), bool), np.zeros(())
        for change in self.changes:
            y = change.forward(y)
            unreachable = unreachable | np.isneginf(y)
            y = np.where(np.isneginf(y), 0, y)
            log_slope = log_slope + (y if change.logged else np.log(change.scale))
        return y, unreachable, log_slope


def restored(prepared: Predictive, changes: Sequence[Change]) -> Predictive:
    """`Restored`, except that simulated paths stay paths."""
    if not changes:
        return prepared
    if not isinstance(prepared, Simulated):
        return Restored(prepared, changes)
    given_path = Restored(prepared.given_path, changes)
    return replace(prepared, given_path=given_path, paths=given_path._back(prepared.paths))


def independent_paths(marginal: Predictive, paths: int, seed: int) -> Simulated:
    """Paths with the given distribution at every step, and no dependence between steps."""
    values = marginal.quantiles(((np.arange(paths) + 0.5) / paths).tolist())
    return Simulated(_OnEveryPath(marginal, paths), np.random.default_rng(seed).permuted(values, axis=0))


@dataclass(frozen=True)
class _OnEveryPath(Predictive):
    marginal: Predictive
    paths: int

    def mean(self) -> Array:
        return self.marginal.mean()[None]

    def quantiles(self, levels: Sequence[float]) -> Array:
        return self.marginal.quantiles(levels)[:, None]

    def cdf(self, x: Array) -> Array:
        return np.array([self.marginal.cdf(path) for path in x])

    def log_density(self, x: Array) -> Array:
        return np.array([self.marginal.log_density(path) for path in x])
