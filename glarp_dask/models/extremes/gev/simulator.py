"""Independent block maxima with known parameters."""

import numpy as np
from pydantic import Field

from glarp_dask.data.series import as_series
from glarp_dask.families.gev import Extreme
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.extremes.gev.model import GEV


class GEVSimulator(Simulator):
    """Independent block maxima, with each series' parameters drawn from a range."""

    location: tuple[float, float] = Field(default=(15.0, 30.0), description="The range of the locations.")
    scale: tuple[float, float] = Field(default=(2.0, 5.0), description="The range of the scales.")
    xi: tuple[float, float] = Field(default=(-0.2, 0.3), description="The range of the shapes.")

    def _draw(self) -> Simulation:
        rng = np.random.default_rng(self.seed)
        drawn = [
            rng.uniform(min(ends), max(ends), self.n_series) for ends in (self.location, self.scale, self.xi)
        ]
        truth = GEV.from_parameters(*drawn)
        return Simulation(
            as_series(Extreme(*drawn).at(rng.gumbel(size=(self.n_steps, self.n_series)))), truth
        )
