"""Simulating the paths that follow the last values, with the checks and warnings that this needs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.errors import warn
from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut_by_work
from glarp_dask.engine.tasks import share, stream_blocks
from glarp_dask.families.predictive import Conditional, Simulated
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.gaps import draw_last_values, stored_gap_model
from glarp_dask.models.core.inputs.values import future_clock, require_known
from glarp_dask.models.core.lags import fill_last_values
from glarp_dask.models.core.network.stability import spectral_radius, warn_if_unstable
from glarp_dask.models.core.totals.shocks import Shocks
from glarp_dask.models.glarp.background.memories import MemoryState
from glarp_dask.models.glarp.covariates import Covariates
from glarp_dask.models.glarp.parameters import GLARPParameters
from glarp_dask.models.glarp.recursion import CENTRED_PATHS

_MOST_CELLS_IN_ONE_STREAM = 4_000_000
_MOST_CELLS_IN_TASK = 1_000_000
_SECONDS_A_CELL = 1e-7
_FEWEST_PATHS = 8


def run_forward(fit: GLARPParameters, future: Future, recent: Array) -> Simulated:
    """Paths of all series over `future.times`, after the values `recent` (time, series), oldest first."""
    labels, needed, several_steps = fit._dataset.indexes["series"], fit._acting, len(future.times) > 1
    future.require_room_for_paths(len(labels))
    if several_steps:
        fit._require_future_of(np.flatnonzero(needed))
    recursion = fit._recursion
    with np.errstate(invalid="ignore", divide="ignore"):
        past = recursion.terms.phi(recent)
    rng, lags = np.random.default_rng(future.seed), recursion.terms.lags
    past = np.where(np.isfinite(past), past, np.nan)
    if (gap_model := stored_gap_model(fit._dataset)) and np.isnan(past[-lags:, recursion.sources]).any():
        past = np.maximum(draw_last_values(gap_model, past, lags, future.paths, rng), fit.model._lowest_term)
    else:
        past = fill_last_values(past[-lags:], fit._dataset["typical"].values, needed, labels)[..., None]
    start = _Start(
        replace(fit, _training=None), future, _covariates(fit, future), fit._memory(future.history)
    )
    if future.paths * len(future.times) * len(labels) <= _MOST_CELLS_IN_ONE_STREAM:
        run = _simulate((past, future.paths, rng), start)
    else:
        run = _in_batches(start, past, rng)
    if run.capped_share > 0.01:
        warn(
            f"The model is unstable: {run.capped_share:.0%} of the simulated paths ran away and were "
            "capped. Try a larger penalty, bounds, or transform='clip'."
        )
    elif several_steps and recursion.is_linear:
        warn_if_unstable(spectral_radius(recursion.weights, recursion.terms.kernels))
    return run


class _Start(NamedTuple):
    fit: GLARPParameters
    future: Future
    covariates: Covariates
    memory: MemoryState | None


def _simulate(batch: tuple[Array, int, np.random.Generator], start: _Start) -> Simulated:
    (past, paths, rng), (fit, future, covariates, memory) = batch, start
    drive = fit._drive(future._replace(paths=paths), rng)
    shocks = None
    if future.shocks is not None and len(future.shocks.scores):
        scores = np.zeros((len(future.shocks.scores), past.shape[1]))
        scores[:, fit._targets] = future.shocks.scores
        shocks = Shocks(scores).steps(rng, paths)
    elif future.pairing and not fit._recursion.joint_noise:
        # A sampler of counts uses more random numbers for some means than for others.
        shocks = Shocks.independent(past.shape[1]).steps(rng, paths)
    return fit._recursion.run(covariates, past, memory, paths, rng, drive, shocks)


def _in_batches(start: _Start, past: Array, rng: np.random.Generator) -> Simulated:
    """A task and a random stream for each batch of paths. Counts are kept in single precision."""
    family, n_paths = start.fit.model._family, start.future.paths
    shape = (n_paths, len(start.future.times), past.shape[1])
    least, most = (
        CENTRED_PATHS if family.has_units else _FEWEST_PATHS,
        _MOST_CELLS_IN_TASK * n_paths // math.prod(shape),
    )
    parts = cut_by_work(n_paths, _SECONDS_A_CELL * math.prod(shape), least=least, most=max(most, 2 * least))
    batches = [
        (past[..., part] if past.shape[2] > 1 else past, part.stop - part.start, stream)
        for part, stream in zip(parts, rng.spawn(len(parts)), strict=True)
    ]
    eta, paths = np.empty((2, *shape), np.float32 if family.discrete else float)
    capped, shares = 0.0, None
    for part, (own_eta, own_paths, own_capped, own_shares) in zip(
        parts,
        stream_blocks(_simulate_batch, batches, share(start), eta.dtype, label="Simulating"),
        strict=True,
    ):
        eta[part], paths[part], weight = own_eta, own_paths, len(own_paths) / n_paths
        capped += weight * own_capped
        if own_shares is not None:
            shares = weight * own_shares + (0 if shares is None else shares)
    return Simulated(Conditional(family, eta, start.fit._recursion.dispersion), paths, capped, shares)


def _simulate_batch(
    batch: tuple[Array, int, np.random.Generator], start: _Start, dtype: np.dtype
) -> tuple[Array, Array, float, Array | None]:
    run = _simulate(batch, start)
    assert isinstance(run.given_path, Conditional)
    return run.given_path.eta.astype(dtype), run.paths.astype(dtype), run.capped_share, run.parts


def _covariates(fit: GLARPParameters, future: Future) -> Covariates:
    stored = fit._dataset
    covariates = fit.model._covariates(future.times, stored.indexes["series"], future_clock(stored, future))
    require_known(covariates.columns, future.times)
    return covariates
