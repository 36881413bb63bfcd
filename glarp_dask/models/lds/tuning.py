"""Choosing the penalties by how well the first part of each run predicts the rest, one step ahead."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._typing import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.models.lds.dynamics import Motion, by_subject, fit_motion
from glarp_dask.models.lds.em import Estimate, Problem
from glarp_dask.models.lds.maps import Maps, constant_term
from glarp_dask.models.lds.scan import Scan
from glarp_dask.models.lds.spectrum import Spectrum
from glarp_dask.solvers.kalman import Matrices, kalman_filter

_TRAINING_SHARE = 0.8
_FEWEST_HELD_OUT = 4
_WARM_UP_STEPS = 3
_SMOOTHNESS = 0.05 * 2.5 ** np.arange(8)
_RIDGE_PER_FRAME = 0.01 * 4.0 ** np.arange(5)
_PENALTY_IN_NOISE_UNITS = 4.5 / 1.5 ** np.arange(13)


class Tuned(NamedTuple):
    """The problem with its penalties set, and the held-out loss per value for each `penalty` tried."""

    problem: Problem
    penalties: Array
    losses: Array


def tune(problem: Problem, spectrum: Spectrum, wanted: list[str], *, rotate: bool) -> Tuned:
    """Set each of the `wanted` among "smoothness", "ridge" and "penalty", in that order.

    A candidate gets one M-step from a short fit to the training frames, and is scored by the likelihood of
    the others.
    """
    whole = problem.scan
    training = whole.head(_TRAINING_SHARE)
    held_out = whole.used & ~training.used
    frames_each = whole.used.sum() / (whole.subjects.max() + 1)
    if held_out.sum() < _FEWEST_HELD_OUT or not training.used.any():
        penalty = float(np.sqrt(frames_each)) if "penalty" in wanted else problem.penalty
        return Tuned(replace(problem, penalty=penalty), np.empty(0), np.empty(0))
    kept_share = training.used.sum() / whole.used.sum()
    n_cells = (whole.tally.counts - training.tally.counts)[whole.alive].sum()
    plain = Problem(training, problem.neighbours, 0.0, problem.ridge, problem.smoothness)

    def loss(maps: Maps, motion: Motion) -> float:
        constant = constant_term(whole, maps.noise) - constant_term(training, maps.noise)
        return (constant - _evidence(whole, maps, motion)[held_out].sum()) / n_cells

    def start() -> State:
        warm = plain.descend("Warming up", spectrum, _WARM_UP_STEPS, 0.0).estimate
        chosen = {"ridge": problem.ridge, "smoothness": problem.smoothness, "penalty": problem.penalty}
        return warm.packed() | chosen | {"penalties": np.empty(0), "losses": np.empty(0)}

    def step(state: State) -> State:
        name, current = wanted[int(state["iteration"])], Estimate.unpacked(state)
        so_far = replace(plain, ridge=float(state["ridge"]), smoothness=float(state["smoothness"]))
        if name == "penalty":
            if rotate:
                current = so_far.assess(*so_far.rotated(current.maps, current.motion))
            # The noise in Σ x_t e_t is √(Σ x_t²), and the best penalty grows with it.
            typical = np.einsum("sjj->sj", current.moments.before).mean() / kept_share
            penalties = _PENALTY_IN_NOISE_UNITS * np.sqrt(typical)
            motion, losses = current.motion._replace(transitions=0 * current.motion.transitions), []
            for penalty in penalties * np.sqrt(kept_share):
                motion = fit_motion(training, current.moments, penalty, motion.transitions)
                losses.append(loss(current.maps, motion))
            return state | {
                name: penalties[np.argmin(losses)],
                "penalties": penalties,
                "losses": np.array(losses),
            }
        typical = np.trace(current.maps.strength) / len(current.maps.strength)
        grid = (
            _SMOOTHNESS if name == "smoothness" else _RIDGE_PER_FRAME * training.used.sum() / max(typical, 1)
        )
        least, best = loss(current.maps, current.motion), (so_far, current.maps, current.motion)
        for value in grid:
            candidate = replace(so_far, **{name: float(value)})
            maps, motion = candidate.maximise(current)
            if not (reached := loss(maps, motion)) < least:
                break
            least, best = reached, (candidate, maps, motion)
        return state | best[0].assess(*best[1:]).packed() | {name: getattr(best[0], name)}

    state = iterate("Choosing penalties", start, step, len(wanted))
    chosen = replace(problem, **{name: float(state[name]) for name in wanted})  # type: ignore[arg-type]
    return Tuned(chosen, state["penalties"], state["losses"])


def _evidence(scan: Scan, maps: Maps, motion: Motion) -> Array:
    """(time): the filter's log-evidence."""
    evidence = np.zeros(len(scan.seen))
    for subject, frames, starts in by_subject(scan):
        information = Matrices(maps.information, scan.pattern[frames])
        filtered = kalman_filter(motion.of(subject), information, maps.projected[frames], starts)
        evidence[frames] = filtered.log_evidence
    return evidence
