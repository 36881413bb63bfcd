"""Scans with known maps and a known graph between them."""

from typing import Literal

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import Cost
from glarp_dask._core.types import Array
from glarp_dask.data.series import as_series
from glarp_dask.engine.blocks import series_slices
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.models.lds.dataset import in_standard_order, labelled, lds_dataset, smoothing_of
from glarp_dask.models.lds.dynamics import StateProcess
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.maps import project
from glarp_dask.models.lds.model import LDS
from glarp_dask.models.lds.scan import survey

_BLOB_SPREAD = 2.0
_BLOB_DISTANCE = 4.0
_LARGEST_RADIUS = 0.95
_BURN_IN = 200


def cube(n_voxels: int) -> tuple[int, Array]:
    """The side of the smallest cube that holds the voxels, and their (voxel, 3) indices in it."""
    side = int(np.ceil(np.cbrt(n_voxels) - 1e-9))
    return side, np.column_stack(np.unravel_index(np.arange(n_voxels), (side,) * 3))


def stabilising_factor(transition: Array) -> float:
    """What to multiply A by, so that its spectral radius is at most 0.95."""
    return min(1, _LARGEST_RADIUS / np.abs(np.linalg.eigvals(transition)).max())


def draw_states(rng: np.random.Generator, transition: Array, n_steps: int) -> Array:
    """(time, state) from the stationary process x_{t+1} = A x_t + N(0, I)."""
    states = rng.standard_normal((_BURN_IN + n_steps, len(transition)))
    for step in range(1, len(states)):
        states[step] += transition @ states[step - 1]
    return states[_BURN_IN:]


class LDSSimulator(Simulator):
    """A scan of hidden networks that drive one another, seen through noise."""

    n_series: int = Field(
        default=8000, ge=1, description="Number of voxels. They fill a cube, slice by slice."
    )
    n_steps: int = Field(default=1000, ge=2, description="Number of time steps.")
    n_states: int = Field(default=20, ge=1, description="Number of states.")
    design: Literal["blobs", "paper"] = Field(
        default="blobs",
        description="blobs: Gaussian blobs in a volume, each driven by two others. paper: the design of the "
        "MR. SID paper, with sorted normal maps and a fifth of the weights zero.",
    )

    def _cost(self) -> Cost:
        n, steps, size = self.n_series, self.n_steps, self.n_states
        n_bytes = 4 * n * (2 * steps + 6 * size) + 16 * size * (steps + 4 * size)
        return Cost(
            n_bytes, steps * (1e-5 + 3e-8 * n + 2e-10 * size * (n + size)) + 1e-8 * size**3 + 3e-3 * size
        )

    def _draw(self) -> Simulation:
        rng = np.random.default_rng(self.seed)
        shape = (self.n_steps, self.n_series)
        data = xr.DataArray(np.empty(shape, np.float32), dims=("time", "series"))
        if self.design == "blobs":
            side, voxels = cube(self.n_series)
            loadings, transition = self._blobs(rng, voxels), self._sparse_graph(rng)
            spread = rng.uniform(0.5, 1.5, self.n_series)
            geometry = {"kind": "volume", "shape": [side] * 3, "affine": np.diag([2.0, 2, 2, 1]).tolist()}
            data = data.assign_coords(
                {axis: ("series", index) for axis, index in zip("ijk", voxels.T, strict=True)}
            )
            data.attrs["geometry"] = geometry
        else:
            loadings = np.sort(rng.standard_normal((self.n_series, self.n_states)), axis=0)
            transition, spread = self._dense_graph(rng), np.ones(self.n_series)
        transition *= stabilising_factor(transition)

        states = draw_states(rng, transition, self.n_steps)
        for part in series_slices(shape):
            noise = rng.standard_normal((self.n_steps, part.stop - part.start), dtype=np.float32)
            data.values[:, part] = states @ loadings[part].T + noise * spread[part]
        data = as_series(data)
        return Simulation(
            data,
            self._truth(
                data,
                StateProcess(transition[None], states[0], 1.0, np.eye(len(transition))),
                loadings,
                spread**2,
            ),
        )

    def _truth(self, data: xr.DataArray, process: StateProcess, loadings: Array, noise: Array) -> LDSFit:
        scan = survey(data, np.zeros(1, dtype=int), np.zeros((1, self.n_series)))
        maps, process = in_standard_order(project(scan, loadings, noise), process)
        dataset = lds_dataset(
            scan, maps, process, smoothing_of(scan, maps, process), "given", estimated=False
        )
        return LDSFit._of(LDS(n_states=self.n_states), labelled(dataset, data, scan.runs, [""]), data)

    def _blobs(self, rng: np.random.Generator, voxels: Array) -> Array:
        centres = np.empty((0, 3))
        for candidate in rng.uniform(0, voxels.max(axis=0), (200 * self.n_states, 3)):
            if (
                len(centres) < self.n_states
                and (np.linalg.norm(centres - candidate, axis=1) >= _BLOB_DISTANCE).all()
            ):
                centres = np.vstack([centres, candidate])
        if len(centres) < self.n_states:
            raise InputError(
                f"{self.n_series:,} voxels hold only about {len(centres):,} blobs, not {self.n_states:,}. "
                "Raise `n_series`, lower `n_states`, or use the design 'paper'."
            )
        squared = (voxels**2).sum(axis=1)[:, None] - 2 * voxels @ centres.T + (centres**2).sum(axis=1)
        # Far tails are cut off, since subnormal numbers slow products down.
        shapes = np.exp(-np.minimum(squared / (2 * _BLOB_SPREAD**2), 40))
        return shapes * rng.uniform(0.7, 1.5, self.n_states)

    def _sparse_graph(self, rng: np.random.Generator) -> Array:
        transition = np.diag(rng.uniform(0.3, 0.7, self.n_states))
        count = min(2, self.n_states - 1)
        for target, row in enumerate(transition):
            sources = rng.choice(np.delete(np.arange(self.n_states), target), count, replace=False)
            row[sources] = rng.choice([-1, 1], count) * rng.uniform(0.2, 0.4, count)
        return transition

    def _dense_graph(self, rng: np.random.Generator) -> Array:
        weights = rng.standard_normal((self.n_states, self.n_states))
        weights[np.abs(weights) < np.quantile(np.abs(weights), 0.2)] = 0
        return weights + np.sqrt(self.n_states) * np.eye(self.n_states)
