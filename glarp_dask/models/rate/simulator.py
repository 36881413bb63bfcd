"""Counts whose rate follows their own recent past."""

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask.data.series import as_series
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.rate.fit import EventRateFit
from glarp_dask.models.rate.model import EventRate, Share, rate_dataset


class EventRateSimulator(Simulator):
    """Poisson counts with an exponentially smoothed rate."""

    rate: float = Field(default=5.0, gt=0, le=1e12, description="Mean counts lie within a factor 2 of this.")
    decay: Share = Field(default=0.75, description="The weight of the old rate in each step.")
    baseline: Share = Field(default=0.2, description="The weight of the long-run mean. At 0, series die out.")

    def _draw(self) -> Simulation:
        rng, ones = np.random.default_rng(self.seed), np.ones(self.n_series)
        level = mean = self.rate * 2 ** rng.uniform(-1, 1, self.n_series)
        counts = np.empty((self.n_steps, self.n_series))
        for row in counts:
            row[:] = rng.poisson(level + self.baseline * (mean - level))
            level = self.decay * level + (1 - self.decay) * row
        data = as_series(xr.DataArray(counts, dims=("time", "series")))
        stored = rate_dataset(
            data, mean, self.decay * ones, self.baseline * ones, np.full(len(ones), "given")
        )
        return Simulation(
            data, EventRateFit._of(EventRate(decay=self.decay, baseline=self.baseline), stored, data)
        )
