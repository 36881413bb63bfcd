"""Regression with blurred GEV errors, fitted by the quantile loss at several levels at once.

The quantile of row t at level p is a_t′β + Q_p(angle, ξ) √(exp(2 b_t′γ) + extra_t). Q is that of a Gaussian
of spread cos(angle) plus a centred GEV that, at ξ = 0, has the spread sin(angle).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from glarp_dask._core.types import Array
from glarp_dask.solvers.gev.hidden_location import HiddenLocation

GUMBEL_SPREAD = np.pi / np.sqrt(6)

_LEVELS = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98])
# Some of the Gaussian always stays, so that no value lies outside the support.
_ANGLES = (0.2, 1.4)
_FIRST_ANGLE = 0.9
_LARGEST_LOG_SPREAD = 10.0
_DIFFERENCE_STEP = 1e-3
_MAX_ITER = 60


class QuantileFit(NamedTuple):
    angle: float
    xi: float
    mean_weights: Array  # β
    spread_weights: Array  # γ


class QuantileProblem(NamedTuple):
    """Each array has a row for each observation. The first column of `spread_design` is all ones."""

    response: Array
    floor: Array  # below which the response is censored, or −∞
    mean_design: Array
    spread_design: Array
    extra: Array  # a known variance

    @property
    def levels(self) -> Array:
        """Spread over the share of the distribution that is not censored."""
        censored = np.mean(self.response <= self.floor)
        return censored + (1 - censored) * _LEVELS

    def loss(self, quantiles: Array) -> float:
        """The log of the weighted quantile loss of `quantiles` (level, row).

        Near the truth, its differences times the number of rows are about those of the log likelihood.
        """
        return self._loss_and_slopes(quantiles)[0]

    def quantiles(self, fit: QuantileFit) -> Array:
        """(level, row)."""
        spread = np.sqrt(self._variance(fit) + self.extra)
        return self.mean_design @ fit.mean_weights + np.outer(self._standard(fit.angle, fit.xi), spread)

    def solve(self, xi_limits: tuple[float, float]) -> QuantileFit:
        """Minimise `loss` by L-BFGS, from errors of constant spread. With many rows its kinks are slight."""
        from scipy.optimize import minimize

        start = np.zeros(2 + self.mean_design.shape[1] + self.spread_design.shape[1])
        start[:2] = _FIRST_ANGLE, np.clip(0, *xi_limits)
        bounds = [_ANGLES, xi_limits] + [(-np.inf, np.inf)] * (len(start) - 2)
        options = {"ftol": 1e-6, "maxiter": _MAX_ITER}
        found = minimize(self._objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return self._unpacked(found.x)

    def _objective(self, parameters: Array) -> tuple[float, Array]:
        fit = self._unpacked(parameters)
        variance, standard = self._variance(fit), self._standard(fit.angle, fit.xi)
        spread = np.sqrt(variance + self.extra)
        loss, slopes = self._loss_and_slopes(self.mean_design @ fit.mean_weights + np.outer(standard, spread))
        moved = (
            self._standard(fit.angle + _DIFFERENCE_STEP, fit.xi),
            self._standard(fit.angle, fit.xi + _DIFFERENCE_STEP),
        )
        by_shape = (np.array(moved) - standard) @ (slopes @ spread) / _DIFFERENCE_STEP
        by_spread = (standard @ slopes * variance / spread) @ self.spread_design
        return loss, np.r_[by_shape, slopes.sum(axis=0) @ self.mean_design, by_spread]

    def _loss_and_slopes(self, quantiles: Array) -> tuple[float, Array]:
        """A Gaussian's loss at a level is its density there. Divided by that, the levels count alike."""
        levels = self.levels[:, None]
        excess = self.response - np.maximum(quantiles, self.floor)
        prices = np.exp(special.ndtri(levels) ** 2 / 2) * (levels - (excess < 0))
        total = max(float((prices * excess).sum()), 1e-300)
        return np.log(total), -prices * (quantiles > self.floor) / total

    def _variance(self, fit: QuantileFit) -> Array:
        log_spread = self.spread_design @ fit.spread_weights
        return np.exp(2 * np.clip(log_spread, -_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD))

    def _standard(self, angle: float, xi: float) -> Array:
        return centred_quantiles(self.levels, np.cos(angle) ** 2, np.sin(angle) / GUMBEL_SPREAD, xi)

    def _unpacked(self, parameters: Array) -> QuantileFit:
        mean_weights, spread_weights = np.split(parameters[2:], [self.mean_design.shape[1]])
        return QuantileFit(parameters[0], parameters[1], mean_weights, spread_weights)


def centred_quantiles(levels: Array, variance: float, scale: float, xi: float) -> Array:
    """(level) of a Gaussian plus a GEV, less their mean."""
    errors = HiddenLocation(np.zeros(1), np.array([variance]), np.array([scale]), np.array([xi]))
    return errors.quantiles(levels.tolist())[:, 0] - errors.mean()
