"""What a fit stores of the last estimate."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.models.core.subjects import run_names
from glarp_dask.models.lds.dynamics import StateMoments, StateProcess, infer
from glarp_dask.models.lds.inputs import stored_inputs
from glarp_dask.models.lds.maps import Maps, constant_term
from glarp_dask.models.lds.noise_memory import Residuals, noise_memory, residual_sums
from glarp_dask.models.lds.scan import CentredScan, Totals
from glarp_dask.solvers.statespace.kalman import Dynamics, Matrices, kalman_filter


class Smoothing(NamedTuple):
    """All that a fit stores of the frames. The last state is filtered, as a forecast needs it."""

    moments: StateMoments
    log_likelihood: float
    observed: Array
    baseline: Array
    last_state: Array
    last_covariance: Array
    residuals: Residuals
    last_residual: Array


def smoothing_of(scan: CentredScan, maps: Maps, process: StateProcess, *, memory: bool = False) -> Smoothing:
    """Smooth the states. With `memory`, sum the residuals too, which may take a pass."""
    moments, evidence = infer(scan, process, maps.information, maps.projected)
    last, none = scan.runs[-1], np.zeros(len(maps.noise))
    spread = moments.past / np.maximum(_pairs_of_frames(scan), 1)[:, None, None]
    dynamics = for_new_data(process.weights[scan.subjects[-1]], process.noise, spread)
    drift = process.drift(scan.subjects[-1], scan.inputs[last])
    filtered = kalman_filter(
        dynamics, Matrices(maps.information, scan.pattern[last]), maps.projected[last], drift=drift
    )
    return Smoothing(
        moments,
        evidence - constant_term(scan, maps.noise),
        scan.seen,
        scan.baseline,
        filtered.means[-1],
        filtered.covariances.at(-1),
        *(residual_sums(scan, maps, moments.means) if memory else (Residuals(none, none, none, none), none)),
    )


def lds_dataset(
    scan: Totals,
    maps: Maps,
    process: StateProcess,
    smoothing: Smoothing,
    status: str,
    *,
    estimated: bool = True,
) -> xr.Dataset:
    """The parameters, the states smoothed under them, and what forecasts and edge scores need.

    If the parameters were `estimated`, the forecast variances allow for their error and for any shrinkage.
    """
    moments, size, used = smoothing.moments, len(maps.strength), smoothing.observed
    pairs = _pairs_of_frames(scan)
    spread = moments.past / np.maximum(pairs, 1)[:, None, None]
    innovation, widening = process.noise, np.ones(len(maps.noise))
    if estimated:
        innovation = moments.innovations(process.transitions) / max(pairs.sum(), 1)
        innovation *= _widening(used.sum(), np.count_nonzero(process.transitions) / size + len(scan.runs))
        widening = _widening(scan.tally.counts, size + len(scan.runs))

    # The z statistic of each weight in a regression on all states, under a unit normal prior.
    before, across = moments.net_of_inputs()
    inverse = np.linalg.inv(before + np.eye(size))
    z = across @ inverse / np.sqrt(np.einsum("sjj->sj", inverse)[:, None] * innovation.diagonal()[:, None])

    autocorrelation = noise_memory(scan, smoothing.residuals)
    observed = scan.tally.counts > 0
    noise = np.where(scan.usable, maps.noise, np.where(observed, 0.0, np.nan))
    pair = ("target", "source")
    return xr.Dataset(
        {
            "transition": (("subject", *pair), process.weights),
            "loadings": (("series", "state"), maps.loadings),
            "noise_variance": ("series", noise),
            "states": (("time", "state"), moments.means),
            "observed": ("time", used),
            "baseline": (("run", "series"), smoothing.baseline),
            "series_variance": ("series", scan.variance * scan.usable),
            "run_subject": ("run", scan.subjects),
            "initial_mean": ("state", process.initial_mean),
            "initial_variance": float(process.initial_spread),
            "log_likelihood": smoothing.log_likelihood,
            "score": (pair, np.sqrt(np.mean(z**2, axis=0))),
            "state_noise": (pair, process.noise),
            "forecast_noise": ("series", noise * widening),
            "forecast_innovation": (pair, innovation),
            "state_covariance": (("subject", *pair), spread),
            "noise_memory": ("series", autocorrelation),
            "last_residual": (
                "series",
                smoothing.last_residual if autocorrelation.any() else autocorrelation,
            ),
            "last_state": ("state", smoothing.last_state),
            "last_covariance": (pair, smoothing.last_covariance),
            "status": ("series", scan.status(status)),
        }
        | ({"input_coef": (("subject", "state", "input"), process.effects)} if process.effects.size else {}),
        coords={name: np.arange(size) for name in ("state", *pair)},
    )


def with_trace(dataset: xr.Dataset, free: Array, held: Array, *, rotated: bool) -> xr.Dataset:
    """Add the objective of the steps with `free` maps, and of those with the maps `held`."""
    steps = np.arange(1, len(free) + len(held) + 1)
    coords = {"iteration": steps, "rotated": ("iteration", (steps > len(free)) & rotated)}
    return dataset.assign(objective_trace=xr.DataArray(np.concatenate([free, held]), coords, "iteration"))


def with_penalties(
    dataset: xr.Dataset, penalties: dict[str, float], tried: Array, losses: Array
) -> xr.Dataset:
    """Add the penalties, and the held-out loss of each value that was `tried` for that on A."""
    tuning = {"tuning_loss": xr.DataArray(losses, {"tuning_penalty": tried})} if tried.size else {}
    return dataset.assign(penalties | tuning)


def for_new_data(transition: Array, noise: Array, state_covariances: Array) -> Dynamics:
    """Where the training runs began says nothing of other data, so those start from the states' spread."""
    return Dynamics(transition, noise, np.zeros(len(transition)), noise + state_covariances.mean(axis=0))


def labelled(dataset: xr.Dataset, data: xr.DataArray, runs: list[slice], subjects: list[str]) -> xr.Dataset:
    """Add the data's clock and inputs, and the names of its runs and subjects."""
    clock = {name: coord.variable for name, coord in data.coords.items() if coord.dims == ("time",)}
    names = {
        "run": np.array(run_names(data, runs), dtype=object),
        "subject": np.array(subjects, dtype=object),
    }
    dataset = dataset.assign_coords(
        {name: value for name, value in clock.items() if name not in dataset.dims or name == "time"} | names
    )
    return stored_inputs(dataset, data, runs)


def in_standard_order(maps: Maps, process: StateProcess) -> tuple[Maps, StateProcess]:
    """Order the states by falling norm of their maps, and make each map's longer tail the positive one."""
    loadings = maps.loadings
    norms = np.einsum("ik,ik->k", loadings, loadings, dtype=float)
    tails = np.einsum("ik,ik->k", loadings, np.abs(loadings), dtype=float)
    permutation = np.diag(np.where(tails < 0, -1.0, 1.0))[:, np.argsort(-norms, kind="stable")]
    return maps.rotated(permutation), process.rotated(permutation)


def _pairs_of_frames(scan: Totals) -> Array:
    """(subject): how many frames follow another."""
    return np.bincount(scan.subjects, [run.stop - run.start - 1 for run in scan.runs])


def _widening(n_values: Array, n_parameters: float) -> Array:
    """The ratio of a regression's error on new data to that on its own (Akaike's final prediction error)."""
    return (n_values + n_parameters) / np.maximum(n_values - n_parameters, np.maximum(n_values / 4, 1))
