"""Forecasts whose linear predictor is itself uncertain: a Gaussian mixture over η."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family
from glarp_dask.families.predictive import Conditional, Predictive

_REACH = 5.5  # standard deviations
_FINEST = 6  # halvings of the nodes' spacing
_VALUES_AT_ONCE = 2**20
_PRECISION = 1e-6  # of a continuous quantile, as a share of its first bracket


def blurred(
    family: Family, eta: Array, variance: Array, dispersion: Array, ceiling: Array
) -> "Conditional | Blurred":
    """X ~ family(min(η + N(0, variance), ceiling), dispersion). All broadcast to (time, series)."""
    if family.name == "gaussian":
        return Conditional(family, eta, np.sqrt(dispersion**2 + variance))
    return Blurred(family, *np.broadcast_arrays(eta, np.sqrt(variance), dispersion, ceiling))


@dataclass(frozen=True)
class Blurred(Predictive):
    """The trapezoid rule over η. A cell's nodes are closer together the higher its Fisher information."""

    family: Family
    eta: Array
    spread: Array
    dispersion: Array
    ceiling: Array
    parts: Array | None = None

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def shape(self) -> tuple[int, ...]:
        return self.eta.shape

    def of_series(self, columns: slice) -> "Blurred":
        arrays = (self.eta, self.spread, self.dispersion, self.ceiling)
        return Blurred(self.family, *(array[..., columns] for array in arrays))

    def mean(self) -> Array:
        return self._each(
            lambda _, eta, dispersion, weights: self.family.mean(eta, dispersion) @ weights, 0.0
        )

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.array([self._each(self._quantile, level) for level in levels])

    def cdf(self, x: Array) -> Array:
        return self._each(
            lambda x, eta, dispersion, weights: self.family.cdf(x, eta, dispersion) @ weights, x
        )

    def log_density(self, x: Array) -> Array:
        def mixed(x: Array, eta: Array, dispersion: Array, weights: Array) -> Array:
            return special.logsumexp(self.family.log_density(x, eta, dispersion), axis=1, b=weights)

        return self._each(mixed, x)

    def last(self, n_rows: int) -> Predictive:
        eta, spread, dispersion, ceiling = (
            each[-n_rows:] for each in (self.eta, self.spread, self.dispersion, self.ceiling)
        )
        if not spread.any():
            return Conditional(self.family, np.minimum(eta, ceiling), dispersion)
        return Blurred(self.family, eta, spread, dispersion, ceiling)

    def _quantile(self, level: Array, eta: Array, dispersion: Array, weights: Array) -> Array:
        """Bisect the cdf, between the limits that Cantelli's inequality sets."""
        means, level = self.family.mean(eta, dispersion), level[:, 0]
        mean = means @ weights
        spread = np.sqrt((self.family.variance(eta, dispersion) + (means - mean[:, None]) ** 2) @ weights)
        odds = np.sqrt(level / (1 - level))
        below, above = mean - spread / odds, mean + spread * odds
        if self.discrete:
            below, above = np.maximum(np.floor(below) - 1, -1), np.ceil(above)
        slack = (
            np.maximum(1.0, 1e-15 * above)
            if self.discrete
            else _PRECISION * (above - below) + 1e-15 * abs(mean)
        )
        while (wide := above - below > slack).any():
            middle = (below[wide] + above[wide]) / 2
            middle = np.floor(middle) if self.discrete else middle
            reached = self.family.cdf(middle[:, None], eta[wide], dispersion[wide]) @ weights >= level[wide]
            below[wide], above[wide] = np.where(reached, (below[wide], middle), (middle, above[wide]))
        return above

    def _each(self, function: Callable[..., Array], x: Any) -> Array:
        """`function(x, η, dispersion, weights)` on groups of cells, with η (cell, node)."""
        x = np.broadcast_to(x, self.eta.shape)
        result = np.full(x.shape, np.nan)
        for cells, nodes in self._groups(np.nonzero(~np.isnan(x + self.eta + self.spread + self.dispersion))):
            eta = np.minimum(
                self.eta[cells][:, None] + self.spread[cells][:, None] * nodes, self.ceiling[cells][:, None]
            )
            weights = special.softmax(-(nodes**2) / 2)
            result[cells] = function(x[cells][:, None], eta, self.dispersion[cells][:, None], weights)
        return result

    def _groups(self, cells: tuple[Array, ...]) -> Iterator[tuple[tuple[Array, ...], Array]]:
        spread, dispersion = self.spread[cells], self.dispersion[cells]
        fisher = self.family.fisher(np.minimum(self.eta[cells] + spread, self.ceiling[cells]), dispersion)
        # The rule's error is about exp(−2π²/(h² (1 + v F))) at the spacing h, for the Fisher information F.
        halvings = np.clip(np.ceil(np.log2((1 + spread**2 * (fisher + self.discrete)) / 1.5) / 2), 0, _FINEST)
        halvings[spread == 0] = -1  # these need one node
        for count in np.unique(halvings):
            nodes = (
                np.linspace(-_REACH, _REACH, int(2 * _REACH * 2**count) + 1) if count >= 0 else np.zeros(1)
            )
            members = np.flatnonzero(halvings == count)
            for part in np.array_split(members, 1 + len(members) * len(nodes) // _VALUES_AT_ONCE):
                yield tuple(axis[part] for axis in cells), nodes
