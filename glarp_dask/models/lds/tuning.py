"""Choosing the penalties by how well the first part of each run predicts the rest, one step ahead."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.core.search import best_candidate
from glarp_dask.models.lds.dynamics import StateProcess, by_subject, fit_process
from glarp_dask.models.lds.em import LDSEstimate, Penalties, Problem
from glarp_dask.models.lds.maps import Maps, constant_term
from glarp_dask.models.lds.scan import CentredScan
from glarp_dask.models.lds.spectrum import Spectrum
from glarp_dask.solvers.statespace.kalman import Matrices, kalman_filter

_TRAINING_SHARE = 0.8
_FEWEST_HELD_OUT = 4
_FEWEST_FOR_PENALTY = 40  # on fewer frames, no dynamics at all often look best
_WARM_UP_SERIES = 400
_GRIDS = {
    "smoothness": 0.05 * 2.5 ** np.arange(8),
    "ridge": 0.01 * 4.0 ** np.arange(5),
    "sparsity": np.array([3, 3.5, 4]),
    "penalty": 4.5 / 1.5 ** np.arange(13),
}
PENALTIES = Penalties._fields


class Tuned(NamedTuple):
    """The problem with its penalties set, and the held-out loss per value for each `penalty` tried."""

    problem: Problem
    penalties: Array
    losses: Array


def tune(problem: Problem, spectrum: Spectrum, wanted: list[str], *, rotate: bool) -> Tuned:
    """Set each of the `wanted` among `PENALTIES`, in that order.

    A candidate gets one M-step from a short fit to the training frames, and is scored by the likelihood of
    the others.
    """
    whole = problem.scan
    training = whole.head(_TRAINING_SHARE)
    held_out = whole.used & ~training.used
    if "penalty" in wanted and held_out.sum() < _FEWEST_FOR_PENALTY:
        problem = replace(problem, penalty=float(np.sqrt(whole.used.sum() / (whole.subjects.max() + 1))))
        wanted = [name for name in wanted if name != "penalty"]
    if held_out.sum() < _FEWEST_HELD_OUT or not training.used.any() or not wanted:
        return Tuned(problem, np.empty(0), np.empty(0))
    kept_share = training.used.sum() / whole.used.sum()
    n_cells = (whole.tally.counts - training.tally.counts)[whole.usable].sum()
    plain = Problem(
        training, problem.neighbours, 0.0, problem.ridge, problem.smoothness, oblique=problem.oblique
    )

    def loss(maps: Maps, process: StateProcess) -> float:
        constant = constant_term(whole, maps.noise) - constant_term(training, maps.noise)
        return (constant - _evidence(whole, maps, process)[held_out].sum()) / n_cells

    def start() -> State:
        # Many series pin the states down, and EM needs few steps. With few it needs more.
        steps = int(np.clip(_WARM_UP_SERIES // whole.usable.sum(), 3, 100))
        warm = plain.run_em("Warming up", spectrum, steps, 1e-6).estimate
        given = {name: getattr(problem, name) for name in PENALTIES}
        return pack("estimate", warm) | given | {"penalties": np.empty(0), "losses": np.empty(0)}

    def search(so_far: Problem, name: str, current: LDSEstimate) -> tuple[float, LDSEstimate]:
        """Raise the value from zero for as long as the loss falls."""
        grid = _GRIDS[name]
        if name == "ridge":
            grid = grid * training.used.sum() / max(current.maps.strength.diagonal().mean(), 1)

        def candidates() -> Iterator[tuple[tuple[Problem, Maps, StateProcess], float]]:
            maps, process = current.maps, current.process
            yield (so_far, maps, process), loss(maps, process)
            for value in grid:
                candidate = replace(so_far, **{name: value})
                if name == "sparsity":
                    maps = candidate.thinned(current)
                else:
                    maps, process = candidate.maximise(current)
                yield (candidate, maps, process), loss(maps, process)

        best, maps, process = best_candidate(candidates(), patience=1)
        return getattr(best, name), best.assess(maps, process)

    def path(current: LDSEstimate) -> State:
        # The noise in Σ x_t e_t is √(Σ x_t²), and the best penalty grows with it.
        penalties = _GRIDS["penalty"] * np.sqrt(
            np.einsum("sjj->sj", current.moments.past).mean() / kept_share
        )
        transitions, losses = np.zeros_like(current.process.transitions), []
        for penalty in penalties * np.sqrt(kept_share):
            process = fit_process(training, current.moments, penalty, transitions, current.process.noise)
            transitions = process.transitions
            losses.append(loss(current.maps, process))
        return {"penalty": penalties[np.argmin(losses)], "penalties": penalties, "losses": np.array(losses)}

    def step(state: State) -> State:
        name, current = PENALTIES[int(state["iteration"])], unpack("estimate", LDSEstimate, state)
        so_far = replace(plain, **{key: state[key] for key in PENALTIES if key != "penalty"})
        if name == "sparsity" and rotate:
            current = so_far.rotated(current)
            current = so_far.assess(so_far.thinned(current), current.process)
        if name not in wanted:
            return state | pack("estimate", current)
        if name == "penalty":
            return state | path(current)
        value, current = search(so_far, name, current)
        return state | pack("estimate", current) | {name: value}

    state = iterate("Choosing penalties", start, step, len(PENALTIES))
    chosen = replace(problem, **{name: float(state[name]) for name in wanted})  # type: ignore[arg-type]
    return Tuned(chosen, state["penalties"], state["losses"])


def _evidence(scan: CentredScan, maps: Maps, process: StateProcess) -> Array:
    """(time): the filter's log-evidence."""
    evidence = np.zeros(len(scan.seen))
    for subject, frames, starts in by_subject(scan):
        information = Matrices(maps.information, scan.pattern[frames])
        drift = process.drift(subject, scan.inputs[frames])
        filtered = kalman_filter(process.of(subject), information, maps.projected[frames], starts, drift)
        evidence[frames] = filtered.log_evidence
    return evidence
