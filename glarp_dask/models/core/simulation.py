"""Made-up data with a known truth, for trying a model out."""

from typing import Any, NamedTuple

import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import Cost, check_simulation
from glarp_dask._core.options import Options, Seed
from glarp_dask.models.core.registry import model_entry


class Simulation(NamedTuple):
    """What `simulate` returns: made-up data, and the truth from which they were drawn."""

    data: xr.DataArray
    """(time, series)."""
    truth: Any
    """A fit that holds the true parameters."""


class Simulator(Options):
    """A subclass declares further options and implements `_draw`."""

    n_series: int = Field(default=20, ge=1, description="Number of series.")
    n_steps: int = Field(default=500, ge=2, description="Number of time steps.")
    seed: Seed = 0

    def _simulate(self) -> Simulation:
        check_simulation(dict(self), self._cost)
        return self._draw()

    def _cost(self) -> Cost:
        """Of the data alone. A subclass adds what its own sizes take."""
        cells = self.n_series * self.n_steps
        return Cost(24 * cells + 200 * self.n_series, 5e-8 * cells + 1e-5 * (self.n_steps + self.n_series))

    def _draw(self) -> Simulation:
        raise NotImplementedError


def simulator_class(name: str) -> type[Simulator]:
    entry = model_entry(name)
    if not entry.simulates:
        raise InputError(f"The model {name!r} has no simulator. Simulate from 'glarp' or 'sparse-gev'.")
    return model_entry(entry.simulated_as or name).import_class("simulator", "Simulator")


def simulate(model: str, **options: Any) -> Simulation:
    """Draw parameters for the model of that name, and data from them: `data, truth = simulate("glarp")`."""
    return simulator_class(model)(**options)._simulate()
