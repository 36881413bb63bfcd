"""Random sparse networks of hidden locations, and maxima around them."""

import numpy as np
from pydantic import Field
from scipy import sparse

from glarp_dask._core.limits import Cost
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.families.gev import Extreme
from glarp_dask.models.core.model import Positive
from glarp_dask.models.core.network.stability import spectral_radius
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.extremes.sparse_gev.fit import FILTER_MEMORY, SparseGEVFit
from glarp_dask.models.extremes.sparse_gev.model import Shape, SparseGEV, sparse_gev_dataset

_BURN_IN = 100
_LARGEST_RADIUS = 0.95


class SparseGEVSimulator(Simulator):
    """Maxima around hidden locations that follow a random, stable, sparse network."""

    n_series: int = Field(default=9, ge=1, description="Number of series.")
    lags: int = Field(default=2, ge=1, description="Each edge has one random lag up to this.")
    parents: int = Field(default=2, ge=0, description="Number of sources of each series.")
    weights: tuple[float, float] = Field(
        default=(0.3, 0.7), description="The range of the weights' sizes. Their signs are random."
    )
    sigma: Positive = Field(default=0.3, description="The GEV scale.")
    tau: Positive = Field(default=0.1**0.5, description="The standard deviation of the locations' noise.")
    xi: Shape = Field(default=0.0, description="The GEV shape.")
    correlation: float = Field(default=0.0, ge=0, lt=1, description="Of that noise between any two series.")
    grid: bool = Field(
        default=False,
        description="Set the series on a square grid (x, y), with sources among the neighbours.",
    )

    def _cost(self) -> Cost:
        n, lags = self.n_series, self.lags
        edges = n * min(self.parents, 9 if self.grid else n)
        # Each series looks at all others for its sources, and making the network stable takes many products.
        seconds = 5e-9 * n**2 + 2e-8 * (edges + n * lags) * (self.n_steps + 400 + 4 * lags)
        return super()._cost().plus(64 * (edges + n * lags) + 8 * lags**2, seconds)

    def _draw(self) -> Simulation:
        rng = np.random.default_rng(self.seed)
        n, lags, ones = self.n_series, self.lags, np.ones(self.n_series)
        y, x = np.divmod(np.arange(n), int(np.ceil(np.sqrt(n))))
        weights, intercept = self._network(rng, x, y), rng.normal(0.2, 0.05, n)
        own, shared = self.tau * np.sqrt([1 - self.correlation, self.correlation])
        hidden = rng.normal(intercept, own, (_BURN_IN + lags + self.n_steps, n))
        if shared:
            hidden += rng.normal(0, shared, (len(hidden), 1))
        for t in range(lags, len(hidden)):
            hidden[t] += weights @ hidden[t - lags : t][::-1].ravel()
        hidden = hidden[-self.n_steps :]
        values = Extreme(hidden, self.sigma * ones, self.xi * ones).at(rng.gumbel(size=hidden.shape))
        data = as_series(values)
        if self.grid:
            data = data.assign_coords(x=("series", x), y=("series", y))
        dataset = sparse_gev_dataset(
            weights,
            intercept,
            ["given"] * n,
            **{name: getattr(self, name) * ones for name in ("sigma", "tau", "xi")},
            penalty=np.nan * ones,
            inflation=0 * ones,
            centre=values.mean(axis=0),
            spread=values.std(axis=0),
            recent=values[-FILTER_MEMORY - lags :].T,
        )
        dataset["shock_loadings"] = (("series", "shock"), np.full((n, int(shared > 0)), shared))
        return Simulation(data, SparseGEVFit._of(SparseGEV(lags=lags), dataset, data))

    def _network(self, rng: np.random.Generator, x: Array, y: Array) -> sparse.csr_array:
        n, reach = self.n_series, 1 if self.grid else np.inf
        near = (np.flatnonzero(np.maximum(abs(x - x[i]), abs(y - y[i])) <= reach) for i in range(n))
        chosen = [rng.choice(sources, min(self.parents, len(sources)), replace=False) for sources in near]
        targets, sources = np.repeat(np.arange(n), list(map(len, chosen))), np.concatenate(chosen)
        sizes = rng.uniform(min(self.weights), max(self.weights), len(sources)) * rng.choice(
            [-1, 1], len(sources)
        )
        columns = rng.integers(self.lags, size=len(sources)) * n + sources
        weights = sparse.csr_array((sizes, (targets, columns)), shape=(n, n * self.lags))
        while (radius := spectral_radius(weights, np.eye(self.lags))) > _LARGEST_RADIUS:
            weights *= min(_LARGEST_RADIUS / radius, 0.995)
        return weights
