"""Random sparse networks and data from them."""

from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from glarp_dask._core.limits import Cost
from glarp_dask.models.core.model import Positive
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.glarp.options import FamilyName
from glarp_dask.models.glarp.plain.model import GLARP


class GLARPSimulator(Simulator):
    """A random sparse network, in which every series has the same number of sources, and data from it."""

    family: FamilyName = Field(
        default="poisson", description="The distribution of each value, given the past."
    )
    parents: int = Field(default=3, ge=0, description="Number of sources of each series.")
    weights: tuple[float, float] = Field(
        default=(0.15, 0.35), description="The range that weights are drawn from."
    )
    flip: float = Field(default=0.5, ge=0, le=1, description="The chance that a weight's sign is turned.")
    intercept: float = Field(default=0.3, description="The intercept of every series.")
    transform: Literal["identity", "log1p", "clip"] | None = Field(
        default=None, description="Applied to past values. Default: as for the model."
    )
    dispersion: Positive = Field(default=1.0, description="The size k, ν or σ, by the family.")
    trials: int | None = Field(default=None, ge=1, description="The number of trials of the binomial family.")
    burn_in: int = Field(default=100, ge=0, description="Steps to run before the first one that is kept.")

    def _cost(self) -> Cost:
        steps, edges = self.burn_in + self.n_steps, self.n_series * min(self.parents, self.n_series)
        # The time of the steps themselves is estimated as for any path of a fit.
        return Cost(
            64 * (steps * self.n_series + edges), 2e-5 * self.n_series + edges * (2e-7 + 2e-9 * steps)
        )

    def _draw(self) -> Simulation:
        rng = np.random.default_rng(self.seed)
        truth = self._network(rng)
        return Simulation(
            truth.simulate(self.n_steps, burn_in=self.burn_in, seed=int(rng.integers(2**32))), truth
        )

    def _network(self, rng: np.random.Generator) -> Any:
        size, count = self.n_series, min(self.parents, self.n_series)
        sources = np.concatenate([rng.choice(size, count, replace=False) for _ in range(size)])
        weights = rng.uniform(min(self.weights), max(self.weights), len(sources)) * np.where(
            rng.random(len(sources)) < self.flip, -1, 1
        )
        coef = sparse.csr_array((weights, (np.repeat(np.arange(size), count), sources)), shape=(size, size))
        options = {"family": self.family, "transform": self.transform} | (
            {"trials": self.trials} if self.trials else {}
        )
        return GLARP.from_coefficients(coef, self.intercept, dispersion=self.dispersion, **options)
