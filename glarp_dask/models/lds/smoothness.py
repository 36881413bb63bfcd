"""The penalty on differences between neighbouring series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.models.lds.scan import Totals

_MOST_SWEEPS = 300


@dataclass(frozen=True)
class Neighbours:
    """A graph whose Laplacian L gives Σ_{i~j} (c_i − c_j)² / s² = c′Lc, with s² the median variance."""

    adjacency: Any
    degrees: Array

    @classmethod
    def of(cls, scan: Totals, pairs: Array) -> "Neighbours":
        ends = pairs[scan.usable[pairs].all(axis=1)].T
        weights = np.full(ends.shape[1], 1 / np.median(scan.variance[scan.usable]))
        half = sparse.coo_array((weights, tuple(ends)), shape=(len(scan.usable),) * 2)
        adjacency = (half + half.T).tocsr()
        return cls(adjacency, adjacency.sum(axis=1))

    def roughness(self, loadings: Array) -> Array:
        """C′LC, (d, d)."""
        total = np.zeros((loadings.shape[1],) * 2)
        ends = sparse.triu(self.adjacency).tocoo()
        for part in cut(ends.nnz, 16_384):
            steps = loadings[ends.row[part]] - loadings[ends.col[part]]
            steps *= np.sqrt(ends.data[part, None])
            total += steps.T @ steps
        return total

    def smooth(self, targets: Array, noise: Array, stiffness: Array, strength: float, maps: Array) -> None:
        """Solve (stiffness_k R⁻¹ + strength L) c_k = R⁻¹ target_k for each column of `maps`, in place.

        Over-relaxed Gauss-Seidel lowers the quadratic in every sweep, so stopping early does no harm to EM.
        """
        pull = strength * self.degrees * noise
        coupling = np.quantile(pull / (1 + pull), 0.75)
        relaxation = 2 / (1 + np.sqrt(1 - coupling**2))
        graph = (self.adjacency.indptr, self.adjacency.indices, self.adjacency.data)
        tolerance = (1e-4 if maps.dtype == np.float32 else 1e-9) ** 2
        for _ in range(_MOST_SWEEPS):
            if _sweep(*graph, strength * noise, pull, stiffness, targets, relaxation, maps) <= tolerance:
                break


@kernel()
def _sweep(
    starts: Array,
    others: Array,
    weights: Array,
    strength: Array,
    pull: Array,
    stiffness: Array,
    targets: Array,
    relaxation: float,
    maps: Array,
) -> float:
    """One sweep. Gives the squared size of the change, relative to that of the maps."""
    total = np.empty(maps.shape[1])
    moved, size = 0.0, 1e-300
    for series in range(len(maps)):
        for state in range(len(total)):
            total[state] = targets[series, state]
        for link in range(starts[series], starts[series + 1]):
            weight, other = strength[series] * weights[link], others[link]
            for state in range(len(total)):
                total[state] += weight * maps[other, state]
        for state in range(len(total)):
            step = total[state] / (stiffness[state] + pull[series]) - maps[series, state]
            maps[series, state] += relaxation * step
            moved += step * step
            size += float(maps[series, state]) ** 2
    return moved / size
