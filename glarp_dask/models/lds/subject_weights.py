"""Each subject's transition matrix without a penalty, from the stored states."""

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.models.core.subject_weights import weights_dataset
from glarp_dask.solvers.edges.unshrunken import jackknifed, least_squares, run_levels


def state_weights(stored: xr.Dataset) -> xr.Dataset:
    """A in x_t = level of the run + A x_{t−1} + B u_t. One subject's states are in memory at a time."""
    runs, owners = segment_slices(stored["states"]), stored["run_subject"].values
    found = [
        _of_subject(stored, [runs[run] for run in np.flatnonzero(owners == subject)])
        for subject in range(stored.sizes["subject"])
    ]
    return weights_dataset(found, stored["subject"].values, stored["state"].values)


def _of_subject(stored: xr.Dataset, runs: list[slice]) -> tuple[Array, Array, int]:
    def read(name: str) -> Array:
        return np.concatenate([stored.variables[name][run].values for run in runs])

    states = read("states").astype(float)
    run = np.repeat(np.arange(len(runs)), [run.stop - run.start for run in runs])
    # The states of censored frames are interpolated, and would only repeat the fitted weights.
    observed = read("observed").astype(bool) if "observed" in stored else np.ones(len(run), bool)
    now = 1 + np.flatnonzero(observed[1:] & observed[:-1] & (run[1:] == run[:-1]))
    inputs = read("input_values") if "input_values" in stored else np.empty((len(run), 0))
    now = now[np.isfinite(inputs[now]).all(axis=1)]
    values, past, nuisance = states[now], states[now - 1], np.c_[run_levels(run[now]), inputs[now]]
    return *jackknifed(lambda rows: least_squares(values[rows], past[rows], nuisance[rows]), run[now]), len(
        now
    )
