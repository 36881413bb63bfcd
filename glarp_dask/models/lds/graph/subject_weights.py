"""Each subject's transition matrix without a penalty, from the stored states."""

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.models.core.subject_weights import weights_dataset
from glarp_dask.models.lds.graph.state_regression import Pairs, runs_by_subject, state_pairs
from glarp_dask.solvers.edges.unshrunken import jackknifed, least_squares, run_levels


def state_weights(stored: xr.Dataset) -> xr.Dataset:
    """A in x_t = level of the run + A x_{t−1} + B u_t. One subject's states are in memory at a time."""
    found = [_of_subject(state_pairs(stored, runs)) for runs in runs_by_subject(stored)]
    return weights_dataset(found, stored["subject"].values, stored["state"].values)


def _of_subject(pairs: Pairs) -> tuple[Array, Array, int]:
    values, past, inputs, run = pairs
    nuisance = np.c_[run_levels(run), inputs]
    return *jackknifed(lambda rows: least_squares(values[rows], past[rows], nuisance[rows]), run), len(run)
