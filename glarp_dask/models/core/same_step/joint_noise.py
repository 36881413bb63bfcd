"""A sparse Gaussian copula, through which simulated paths share their noise within a step.

Each series' normal score is a regression on those of a few earlier series: z = B z + √d ε, with B strictly
lower triangular. Unlike correlations that are set pair by pair, any such B and d give a valid distribution.

Its correlations are matched to those of the residuals, for small counts too, so that a total of several
series varies as it should.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermevander
from scipy import sparse, special
from scipy.sparse.linalg import spsolve_triangular

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.families.predictive import Conditional
from glarp_dask.families.warped import knot_scores
from glarp_dask.models.core.same_step.residuals import Residuals
from glarp_dask.models.core.same_step.search import target_blocks
from glarp_dask.solvers.edges.same_step import select_neighbours

_SCORES = knot_scores(201)
_ORDERS = np.arange(1, 13)
_CORRELATIONS = np.linspace(-1, 1, 201)
_LEAST_EIGENVALUE = 1e-3
_SERIES_PER_BLOCK = 256
_SMALLEST_LEVEL = 1e-12


@dataclass(frozen=True)
class JointNoise:
    weights: sparse.csr_array
    """B (series, series)."""
    own_spread: Array
    """(series): √d."""
    spread: Array
    """(series): the standard deviation of z, which is near 1."""

    @classmethod
    def learnt(cls, residuals: Residuals, typical: Conditional) -> "JointNoise":
        """From Pearson's `residuals` and a few `typical` forecasts (forecast, series)."""
        size, blocks = len(residuals.usable), target_blocks(residuals)
        parts = [
            Conditional(typical.family, typical.eta[:, part], typical.dispersion[part])
            for part in cut(size, _SERIES_PER_BLOCK)
        ]
        hermite = np.concatenate(map_blocks(_hermite_coefficients, parts))
        weights, own_spread = sparse.lil_array((size, size)), np.ones(size)
        for block in map_blocks(_regressions, blocks, share(residuals), share(hermite)):
            for target, sources, row, left in block:
                weights[target, sources], own_spread[target] = row, np.sqrt(left)
        unscaled = cls(sparse.csr_array(weights), own_spread, np.ones(size))
        variance = sum(
            (unscaled.scores(np.eye(size, part.stop - part.start, -part.start)) ** 2).sum(axis=1)
            for part in cut(size, _SERIES_PER_BLOCK)
        )
        return cls(unscaled.weights, own_spread, np.sqrt(variance))

    @classmethod
    def stored_in(cls, stored: xr.Dataset) -> "JointNoise | None":
        if not stored.sizes.get("noise_pair"):
            return None
        weight, target, source, *spreads = (
            stored[f"joint_noise_{name}"].values
            for name in ("weight", "target", "source", "own_spread", "spread")
        )
        return cls(sparse.csr_array((weight, (target, source)), shape=(len(spreads[0]),) * 2), *spreads)

    def variables(self) -> dict[str, xr.Variable]:
        entries = sparse.coo_array(self.weights)
        by_pair = {"weight": entries.data, "target": entries.row, "source": entries.col}
        by_series = {"own_spread": self.own_spread, "spread": self.spread}
        return {
            f"joint_noise_{name}": xr.Variable(dimension, values)
            for dimension, named in (("noise_pair", by_pair), ("series", by_series))
            for name, values in named.items()
        }

    def scores(self, shocks: Array) -> Array:
        """Dependent standard normal values (series, path), from independent ones."""
        z = spsolve_triangular(-self.weights, self.own_spread[:, None] * shocks, unit_diagonal=True)
        return z / self.spread[:, None]

    def levels(self, rng: np.random.Generator, paths: int) -> Array:
        """Dependent uniform values (series, path), for a family's quantile function."""
        return levels_of(self.scores(rng.standard_normal((len(self.spread), paths))))


def levels_of(scores: Array) -> Array:
    """Φ(z), kept off 0 and 1, where quantiles are infinite."""
    return np.clip(special.ndtr(scores), _SMALLEST_LEVEL, 1 - _SMALLEST_LEVEL)


def _hermite_coefficients(typical: Conditional) -> Array:
    """(series, k): a_k = E[r(z) He_k(z)] / √k!, for Pearson's residual r of the value with normal score z.

    By Mehler's formula, scores with the correlation ρ give residuals with the correlation Σ_k a_k b_k ρ^k.
    For small counts that is far less than ρ.
    """
    chances = special.softmax(-(_SCORES**2) / 2)
    values = typical.quantiles(special.ndtr(_SCORES).tolist())
    pearson = ((values - typical.mean()) / np.sqrt(np.maximum(typical.variance(), 1e-300))).mean(axis=1)
    polynomials = hermevander(_SCORES, _ORDERS[-1])[:, 1:] / np.sqrt(special.factorial(_ORDERS))
    return np.nan_to_num(pearson.T * chances @ polynomials)


def _regressions(
    targets: Array, residuals: Residuals, hermite: Array
) -> list[tuple[int, list[int], Array, float]]:
    """Each target, the earlier series that predict it, its row of B, and d."""
    earlier = residuals.others(targets) & (np.arange(len(hermite)) < targets[:, None])
    chosen = select_neighbours(residuals.design, residuals.errors[targets], earlier)[0]
    found = []
    for target, sources in zip(targets.tolist(), chosen, strict=True):
        if sources:
            members = [target, *sources]
            matrix = _score_correlations(residuals.errors[members], hermite[members])
            row = np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
            found.append((target, sources, row, matrix[0, 0] - row @ matrix[1:, 0]))
    return found


def _score_correlations(errors: Array, hermite: Array) -> Array:
    """The positive definite correlations of normal scores that give `errors` (member, time) theirs."""
    known, filled = np.isfinite(errors).astype(float), np.nan_to_num(errors)
    seen, matrix = filled @ filled.T / np.maximum(known @ known.T, 1), np.eye(len(errors))
    powers = _CORRELATIONS[:, None] ** _ORDERS
    for i, j in zip(*np.triu_indices(len(errors), 1), strict=True):
        implied = np.maximum.accumulate(powers @ (hermite[i] * hermite[j]))
        matrix[i, j] = matrix[j, i] = np.interp(seen[i, j], implied, _CORRELATIONS)
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, _LEAST_EIGENVALUE) @ axes.T
