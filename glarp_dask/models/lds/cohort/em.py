"""EM by runs: each step reads every run once, and the coordinator updates the maps from the sums."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import reduce_blocks, share
from glarp_dask.models.core.convergence import em_outcome
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.lds.cohort.given_maps import GivenMaps
from glarp_dask.models.lds.cohort.runs import Runs
from glarp_dask.models.lds.cohort.subspace import Parameters
from glarp_dask.models.lds.cohort.sums import MomentSums, added
from glarp_dask.models.lds.dataset import in_standard_order
from glarp_dask.models.lds.dynamics import (
    StateMoments,
    StateProcess,
    fit_process,
    process_bound,
    update_process,
)
from glarp_dask.models.lds.em import Penalties, Problem
from glarp_dask.models.lds.localise import faded, localised
from glarp_dask.models.lds.maps import (
    CrossProducts,
    Maps,
    cross_products,
    project,
    regression,
    smooth_regression,
    with_ridge,
)
from glarp_dask.models.lds.scan import Totals
from glarp_dask.models.lds.smoothness import Neighbours


class CohortEstimate(NamedTuple):
    """The parameters after an M-step, and the moments that it used, with S = Σ E[x x′] as `second`."""

    maps: Maps
    process: StateProcess
    moments: StateMoments
    second: Array


class CohortResult(NamedTuple):
    """`trace` is the objective before each step, and `gain` the least that the last gained for each value."""

    estimate: CohortEstimate
    trace: Array
    status: str
    gain: float


class _Expected(NamedTuple):
    products: CrossProducts
    moments: MomentSums
    objective: float


@dataclass(frozen=True)
class CohortProblem:
    cohort: Runs
    totals: Totals
    neighbours: Neighbours | None
    penalties: Penalties

    def maps(self, loadings: Array, noise: Array) -> Maps:
        maps = Maps.without_frames(self.totals, loadings, noise)
        smooth = self.neighbours if self.penalties.smoothness else None
        return maps._replace(roughness=smooth.roughness(loadings)) if smooth else maps

    def run_em(self, first: Parameters, max_iter: int, tol: float) -> CohortResult:
        """Take steps until one lowers EM's bound by less than `tol` for each observed value.

        The objective after a step is not known without reading the data again, but the bound is.
        """
        groups = self.cohort.in_groups()

        def step(state: State) -> State:
            maps, process = (
                unpack("estimate.maps", Maps, state),
                unpack("estimate.process", StateProcess, state),
            )
            items = [(runs, process.of_subjects(np.unique(runs.subjects))) for runs in groups]
            shared = share((maps, self.totals.usable, self.penalties.smoothness))
            expected = reduce_blocks(_expect, added, items, shared, label="Reading")
            objective = expected.objective + self.penalties.on_weights(maps, process)
            state = state | {"trace": np.append(state["trace"], objective)}
            last_two = state["trace"][-2:] / self.totals.n_values
            if em_outcome(last_two, 0, most_rise=self.totals.rounding).get("status") == "objective rose":
                return (
                    state
                    | pack("estimate", unpack("earlier", CohortEstimate, state))
                    | {"status": "objective rose"}
                )
            estimate, gain = self._maximised(maps, process, expected)
            earlier = CohortEstimate(maps, process, expected.moments.moments(), expected.products.second)
            done = {"status": "converged"} if 0 < tol > gain else {}
            return state | pack("estimate", estimate) | pack("earlier", earlier) | {"gain": gain} | done

        def start() -> State:
            # The components' products with the data, from which the penalised maps follow as in any M-step.
            cross = first.loadings @ first.second.astype(first.loadings.dtype)
            squares = first.n_frames * first.noise + np.einsum("ik,ik->i", cross, first.loadings, dtype=float)
            sums = CrossProducts(cross, squares, first.second, first.n_frames)
            maps = pack("estimate.maps", self._fitted_maps(sums, first.loadings, first.noise))
            return maps | pack("estimate.process", first.process) | {"trace": np.empty(0)}

        state = iterate("EM by runs", start, step, max_iter)
        return CohortResult(
            unpack("estimate", CohortEstimate, state), state["trace"], state["status"], float(state["gain"])
        )

    def finished(self, estimate: CohortEstimate, *, rotate: bool, oblique: bool) -> GivenMaps:
        """The maps localised and in order, with the transition matrices from which the subjects go on."""
        maps, process, moments, second = estimate
        smoothness, _, sparsity, penalty = self.penalties
        if rotate:
            maps, process, inverse = localised(self.totals, maps, process, oblique)
            if sparsity:
                maps = self.maps(faded(maps, inverse @ second @ inverse.T, sparsity), maps.noise)
            if len(process.transitions) == 1:  # subjects' own matrices are fitted by the tasks that read them
                process = fit_process(
                    self.totals, moments.mapped(inverse), penalty, process.transitions, process.noise
                )
        maps, process = in_standard_order(maps, process)
        return GivenMaps(
            maps.loadings, maps.noise, self.totals.usable, smoothness * maps.roughness, process, penalty, None
        )

    def _maximised(
        self, maps: Maps, process: StateProcess, expected: _Expected
    ) -> tuple[CohortEstimate, float]:
        """The M-step, and what the parameters that all runs share gain in the bound for each value."""
        totals, (_, ridge, _, penalty) = self.totals, self.penalties
        moments, sums = expected.moments.moments(), expected.products
        before = CohortEstimate(maps, process, moments, sums.second)
        if len(process.transitions) > 1:  # the last reading takes each subject's own matrix to convergence
            before = before._replace(process=fit_process(totals, moments, penalty, process.transitions))
        gain = self._bound(before, sums)
        process, moments, root = update_process(totals, process, moments, penalty, ridge * maps.strength)
        whitening = np.linalg.inv(root)
        sums = sums._replace(
            cross=sums.cross @ whitening.astype(totals.dtype), second=whitening @ sums.second @ whitening
        )
        maps = self._fitted_maps(sums, maps.loadings @ root.astype(totals.dtype), maps.noise)
        estimate = CohortEstimate(maps, process, moments, sums.second)
        gain -= self._bound(estimate, sums) + self.cohort.lengths.sum() * np.linalg.slogdet(root)[1]
        return estimate, gain / totals.n_values

    def _fitted_maps(self, sums: CrossProducts, loadings: Array, noise: Array) -> Maps:
        """The M-step for C and R. Smoothing goes on from `loadings`, under `noise`."""
        totals, (smoothness, ridge, _, _) = self.totals, self.penalties
        if smoothness and self.neighbours:
            sums = sums._replace(cross=sums.cross.copy())
            return self.maps(
                *smooth_regression(totals, sums, ridge, noise, loadings, smoothness, self.neighbours)
            )
        inverse = np.linalg.inv(with_ridge(sums.second, ridge))
        loadings, noise = regression(sums.cross, sums.squares, inverse, sums.n_frames)
        return self.maps(loadings.astype(totals.dtype), np.maximum(noise, totals.least_noise))

    def _bound(self, estimate: CohortEstimate, sums: CrossProducts) -> float:
        """E[−log p(Y, X)] plus the penalties, less a constant."""
        maps, (smoothness, ridge, _, penalty) = estimate.maps, self.penalties
        left = sums.squares - 2 * np.einsum("ik,ik->i", maps.loadings, sums.cross, dtype=float)
        series = np.sum(left / maps.noise + sums.n_frames * np.log(maps.noise), where=self.totals.usable)
        series += np.sum((maps.strength + smoothness * maps.roughness) * sums.second)
        states = process_bound(self.totals, estimate.process, estimate.moments, penalty)
        return float(0.5 * series + ridge * np.trace(maps.strength) + states)


def _expect(item: tuple[Runs, StateProcess], shared: tuple[Maps, Array, float]) -> _Expected:
    """The E-step for one group of runs. Its objective lacks the penalties on A and C."""
    (runs, process), (given, usable, smoothness) = item, shared
    scan = runs.scan(usable)
    maps = project(scan, given.loadings, given.noise)._replace(roughness=given.roughness)
    estimate = Problem(scan, smoothness=smoothness).assess(maps, process)
    products = cross_products(scan, estimate.moments, 0.0, maps.noise, maps.loadings)
    return _Expected(products, MomentSums.of(estimate.moments, runs.subjects), estimate.objective)
