"""EM for −log p(Y) + penalty ‖A‖₁ + ridge ‖R^-½ C‖², in the Gram form or by a pass for each step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.models.core.convergence import em_outcome
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.lds.dynamics import (
    StateMoments,
    StateProcess,
    first_process,
    fit_process,
    infer,
    moments_of,
    update_process,
)
from glarp_dask.models.lds.localise import faded, localised
from glarp_dask.models.lds.maps import (
    Maps,
    constant_term,
    fit_maps,
    fit_maps_by_gram,
    fit_smooth_maps,
    project,
    second_moment,
    weighted_gram,
)
from glarp_dask.models.lds.scan import CentredScan
from glarp_dask.models.lds.smoothness import Neighbours
from glarp_dask.models.lds.spectrum import LONGEST_GRAM, Spectrum

_NO_GRAM = np.empty((0, 0))
_MOST_STEPS_ON_ONE_GRAM = 50


class LDSEstimate(NamedTuple):
    """Parameters, with the moments of the states and the objective that follow from them."""

    maps: Maps
    process: StateProcess
    moments: StateMoments
    objective: float


class EMResult(NamedTuple):
    estimate: LDSEstimate
    trace: Array
    status: str


class Penalties(NamedTuple):
    """In the order in which they are tuned."""

    smoothness: float
    ridge: float
    sparsity: float
    penalty: float

    def on_weights(self, maps: Maps, process: StateProcess) -> float:
        """penalty ‖A‖₁ + ridge ‖R^-½ C‖²."""
        return float(self.penalty * np.abs(process.weights).sum() + self.ridge * np.trace(maps.strength))


@dataclass(frozen=True)
class Problem:
    """The data and the penalties. A `gram` argument is Y R⁻¹Y′ for the current R, or empty to make a pass."""

    scan: CentredScan
    neighbours: Neighbours | None = None
    penalty: float = 0.0
    ridge: float = 0.0
    smoothness: float = 0.0
    sparsity: float = 0.0
    oblique: bool = False

    @property
    def penalties(self) -> Penalties:
        return Penalties(self.smoothness, self.ridge, self.sparsity, self.penalty)

    def assess(self, maps: Maps, process: StateProcess) -> LDSEstimate:
        """The E-step. Smoothness acts as observations of zero on the differences of C x_t."""
        seen = self.scan.seen[self.scan.examples]
        information = maps.information + self.smoothness * maps.roughness * seen[:, None, None]
        moments, evidence = infer(self.scan, process, information, maps.projected)
        penalties = self.penalties.on_weights(maps, process)
        return LDSEstimate(
            maps, process, moments, constant_term(self.scan, maps.noise) - evidence + penalties
        )

    def maximise(self, current: LDSEstimate, gram: Array = _NO_GRAM) -> tuple[Maps, StateProcess]:
        """The M-step."""
        maps, shrinkage = current.maps, self.ridge * current.maps.strength
        process, moments, root = update_process(
            self.scan, current.process, current.moments, self.penalty, shrinkage
        )
        needed = len(maps.loadings) and (self.smoothness or self.scan.incomplete.any())
        loadings = maps.loadings @ root.astype(maps.loadings.dtype) if needed else None
        return self._fit_maps(moments, maps.noise, loadings, gram), process

    def start(self, spectrum: Spectrum) -> tuple[LDSEstimate, Array]:
        """An M-step from the singular vectors and their autoregression, and the Gram matrix if it helps."""
        scan, size = self.scan, len(spectrum.values)
        moments = moments_of(scan, spectrum.vectors * np.sqrt(scan.seen.sum()))
        process, moments, _ = first_process(scan, moments, self.penalty)
        noise, gram = spectrum.noise, _NO_GRAM
        if spectrum.gram.size and self.gram_is_faster(size):
            left = (np.trace(spectrum.gram) - spectrum.values.sum()) / (scan.seen.sum() * scan.usable.sum())
            scale = max(left, float(np.max(scan.least_noise / noise, where=scan.usable, initial=0)))
            noise, gram = scale * noise, spectrum.gram / scale
        maps = self._fit_maps(moments, noise, None, gram)
        if (raised := scan.starting_noise(maps.noise, size)) is not maps.noise:
            maps = project(scan, maps.loadings, raised)._replace(roughness=maps.roughness)
        return self.assess(maps, process), gram

    def start_from(self, loadings: Array, noise: Array, transition: Array) -> LDSEstimate:
        """The E-step under the parameters of an earlier fit. A series that it left out starts as noise."""
        scan, size = self.scan, len(transition)
        noise = np.where(scan.usable & (noise > 0), np.fmax(noise, scan.least_noise), scan.variance)
        maps = project(scan, (loadings * scan.usable[:, None]).astype(scan.dtype), noise)
        if self.smoothness and self.neighbours:
            maps = maps._replace(roughness=self.neighbours.roughness(maps.loadings))
        transitions = np.tile(transition, (scan.subjects.max() + 1, 1, 1))
        process = StateProcess(transitions, np.zeros(size), 1.0, np.eye(size))
        return self.assess(maps, process.with_inputs(scan.inputs.shape[1]))

    def rotated(self, estimate: LDSEstimate) -> LDSEstimate:
        """The same estimate with localised maps."""
        maps, process, inverse = localised(self.scan, estimate.maps, estimate.process, self.oblique)
        return LDSEstimate(maps, process, estimate.moments.mapped(inverse), np.nan)

    def thinned(self, estimate: LDSEstimate) -> Maps:
        """The maps with their faint loadings faded."""
        if not self.sparsity:
            return estimate.maps
        kept = faded(estimate.maps, second_moment(self.scan, estimate.moments), self.sparsity)
        maps = project(self.scan, kept, estimate.maps.noise)
        return (
            maps._replace(roughness=self.neighbours.roughness(kept))
            if self.smoothness and self.neighbours
            else maps
        )

    def gram_is_faster(self, n_states: int) -> bool:
        """Whether C = Y′W holds, and a Gram matrix costs no more than a few passes."""
        n_frames = len(self.scan.seen)
        possible = not (self.smoothness or self.scan.incomplete.any())
        return possible and n_frames <= min(LONGEST_GRAM, 30 * n_states, len(self.scan.usable) / 4)

    def run_em(
        self, label: str, spectrum: Spectrum, max_iter: int, tol: float, earlier: LDSEstimate | None = None
    ) -> EMResult:
        """Take EM steps until one that updates R too gains less than `tol` for each observed value.

        Steps on a Gram matrix hold R. When they stall, and at the end, a pass updates it; and if passes keep
        gaining, the Gram matrix is made anew.
        """

        def start() -> State:
            estimate, gram = (earlier, _NO_GRAM) if earlier else self.start(spectrum)
            return pack("estimate", estimate) | {"gram": gram, "trace": np.empty(0), "streak": 0}

        def step(state: State) -> State:
            current, gram, streak = (
                unpack("estimate", LDSEstimate, state),
                state["gram"],
                int(state["streak"]),
            )
            left = max_iter - int(state["iteration"])
            if not gram.size and streak >= 1 and left > 3 and self.gram_is_faster(len(spectrum.values)):
                gram, streak = weighted_gram(self.scan, current.maps.noise), 0
            gram = gram if left > 1 else _NO_GRAM
            state = self._advanced(state, self.assess(*self.maximise(current, gram)), tol)
            if gram.size and state.get("status") == "converged":
                del state["status"]
                gram, streak = _NO_GRAM, -2
            elif streak >= _MOST_STEPS_ON_ONE_GRAM:
                gram, streak = _NO_GRAM, -2
            return state | {"gram": gram, "streak": streak + 1}

        state = iterate(label, start, step, max_iter)
        estimate = unpack("estimate", LDSEstimate, state)
        if not len(estimate.maps.loadings):
            maps = fit_maps(self.scan, estimate.moments, self.ridge, estimate.maps.noise, None)
            estimate = self.assess(maps, estimate.process)
        return EMResult(estimate, state["trace"], state["status"])

    def run_rotated_em(self, unrotated: LDSEstimate, max_iter: int, tol: float) -> EMResult:
        """Rotate, then run EM on A alone. Free maps would rotate away again to lower ‖A‖₁."""
        rotated = self.rotated(unrotated)
        return self.run_on_held_maps(self.thinned(rotated), rotated.process, max_iter, tol)

    def run_on_held_maps(
        self, maps: Maps, first: StateProcess, max_iter: int, tol: float, *, first_states: bool = True
    ) -> EMResult:
        """EM from `first` on the transition matrices, and if asked on the law of the `first_states`."""
        sums = maps._replace(loadings=maps.loadings[:0])

        def step(state: State) -> State:
            current = unpack("estimate", LDSEstimate, state)
            process = fit_process(
                self.scan, current.moments, self.penalty, current.process.transitions, current.process.noise
            )
            process = process if first_states else first._replace(transitions=process.transitions)
            return self._advanced(state, self.assess(sums, process), tol)

        state = iterate(
            "EM, rotated",
            lambda: pack("estimate", self.assess(sums, first)) | {"trace": np.empty(0)},
            step,
            max_iter,
        )
        return EMResult(
            unpack("estimate", LDSEstimate, state)._replace(maps=maps), state["trace"], state["status"]
        )

    def _advanced(self, state: State, new: LDSEstimate, tol: float) -> State:
        """The state after a step to `new`. A step that is worse by more than rounding is not taken."""
        last_two = np.array([state["estimate.objective"], new.objective]) / max(self.scan.n_values, 1)
        outcome = em_outcome(last_two, tol, most_rise=self.scan.rounding)
        state = state | {"trace": np.append(state["trace"], new.objective)}
        if outcome.get("status") == "objective rose":
            return state | outcome
        return state | pack("estimate", new) | (outcome if tol > 0 else {})

    def _fit_maps(self, moments: StateMoments, noise: Array, loadings: Array | None, gram: Array) -> Maps:
        if gram.size:
            return fit_maps_by_gram(self.scan, moments, self.ridge, noise, gram)
        if self.smoothness and self.neighbours:
            return fit_smooth_maps(
                self.scan, moments, self.ridge, noise, loadings, self.smoothness, self.neighbours
            )
        return fit_maps(self.scan, moments, self.ridge, noise, loadings)
