"""One subject on maps that are held: states, transition matrix and own maps, reading a run at a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.lds.cohort.given_maps import GivenMaps
from glarp_dask.models.lds.cohort.runs import Runs
from glarp_dask.models.lds.cohort.sums import MomentSums, added
from glarp_dask.models.lds.dataset import smoothing_of
from glarp_dask.models.lds.dynamics import StateProcess, fit_process, moments_of
from glarp_dask.models.lds.em import Problem
from glarp_dask.models.lds.maps import Maps, constant_term, cross_products, fit_maps, project
from glarp_dask.models.lds.noise_memory import Residuals, residual_sums
from glarp_dask.models.lds.scan import CentredScan, Tally, without_values

_LEAST_NOISE_SHARE = 0.05  # of a series' variance, where a short run's own maps would explain all of it


@dataclass(frozen=True)
class HeldMaps:
    """The maps, and how a subject is fitted on them."""

    maps: GivenMaps
    max_iter: int
    """With zero, the transition matrices are held too."""
    tol: float
    memory: bool
    own_maps: bool = False


class SubjectSums(NamedTuple):
    """What adds up over subjects. `noise` is R times the counts, and `state_noise` Q times the frames."""

    tally: Tally
    residuals: Residuals
    noise: Array
    state_noise: Array
    moments: MomentSums
    log_likelihood: float
    objective: float
    """Without the penalties on the size of A and C."""


class SubjectRows(NamedTuple):
    """What is joined over subjects: rows for frames, for runs, and then one for each subject."""

    states: Array
    observed: Array
    baseline: Array
    transition: Array
    own_maps: Array
    status: Array
    last_state: Array
    last_covariance: Array


class _Read(NamedTuple):
    """All that is kept of a run. Its last residual is about the `rough` states, which use no dynamics."""

    scan: CentredScan
    maps: Maps
    rough: Array
    cross: Array
    residuals: Residuals
    last_residual: Array


def fit_subject(runs: Runs, process: StateProcess, held: HeldMaps) -> tuple[SubjectSums, SubjectRows, Array]:
    """EM on the subject's transition matrix from `process`. The third result is the last residual."""
    given, read = held.maps, [_read(run, held) for run in runs.singly()]
    scan, maps = _joined(runs, read)
    rough, size = np.concatenate([run.rough for run in read]), given.loadings.shape[1]
    units: Array = np.ones(size)
    if given.noise is None:
        units, process = _own_units(scan, rough)
    maps = maps.rotated(np.diag(units))
    problem = Problem(scan, penalty=given.penalty_for(scan.seen.sum()), smoothness=1.0)
    if held.max_iter and scan.seen.any():
        estimate, _, status = problem.run_on_held_maps(
            maps, process, held.max_iter, held.tol, first_states=False
        )
    else:
        transitions = 0 * process.transitions if held.max_iter else process.transitions
        estimate, status = problem.assess(maps, process._replace(transitions=transitions)), "converged"
    process = estimate.process
    objective = (
        estimate.objective - problem.penalties.on_weights(maps, process) - constant_term(scan, maps.noise)
    )
    maps, process = maps.rotated(np.diag(1 / units)), process.mapped(np.diag(units))
    smoothing = smoothing_of(scan, maps, process)

    # A template's noise is estimated for each run, so these terms are not those of the joined scan.
    constant = sum(constant_term(run.scan, run.maps.noise) for run in read)
    sums = SubjectSums(
        scan.tally,
        added([run.residuals for run in read]),
        added([run.maps.noise * run.scan.usable * run.scan.tally.counts for run in read]),
        process.noise * scan.seen.sum(),
        MomentSums.of(smoothing.moments, runs.subjects),
        smoothing.log_likelihood + constant_term(scan, maps.noise) - constant,
        objective + constant,
    )
    own_maps = added([run.cross for run in read]) @ np.linalg.pinv(rough.T @ rough, hermitian=True)
    one_each: tuple[Array, ...] = (
        own_maps.astype(runs.dtype),
        np.array(status),
        smoothing.last_state,
        smoothing.last_covariance,
    )
    rows = SubjectRows(
        smoothing.moments.means,
        scan.seen,
        scan.baseline.astype(read[0].cross.dtype),
        process.transitions,
        *(part[None] for part in one_each),
    )
    return sums, rows, read[-1].last_residual + given.loadings @ (rough[-1] - smoothing.last_state)


def _read(run: Runs, held: HeldMaps) -> _Read:
    given = held.maps
    scan = run.scan(given.usable)
    maps = project(
        scan, given.loadings, _own_noise(scan, given.loadings) if given.noise is None else given.noise
    )
    rough, none = _rough_states(scan, maps), np.zeros(run.n_series)
    cross: Array = np.empty((0, rough.shape[1]), run.dtype)
    if held.own_maps:
        ridge = 0.0 if rough.any() else 1.0  # a run that is all missing has moments without an inverse
        cross = cross_products(scan, moments_of(scan, rough), ridge, maps.noise, maps.loadings).cross
    residuals = residual_sums(scan, maps, rough) if held.memory else (Residuals(none, none, none, none), none)
    # Series that vary but were left out have no level to forecast, as in a fit by series.
    baseline = np.where(scan.usable | (scan.tally.squares == 0), scan.baseline, np.nan)
    maps = maps._replace(loadings=maps.loadings[:0], roughness=given.roughness)
    return _Read(replace(scan, blocks=[], baseline=baseline), maps, rough, cross, *residuals)


def _rough_states(scan: CentredScan, maps: Maps) -> Array:
    """x_t = J⁺ h_t, the weighted regression of each frame on the maps: dual regression's first stage."""
    states = np.zeros_like(maps.projected)
    for pattern, inverse in enumerate(np.linalg.pinv(maps.information, hermitian=True)):
        states[scan.pattern == pattern] = maps.projected[scan.pattern == pattern] @ inverse
    return states


def _own_noise(scan: CentredScan, loadings: Array) -> Array:
    """What dual regression leaves of each series."""
    rough = _rough_states(scan, project(scan, loadings, scan.variance))
    if not rough.any():
        return scan.variance
    noise = fit_maps(scan, moments_of(scan, rough), 0.0, scan.variance, None).noise
    return np.maximum(noise, _LEAST_NOISE_SHARE * scan.variance)


def _own_units(scan: CentredScan, rough: Array) -> tuple[Array, StateProcess]:
    """A template's scale is arbitrary. In these units each state's noise has variance 1."""
    moments, size = moments_of(scan, rough), rough.shape[1]
    transitions = fit_process(scan, moments, 0.0, np.zeros_like(moments.across)).transitions
    # As if `size` more steps had had the states' own variances, which keeps Q regular in a short run.
    variances = np.mean(rough[scan.seen] ** 2, axis=0) if rough.any() else np.ones(size)
    variances = np.maximum(variances, 1e-12 * variances.max())
    noise = (moments.innovations(transitions) + size * np.diag(variances)) / (scan.seen.sum() + size)
    units = np.sqrt(noise.diagonal())
    spread = max(1.0, float(np.mean(variances / noise.diagonal())))
    return units, StateProcess(transitions, np.zeros(size), spread, noise).mapped(np.diag(1 / units))


def _joined(runs: Runs, read: list[_Read]) -> tuple[CentredScan, Maps]:
    projected = np.concatenate([run.maps.projected for run in read])
    information = np.concatenate([run.maps.information for run in read])
    scan = without_values([run.scan for run in read], runs.slices)
    return scan, read[0].maps._replace(projected=projected, information=information)
