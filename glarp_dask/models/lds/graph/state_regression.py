"""The stored states as a regression on the frame before and on the inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices


class Pairs(NamedTuple):
    """A row for each usable frame t: x_t and x_{t−1} (row, state), u_t (row, input), and its run's number."""

    values: Array
    past: Array
    inputs: Array
    run: Array

    def centred(self) -> tuple[Array, Array]:
        """The design [x_{t−1}, u_t] and the responses x_t, each less its mean in the run."""
        table = np.hstack([self.past, self.inputs, self.values])
        for run in np.unique(self.run):
            table[self.run == run] -= table[self.run == run].mean(axis=0)
        size = self.values.shape[1]
        return table[:, :-size], table[:, -size:]


def runs_by_subject(stored: xr.Dataset) -> list[list[slice]]:
    """The frames of each subject's runs."""
    runs, owners = segment_slices(stored["states"]), stored["run_subject"].values
    return [[runs[run] for run in np.flatnonzero(owners == own)] for own in range(stored.sizes["subject"])]


def state_pairs(stored: xr.Dataset, runs: Sequence[slice]) -> Pairs:
    """Only these runs are read, so that a thousand subjects can be taken in turn."""

    def read(name: str) -> Array:
        return np.concatenate([stored.variables[name][run].values for run in runs])

    states = read("states").astype(float)
    run = np.repeat(np.arange(len(runs)), [run.stop - run.start for run in runs])
    # The states of censored frames are interpolated, and would only repeat the fitted weights.
    observed = read("observed").astype(bool) if "observed" in stored else np.ones(len(run), bool)
    now = 1 + np.flatnonzero(observed[1:] & observed[:-1] & (run[1:] == run[:-1]))
    inputs = read("input_values") if "input_values" in stored else np.empty((len(run), 0))
    now = now[np.isfinite(inputs[now]).all(axis=1)]
    return Pairs(states[now], states[now - 1], inputs[now], run[now])
