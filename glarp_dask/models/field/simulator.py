"""A field on a grid, made of a few smooth patterns that turn into one another."""

import numpy as np
import xarray as xr
from pydantic import Field, FiniteFloat

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import Cost
from glarp_dask.data.series import as_series
from glarp_dask.engine.blocks import series_blocks
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.field.fit import FieldFit, field_dataset
from glarp_dask.models.field.model import FieldModel
from glarp_dask.models.field.modes import Modes, evidence_in
from glarp_dask.solvers.statespace.field_sampler import Parameters


class FieldModelSimulator(Simulator):
    """A field on a grid of `lon` and `lat`, made of a few smooth patterns that turn into one another."""

    n_series: int = Field(default=200, ge=2, description="Number of cells.")
    n_modes: int = Field(default=3, ge=1, description="Number of patterns.")
    lead: int = Field(default=1, ge=1, description="The number of steps that one transition looks ahead.")
    persistence: float = Field(
        default=0.85, ge=0, lt=1, description="What a transition keeps of a state's size."
    )
    noise: FiniteFloat = Field(
        default=0.5, gt=0, description="The standard deviation of the noise in a cell."
    )

    def _cost(self) -> Cost:
        n, size = self.n_series, self.n_modes
        n_bytes = 32 * size * (n + self.n_steps + 3 * size) + 8 * size * self.lead
        return super()._cost().plus(n_bytes, 1e-9 * size * (n + size) * (size + self.n_steps))

    def _draw(self) -> Simulation:
        from scipy.linalg import expm

        if self.n_modes >= self.n_series:
            raise InputError(
                f"{self.n_modes} patterns need more than {self.n_series} cells. Raise 'n_series'."
            )
        rng, size, width = np.random.default_rng(self.seed), self.n_modes, int(np.sqrt(2 * self.n_series))
        lat, lon = np.divmod(np.arange(self.n_series), width)
        waves = np.c_[lon, lat] / width @ rng.normal(0, 5 + size, (2, size)) + rng.uniform(0, 2 * np.pi, size)
        patterns = np.linalg.qr(np.cos(waves))[0] * np.sqrt(self.n_series / np.arange(1, size + 1))

        # A damped rotation keeps every state at unit variance.
        twist = rng.normal(0, 0.3 / np.sqrt(size), (size, size))
        kept = self.persistence
        truth = Parameters(kept * expm(twist - twist.T), (1 - kept**2) * np.eye(size), self.noise**2)
        states = rng.standard_normal((self.n_steps, size))
        for step in range(self.lead, self.n_steps):
            states[step] = truth.transition @ states[step - self.lead] + np.sqrt(1 - kept**2) * states[step]
        values = states @ patterns.T + self.noise * rng.standard_normal((self.n_steps, self.n_series))

        spacing = min(1.0, 80 / width)
        places = {"lon": ("series", spacing * lon), "lat": ("series", spacing * lat)}
        data = as_series(xr.DataArray(values, places, ("time", "series")))
        modes = Modes(np.zeros(self.n_series), patterns, np.ones(self.n_series, bool))
        draws = {name: np.array([[value]]) for name, value in truth._asdict().items()}
        stored = field_dataset(modes, draws, evidence_in(series_blocks(values), modes), data, self.lead)
        stored = stored.assign(status=("series", np.full(self.n_series, "given")))
        return Simulation(data, FieldFit._of(FieldModel(n_modes=size, lead=self.lead), stored, data))
