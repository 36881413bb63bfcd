"""The passes over a field: its leading patterns, what the data say of them, and their filtered states."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.svd import block_svd
from glarp_dask.engine.tasks import map_blocks, share, stream_blocks
from glarp_dask.models.core.records import join_blocks
from glarp_dask.models.core.screening import SeriesSummary, fewest_values, unfitted_status
from glarp_dask.solvers.statespace.field_sampler import Evidence, Parameters
from glarp_dask.solvers.statespace.kalman import Dynamics, kalman_filter

_USUAL_MODES = 10


class Modes(NamedTuple):
    """`mean` (series), `patterns` H (series, mode) for states of unit variance, and which cells vary."""

    mean: Array
    patterns: Array
    varying: Array


def find_modes(data: xr.DataArray, blocks: list[Any], n_modes: int | None) -> tuple[Modes, Array]:
    """The leading EOFs of the anomalies, in which a missing value counts as zero, and `unfitted_status`."""
    mean, summary = join_blocks(map_blocks(_survey, blocks))
    unfitted = unfitted_status(summary.n_observed, summary.varies, fewest=fewest_values(len(data)))
    mean, varying = np.where(unfitted == "too few values", np.nan, mean), unfitted == ""
    most = min(int(varying.sum()), len(data) - 1) - 1
    if (n_modes or 1) > most:
        raise InputError(
            f"{n_modes or 1} modes need more varying series and steps than that, but the data have "
            f"{varying.sum():,} and {len(data):,}. Ask for fewer 'n_modes', or use ARIMA for single series."
        )
    rank = n_modes or min(_USUAL_MODES, (most + 1) // 2)
    _, values, right = block_svd(_anomalies, blocks, share((mean, varying)), n_rows=len(data), rank=rank)
    real = values > 1e-7 * values[0]
    patterns = (right * values / np.sqrt(len(data)))[:, real] * varying[:, None]
    return Modes(mean, patterns, varying), unfitted


def evidence_in(blocks: list[Any], modes: Modes) -> Evidence:
    """Summed in block order. A block without gaps has one `gram` for all its steps."""
    totals: Any = (0.0,) * 4
    for part in stream_blocks(_evidence, blocks, share(modes)):
        totals = [total + more for total, more in zip(totals, part, strict=True)]
    return Evidence(*totals)


def filtered_states(evidence: Evidence, earlier: Array, parameters: Parameters) -> tuple[Array, Array]:
    """The mean (time, mode) and covariance of each state, given the data up to it on its own chain."""
    origin = np.arange(len(earlier))
    for step in np.flatnonzero(earlier >= 0):
        origin[step] = origin[earlier[step]]
    order, size = np.argsort(origin, kind="stable"), len(parameters.transition)
    dynamics = Dynamics(parameters.transition, parameters.innovation_covariance, np.zeros(size), np.eye(size))
    gram = evidence.gram[0] if len(evidence.gram) == 1 else evidence.gram[order]
    noise = parameters.noise_variance
    run = kalman_filter(
        dynamics, gram / noise, evidence.projected[order] / noise, np.flatnonzero(earlier[order] < 0)
    )
    back = np.argsort(order)
    return run.means[back], run.covariances.at(back)


def _survey(block: SeriesBlock) -> tuple[Array, SeriesSummary]:
    values = block.load(float)
    return mean_of_known(values), SeriesSummary.of(values)


def _anomalies(block: SeriesBlock, cells: tuple[Array, Array]) -> Array:
    mean, varying = (each[block.columns] for each in cells)
    return np.nan_to_num(block.load(float) - mean, copy=False) * varying


def _evidence(block: SeriesBlock, modes: Modes) -> Evidence:
    mean, patterns, varying = (each[block.columns] for each in modes)
    anomalies, patterns = (block.load(float) - mean)[:, varying], patterns[varying]
    missing = ~np.isfinite(anomalies)
    anomalies[missing] = 0
    gram = (patterns.T @ patterns)[None]
    if missing.any():
        gram = np.repeat(gram, len(anomalies), axis=0)
        for step in np.flatnonzero(missing.any(axis=1)):
            gram[step] = patterns[~missing[step]].T @ patterns[~missing[step]]
    return Evidence(gram, anomalies @ patterns, float(np.vdot(anomalies, anomalies)), (~missing).sum())
