"""Maps that a fit is given and holds: those of an earlier fit, or a template image."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.models.lds.dynamics import StateProcess

_LEAST_INDEPENDENCE = 1e-6


class GivenMaps(NamedTuple):
    """A template has no `noise` and no `roughness`, and leaves the penalty at √frames."""

    loadings: Array
    noise: Array | None
    usable: Array | None
    roughness: Array
    """smoothness · C′LC."""
    process: StateProcess
    """Where each subject's EM starts."""
    penalty: float
    per_frames: float | None
    """If given, `penalty` is meant for so many frames, and grows with the root of a subject's."""

    def penalty_for(self, n_frames: float) -> float:
        return float(self.penalty * np.sqrt(n_frames / self.per_frames)) if self.per_frames else self.penalty


def of_fit(stored: xr.Dataset) -> GivenMaps:
    """Where the training runs began says nothing of new ones, which start from the states' spread."""
    noise, size = stored["noise_variance"].values, stored.sizes["state"]
    state_noise = stored["state_noise"].values if "state_noise" in stored else np.eye(size)
    spread = max(1.0, float(np.einsum("sjj->sj", stored["state_covariance"].values).mean()))
    transition = stored["transition"].values.mean(axis=0, keepdims=True)
    return GivenMaps(
        stored["loadings"].values,
        np.where(noise > 0, noise, 1.0),
        noise > 0,
        stored["roughness"].values if "roughness" in stored else np.zeros((size, size)),
        StateProcess(transition, np.zeros(size), spread, state_noise),
        float(stored["penalty"]) if "penalty" in stored else 0.0,
        stored.sizes["time"] / stored.sizes["subject"],
    )


def of_template(path: Path, data: xr.DataArray) -> GivenMaps:
    """The maps of an image in the data's space. A single map of whole numbers is taken as an atlas."""
    from glarp_dask.data.readers.images.geometry import maps_at_series

    loadings = maps_at_series(path, data["series"], data.attrs)
    size, norms = loadings.shape[1], np.linalg.norm(loadings, axis=0)
    if not norms.all():
        raise InputError(
            f"Map {1 + norms.argmin():,} of {path} is zero wherever the data have series. "
            "Check the mask, or take that map out of the template."
        )
    directions = loadings.astype(float) / norms
    if np.linalg.eigvalsh(directions.T @ directions)[0] < _LEAST_INDEPENDENCE:
        raise InputError(
            f"Some of the {size:,} maps of {path} are mixtures of the others where the data have series, so "
            "their states cannot be told apart. Take those maps out of the template."
        )
    process = StateProcess(np.zeros((1, size, size)), np.zeros(size), 1.0, np.eye(size))
    return GivenMaps(loadings, None, None, np.zeros((size, size)), process, 1.0, 1.0)
