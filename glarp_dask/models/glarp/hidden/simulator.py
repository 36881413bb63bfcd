"""Random sparse networks under hidden drivers, and data from them."""

from typing import Any

import numpy as np
from pydantic import Field

from glarp_dask.models.core.model import Strength
from glarp_dask.models.glarp.hidden.fit import HiddenGLARPFit, chain_variables
from glarp_dask.models.glarp.hidden.model import HiddenGLARP
from glarp_dask.models.glarp.plain.simulator import GLARPSimulator
from glarp_dask.solvers.statespace.laplace import Belief, Chain


class HiddenGLARPSimulator(GLARPSimulator):
    """A random sparse network that a few slow, hidden drivers act on, and data from it."""

    n_series: int = Field(default=60, ge=1, description="Number of series.")
    n_factors: int = Field(default=1, ge=0, description="Number of hidden drivers.")
    persistence: float = Field(default=0.9, gt=-1, lt=1, description="Each driver's lag-1 autocorrelation.")
    strength: Strength = Field(
        default=0.9, description="The typical standard deviation of the drivers' part of η."
    )

    def _network(self, rng: np.random.Generator) -> Any:
        plain, count = super()._network(rng), self.n_factors
        loadings = rng.normal(0, self.strength / np.sqrt(max(count, 1)), (self.n_series, count))
        chain = Chain(self.persistence * np.eye(count), (1 - self.persistence**2) * np.eye(count))
        dataset = plain._dataset.assign(
            loadings=(("series", "factor"), loadings),
            loading_ridge=(("series", "factor"), np.zeros(loadings.shape)),
            drivers=(("time", "factor"), np.zeros((0, count))),
            objective_trace=("iteration", np.zeros(0)),
            **chain_variables(loadings, chain, Belief(np.zeros((1, count)), np.eye(count)[None])),
        )
        options = {name: getattr(plain.model, name) for name in plain.model.model_fields_set}
        model = HiddenGLARP(n_factors=count, **options)
        return HiddenGLARPFit(model, dataset.assign_coords(factor=np.arange(1, count + 1)))
