"""One subject's weights without a penalty, for group tests."""

from functools import partial

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_starts
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.glarp.estimation.work import set_up
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.edges.unshrunken import Estimate, jackknifed, least_squares, run_levels


def has_unshrunken_weights(model: GLARPOptions) -> bool:
    return model.family == "gaussian" and model.kernels is None and not model.nonlinear


def unshrunken_weights(model: GLARPOptions, data: xr.DataArray) -> tuple[Array, Array, int]:
    """Weights and variances (series, lag · series), NaN where unknown, and the most steps behind any.

    Each run has a level of its own, and inputs and seasons are held fixed. No gap is filled, since filled
    values would only repeat the fitted weights.
    """
    layout, values = set_up(model, data).layout, load_values(data).astype(float)
    lags, targets, inputs = layout.terms.lags, layout.targets, layout.covariates.columns.T
    now = lags + np.flatnonzero(layout.has_history & np.isfinite(inputs[lags:]).all(axis=1))
    past = lagged(layout.terms.phi(values), now, np.arange(lags * len(values))).T
    runs, present = np.cumsum(segment_starts(data))[now], values[:, now].T
    allowed = np.isfinite(layout.weights(targets)).reshape(-1, past.shape[1])
    allowed = np.broadcast_to(allowed, (len(targets), past.shape[1]))
    # Targets with the same sources and the same gaps share one regression.
    alike: dict[bytes, list[int]] = {}
    for place in np.flatnonzero(layout.sources[targets]):
        key = allowed[place].tobytes() + np.isnan(present[:, targets[place]]).tobytes()
        alike.setdefault(key, []).append(int(place))
    found, steps = np.full((2, len(values), past.shape[1]), np.nan), 0
    for places in alike.values():
        own, columns = targets[places], np.flatnonzero(allowed[places[0]])
        rows = np.flatnonzero(np.isfinite(present[:, own[0]]) & np.isfinite(past[:, columns]).all(axis=1))
        nuisance = np.c_[run_levels(runs[rows]), inputs[now[rows]]]
        on_rows = partial(_on_rows, present[np.ix_(rows, own)], past[np.ix_(rows, columns)], nuisance)
        found[:, own[:, None], columns] = jackknifed(on_rows, runs[rows])
        steps = max(steps, len(rows))
    return found[0], found[1], steps


def _on_rows(present: Array, past: Array, nuisance: Array, rows: Array) -> Estimate:
    return least_squares(present[rows], past[rows], nuisance[rows])
