"""What every observation distribution offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from glarp_dask._core.types import Array

Values = Array | float


class Family(ABC):
    """The distribution of an observation x, given its linear predictor η and a dispersion.

    Every method broadcasts its arguments. A family with no dispersion ignores that argument.
    """

    name: str
    support: str  # in words, for messages
    discrete = False
    has_dispersion = False  # one that can be estimated
    dispersion_in_loss = False
    default_transform = "identity"
    max_eta = np.inf  # simulated paths are capped here

    @property
    def terms(self) -> Any:
        """The kernel `(x, eta, dispersion, loss, gradient, curvature)` that fills its last three vectors."""
        from glarp_dask.families import terms  # numba is slow to import

        return getattr(terms, self.name)

    @property
    def has_units(self) -> bool:
        """Whether x is η plus noise, so that η and the dispersion are in the units of the data."""
        return self.has_dispersion and not self.discrete

    def precision(self, dispersion: Array) -> Array:
        """What turns the loss into nats."""
        return np.ones(dispersion.shape)

    def loss(self, x: Values, eta: Values, dispersion: Values) -> Array:
        """ℓ(x, η): the negative log density, less the terms that are free of η."""
        return elementwise(self.terms, (x, eta, dispersion), 3)[0]

    def derivatives(self, x: Values, eta: Values, dispersion: Values) -> tuple[Array, Array]:
        """∂ℓ/∂η and ∂²ℓ/∂η²."""
        _, gradient, curvature = elementwise(self.terms, (x, eta, dispersion), 3)
        return gradient, curvature

    def fisher(self, eta: Values, dispersion: Values) -> Array:
        """E[∂²ℓ/∂η²]. This form holds wherever the curvature is linear in x."""
        return self.derivatives(self.mean(eta, dispersion), eta, dispersion)[1]

    def supports(self, x: Values, dispersion: Values) -> Array:
        """Whether x can be observed."""
        return np.isfinite(floats(x, dispersion)[0])

    def estimate_dispersion(self, x: Array, eta: Array) -> Array:
        """Each target's maximum-likelihood dispersion, from (targets, rows) arrays. NaN is skipped.

        The answer is 1 where the family has no dispersion, or the target has no observation.
        """
        estimates = np.ones(len(x))
        if self.has_dispersion:
            for target, (values, predictor) in enumerate(zip(*np.broadcast_arrays(x, eta), strict=True)):
                used = np.isfinite(values) & np.isfinite(predictor)
                if used.any():
                    estimates[target] = self._estimate_dispersion(*floats(values[used], predictor[used]))
        return estimates

    def _estimate_dispersion(self, x: Array, eta: Array) -> float:
        return 1.0

    def best_constant(self, x: Array, dispersion: Array) -> Array:
        """The constant η with the least loss for each row of x, (targets, rows). NaN is skipped."""
        return self.link(np.mean(x, axis=1, where=~np.isnan(x)), dispersion)

    @abstractmethod
    def log_density(self, x: Values, eta: Values, dispersion: Values) -> Array:
        """The log density or log probability of x, with all its terms."""

    @abstractmethod
    def mean(self, eta: Values, dispersion: Values) -> Array:
        """E[x]."""

    @abstractmethod
    def variance(self, eta: Values, dispersion: Values) -> Array:
        """Var[x]."""

    @abstractmethod
    def link(self, mean: Values, dispersion: Values) -> Array:
        """The η that gives this mean: infinite at the edge of the support."""

    @abstractmethod
    def cdf(self, x: Values, eta: Values, dispersion: Values) -> Array:
        """P(X ≤ x)."""

    @abstractmethod
    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        """The least x whose cdf reaches `level`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, eta: Values, dispersion: Values) -> Array:
        """One draw for each η, as float64."""


class LocationFamily(Family):
    """A family on the real line with the mean η, whose dispersion is a scale."""

    support = "finite numbers"
    has_dispersion = True

    def mean(self, eta: Values, dispersion: Values) -> Array:
        return floats(eta, dispersion)[0].copy()

    def link(self, mean: Values, dispersion: Values) -> Array:
        return floats(mean, dispersion)[0].copy()


