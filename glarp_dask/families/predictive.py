"""What a forecast is before it gets labels: a distribution for every (time, series) cell."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.families.base import Family

PARTS = ("level", "own past", "others")


class Predictive(ABC):
    """Every method gives (time, series) values, NaN where there is no forecast."""

    parts: Array | None = None
    """(part, time, series), in proportion to the `PARTS` of the mean, where the model's mean is their sum."""

    @property
    def discrete(self) -> bool:
        return False

    @property
    def remarks(self) -> dict[str, float]:
        """What the user should know of how the forecast was made."""
        return {}

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def quantiles(self, levels: Sequence[float]) -> Array:
        """(level, time, series)."""

    @abstractmethod
    def cdf(self, x: Array) -> Array:
        """P(X ≤ x)."""

    @abstractmethod
    def log_density(self, x: Array) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the arrays behind it, with the series last, if `of_series` can cut it; else empty."""
        return ()

    def of_series(self, columns: slice) -> "Predictive":
        """Some series alone."""
        raise NotImplementedError

    def last(self, n_rows: int) -> "Predictive":
        """The last rows alone. A subclass overrides this if it can skip the work for the others."""
        return _LastRows(self, len(self.mean()) - n_rows)


@dataclass(frozen=True)
class Conditional(Predictive):
    """X ~ family(η, dispersion), with η (time, series) known. `dispersion` broadcasts against it."""

    family: Family
    eta: Array
    dispersion: Array
    parts: Array | None = None

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    def mean(self) -> Array:
        return _where_known(self.family.mean, self.eta, self.dispersion)

    def variance(self) -> Array:
        return _where_known(self.family.variance, self.eta, self.dispersion)

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.array([_where_known(self.family.quantile, q, self.eta, self.dispersion) for q in levels])

    def cdf(self, x: Array) -> Array:
        return _where_known(self.family.cdf, x, self.eta, self.dispersion)

    def log_density(self, x: Array) -> Array:
        return _where_known(self.family.log_density, x, self.eta, self.dispersion)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.eta.shape

    def of_series(self, columns: slice) -> "Conditional":
        shape = (*np.shape(self.dispersion)[:-1], self.eta.shape[-1])
        return Conditional(
            self.family, self.eta[..., columns], np.broadcast_to(self.dispersion, shape)[..., columns]
        )

    def last(self, n_rows: int) -> "Conditional":
        eta, dispersion = np.broadcast_arrays(self.eta, self.dispersion)
        return Conditional(self.family, eta[-n_rows:], dispersion[-n_rows:])


@dataclass(frozen=True)
class Simulated(Predictive):
    """An equal mixture over simulated paths.

    `given_path` is each value's distribution given its path so far, and `paths` holds the values that were
    drawn, both (path, time, series). Means and densities average the former, which removes most of the noise.
    """

    given_path: Predictive
    paths: Array
    capped_share: float = 0.0
    parts: Array | None = None

    @property
    def remarks(self) -> dict[str, float]:
        return {"capped_share": self.capped_share}

    @property
    def discrete(self) -> bool:
        return self.given_path.discrete

    def mean(self) -> Array:
        return self.given_path.mean().mean(axis=0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.given_path.shape

    def of_series(self, columns: slice) -> "Simulated":
        return Simulated(self.given_path.of_series(columns), self.paths[..., columns])

    def quantiles(self, levels: Sequence[float]) -> Array:
        return np.quantile(self.paths, levels, axis=0, method="inverted_cdf").astype(float, copy=False)

    def cdf(self, x: Array) -> Array:
        return self.given_path.cdf(x).mean(axis=0)

    def log_density(self, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(self.given_path.log_density(x), axis=0) - np.log(len(self.paths))


@dataclass(frozen=True)
class _LastRows(Predictive):
    whole: Predictive
    first: int

    @property
    def discrete(self) -> bool:
        return self.whole.discrete

    def mean(self) -> Array:
        return self.whole.mean()[self.first :]

    def quantiles(self, levels: Sequence[float]) -> Array:
        return self.whole.quantiles(levels)[:, self.first :]

    def cdf(self, x: Array) -> Array:
        return self.whole.cdf(self._padded(x))[self.first :]

    def log_density(self, x: Array) -> Array:
        return self.whole.log_density(self._padded(x))[self.first :]

    def _padded(self, x: Array) -> Array:
        return np.pad(x, ((self.first, 0), (0, 0)), constant_values=np.nan)


def _where_known(function: Callable[..., Array], *arguments: Any) -> Array:
    arrays = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in arguments))
    known = ~np.logical_or.reduce([np.isnan(array) for array in arrays])
    result = np.full(known.shape, np.nan)
    result[known] = function(*(array[known] for array in arrays))
    return result