class LogLinkFamily(Family):
    """A family with the mean e^η."""

    default_transform = "log1p"

    def mean(self, eta: Values, dispersion: Values) -> Array:
        return exp(floats(eta, dispersion)[0])

    def link(self, mean: Values, dispersion: Values) -> Array:
        return log(floats(mean, dispersion)[0])


class CountFamily(LogLinkFamily):
    """A family on 0, 1, 2, ..., by default with the mean e^η."""

    support = "whole numbers from 0 up"
    discrete = True
    max_eta = 30.0  # counts of 1e13 are still exact in float64, and within reach of NumPy's samplers

    def largest(self, dispersion: Values) -> Values:
        """The largest count."""
        return np.inf

    def supports(self, x: Values, dispersion: Values) -> Array:
        x, dispersion = floats(x, dispersion)
        return np.isfinite(x) & (x >= 0) & (x == np.floor(x)) & (x <= self.largest(dispersion))

    def quantile(self, level: Values, eta: Values, dispersion: Values) -> Array:
        """Bisect the cdf, between the limits that Cantelli's inequality sets."""
        level, eta, dispersion = floats(level, eta, dispersion)
        mean, spread = self.mean(eta, dispersion), np.sqrt(self.variance(eta, dispersion))
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = np.sqrt(level / (1 - level))
            below = np.array(np.fmax(np.floor(mean - spread / odds) - 1, -1))
            above = np.where(
                level > 0, np.minimum(np.ceil(mean + spread * odds), self.largest(dispersion)), 0
            )
        while True:
            middle = np.floor((below + above) / 2)
            unsettled = (below < middle) & (middle < above) & (level < 1)
            if not unsettled.any():
                return np.where(np.isnan(level + eta), np.nan, above)
            middle = np.asarray(middle)[unsettled]
            reached = self.cdf(middle, eta[unsettled], dispersion[unsettled]) >= level[unsettled]
            above[unsettled] = np.where(reached, middle, above[unsettled])
            below[unsettled] = np.where(reached, below[unsettled], middle)


def floats(*values: Values) -> tuple[Array, ...]:
    """The arguments as float64 arrays of one shape."""
    return tuple(np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values)))


def exp(values: Values) -> Array:
    """e^values, infinite on overflow without a warning."""
    with np.errstate(over="ignore"):
        return np.exp(values)


def log(values: Values) -> Array:
    """The logarithm, −∞ at 0 without a warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def varies(values: Array, axis: int) -> Array:
    """Whether there is more than one value along `axis`. NaN is skipped."""
    return np.fmax.reduce(values, axis=axis) > np.fmin.reduce(values, axis=axis)


def least_scale(x: Array) -> float:
    """A floor for an estimated scale, so that a perfect fit keeps a finite likelihood."""
    return max(1e-8 * float(x.std()), 1e-12 * float(np.abs(x).max())) or 1e-12


def elementwise(kernel: Callable[..., None], arguments: tuple[Values, ...], n_results: int) -> list[Array]:
    """Broadcast the arguments through a kernel that reads float64 vectors and fills `n_results` more."""
    given = [np.asarray(values, dtype=float) for values in arguments]
    shape = np.broadcast_shapes(*(values.shape for values in given))
    # One kind of array, since any other would be compiled for afresh.
    whole = (each if each.shape == shape else np.full(shape, each) for each in given)
    inputs = (np.require(each, requirements=["C", "A", "W"]) for each in whole)
    results = [np.empty(shape) for _ in range(n_results)]
    kernel(*(each.ravel() for each in (*inputs, *results)))
    return results


def falling_root(score: Callable[[float], float], low: float, high: float) -> float:
    """Where the score of a positive parameter falls through zero, or the limit that it points to."""
    from scipy.optimize import brentq

    if score(high) >= 0:
        return high
    if score(low) <= 0:
        return low
    return float(np.exp(brentq(lambda at: score(np.exp(at)), np.log(low), np.log(high), xtol=1e-8)))
