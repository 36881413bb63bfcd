"""Minimising Σ_i ω_i (loss_i + λ_i ‖a_i‖₁) + μ Σ_l ‖diag(α) L_l diag(w)‖_*, with L in thin factors.

For a μ that the user gave, ω, α and w are 1. For a tuned one they turn each loss into nats and give every
entry of the gradient the variance 1/n under noise alone, so that units and rates do not count.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.svd import block_svd
from glarp_dask.engine.tasks import hold_blocks, map_blocks, share
from glarp_dask.models.core.records import pack, unpack
from glarp_dask.models.glarp.drivers.panel import Panel
from glarp_dask.models.glarp.drivers.targets import BlockProblem, TargetFits, derivatives, with_inputs
from glarp_dask.models.glarp.lowrank.options import LowRankOptions
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.low_rank_atoms import (
    Atoms,
    ScaledSources,
    accelerated,
    balanced,
    improve,
    joined,
)
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution
from glarp_dask.solvers.statespace.laplace import step_sums

_FIRST_BATCH = 5
_POWER_PASSES = 4
_ROUNDS_BETWEEN_LOOKS = 3  # the pause after a search for new atoms has found none
_MOST_DAMPING = 1e8
_EXACT_BELOW = 2e-7  # a gain this small is lost in the error of a rough row solver


class Point(NamedTuple):
    """The rows, whose loadings are u/α; v (atom, source); the atoms' terms; and the drivers (atom, row)."""

    rows: TargetFits
    right: Array
    term: Array
    drivers: Array


@dataclass(frozen=True)
class Ridged:
    """The drivers of one round, whose loadings pay ½ μ ‖u‖²."""

    drivers: Array
    penalty: float
    scaled: bool

    def added_to(self, problem: RowProblem, rows: TargetFits) -> RowProblem:
        return with_inputs(problem, self.drivers, self.ridge(rows)[:, None, None] * np.eye(len(self.drivers)))

    def sums(
        self, problem: RowProblem, rows: TargetFits, solution: RowSolution, terms: tuple[Array, Array]
    ) -> Any:
        """g, J and the objective less its nuclear norm."""
        weight = metric(rows, self.scaled)[0]
        gradient, curvature = (term * (weight / rows.n_used)[:, None] for term in terms)
        objective = solution.objective - self.ridge(rows) * (rows.loadings**2).sum(axis=1) / 2
        return *step_sums(gradient, curvature, rows.loadings), weight @ objective

    def ridge(self, rows: TargetFits) -> Array:
        weight, size = metric(rows, self.scaled)
        return self.penalty * size**2 / weight


def metric(rows: TargetFits, scaled: bool) -> tuple[Array, Array]:
    """ω and α, (target)."""
    ones = np.ones(len(rows.noise))
    return (rows.curvature / rows.noise, rows.curvature / np.sqrt(rows.noise)) if scaled else (ones, ones)


@dataclass(frozen=True)
class Descent:
    """The problem on one panel. `start` is the plain fit, which has no atoms."""

    model: LowRankOptions
    panel: Panel
    sources: ScaledSources
    scaled: bool
    start: Point

    @classmethod
    def of(cls, model: LowRankOptions, panel: Panel) -> Self:
        layout = panel.work.layout
        scaled, nothing = model.rank_penalty is None, np.zeros((0, panel.n_rows))
        shared = (layout.has_history[: panel.n_rows], layout.terms.count, model.intercept is None, scaled)
        rows = panel.refit(panel.empty, Ridged(nothing, 0.0, scaled), calibrate=True)[0]
        start = Point(rows, np.zeros((0, len(layout.sources))), np.zeros(0, int), nothing)
        return cls(model, panel, map_blocks(_sources, [panel.design], *shared)[0], scaled, start)

    @property
    def noise_edge(self) -> float:
        """About the largest singular value of a scaled gradient of pure noise."""
        sizes = np.sqrt([self.panel.n_targets, self.panel.work.layout.sources.sum()])
        return float(sizes.sum() / np.sqrt(self.start.rows.n_used.mean()))

    def atoms(self, point: Point) -> Atoms:
        return Atoms(
            point.rows.loadings * metric(point.rows, self.scaled)[1][:, None], point.right, point.term
        )

    def at(self, rows: TargetFits, atoms: Atoms) -> Point:
        drivers = map_blocks(self.sources.drivers, [self.panel.design], atoms.right, atoms.term)[0]
        loadings = atoms.left / metric(rows, self.scaled)[1][:, None]
        return Point(replace(rows, loadings=loadings), atoms.right, atoms.term, drivers)

    def run(
        self, point: Point, penalty: float, rank: int, gain: float, max_iter: int, last: State | None = None
    ) -> tuple[Point, State]:
        """Rounds of one solve each, with at most `rank` atoms. The state has the "trace" and the "status".

        A round improves the atoms that there are, adds the gradient's leading singular pairs (one, if
        greedy), and solves the rows, where every edge whose gradient passes λ enters. A round that does not
        lower the objective is dropped and tried again with a shorter step. `last` is the state that
        `point` came with, if that was at the same μ.
        """
        panel, greedy = self.panel, self.model.solver == "greedy"
        in_nats = 1.0 if self.scaled else np.median(point.rows.curvature / point.rows.noise)
        least = gain * panel.n_targets / in_nats

        def solved(point: Point) -> State:
            count = len(point.term)
            require_memory(
                32 * panel.n_rows * count**2, f"A rank of {count}", "Raise `rank_penalty`, or give `rank`."
            )
            drivers = Ridged(point.drivers, penalty, self.scaled)
            rows, (slope, information, objective) = panel.refit(
                point.rows, drivers, exact=gain < _EXACT_BELOW
            )
            point = point._replace(rows=rows)
            objective += penalty * balanced(self.atoms(point))[0].sizes.sum()
            return pack("point", point) | {"slope": slope, "information": information, "objective": objective}

        def start() -> State:
            if rank and not (greedy or len(point.term)):
                state = solved(self._seeded(point, penalty, rank))
            else:
                state = (
                    {name: last[name] for name in last.keys() - {"iteration", "status"}}
                    if last
                    else solved(point)
                )
            fresh = {"trace": np.array([state["objective"]]), "damping": 1.0, "history": np.zeros((0, 2, 0))}
            return state | fresh | ({"wait": 0} if rank else {"status": "converged"})

        def step(state: State) -> State:
            old, damping = unpack("point", Point, state), float(state["damping"])
            shared = (self.sources, self.atoms(old), state["slope"], damping * state["information"], penalty)
            improved = map_blocks(improve, [panel.design], *shared)[0]
            # Alternating between edges and atoms converges slowly, so the steps are extrapolated.
            atoms, history = accelerated(self.atoms(old), improved, state["history"])
            extrapolated = len(history) > 1
            room = min(rank - len(atoms.term), 1 if greedy else max(_FIRST_BATCH, len(atoms.term)))
            looked, wait = not (room and state["wait"]), max(int(state["wait"]) - 1, 0)
            if room and looked:
                entering = self._entering(old, penalty, room, damping)
                atoms, wait = joined(atoms, entering), 0 if len(entering.term) else _ROUNDS_BETWEEN_LOOKS
            new = solved(self.at(old.rows, atoms))
            fall = state["objective"] - new["objective"]
            if fall > 0:
                state = new | {"trace": np.append(state["trace"], new["objective"])}
                state |= {"damping": max(damping / 2, 1), "history": history}
            else:
                state = state | {"damping": damping if extrapolated else 4 * damping, "history": history[:0]}
            if abs(fall) <= least and not (extrapolated and fall < 0):
                return state | ({"status": "converged"} if looked else {"wait": 0})
            state["wait"] = wait
            return state | {"status": "stalled"} if damping > _MOST_DAMPING else state

        state = iterate("Low-rank part", start, step, max_iter)
        return unpack("point", Point, state), state

    def steepest(self, point: Point, count: int) -> tuple[Array, Atoms]:
        """The largest singular values of the terms' gradients outside the atoms, and unit atoms for them."""
        shared = (self.panel.design, share((self.sources, point.drivers)), self.scaled)
        gradients = hold_blocks(_gradient, self.panel.parts(point.rows), *shared)
        known, n_sources, found = self.atoms(point), point.right.shape[1], []
        for term in range(len(self.sources.scales)):
            own = known.some(known.term == term)
            svd = block_svd(
                _outside,
                gradients,
                term,
                np.linalg.qr(own.right.T)[0],
                n_rows=n_sources,
                rank=count,
                start=None if n_sources < 200 else np.zeros((n_sources, 0)),
                passes=_POWER_PASSES,
                n_columns=self.panel.n_targets * len(self.sources.scales),
            )
            taken = np.linalg.qr(own.left)[0]
            left = (taken @ (taken.T @ svd.right) - svd.right) * svd.values
            found.append(Atoms(left, svd.left.T, np.full(len(svd.values), term)))
        atoms = joined(*found)
        atoms = atoms.some(np.argsort(-atoms.sizes, kind="stable")[:count])
        return atoms.sizes, atoms._replace(left=atoms.left / np.maximum(atoms.sizes, 1e-300))

    def _seeded(self, point: Point, penalty: float, rank: int) -> Point:
        """First atoms from the fit without edges. False edges would hide the drivers for many rounds."""
        empty = self.panel.empty
        rows = replace(point.rows, coef=empty.coef, intercept=empty.intercept, input_coef=empty.input_coef)
        return self.at(rows, self._entering(point._replace(rows=rows), penalty, min(rank, _FIRST_BATCH), 1.0))

    def _entering(self, point: Point, penalty: float, count: int, damping: float) -> Atoms:
        """New atoms, each v sized by a proximal Newton step. Their u are left to the row solver."""
        values, atoms = self.steepest(point, count)
        values, atoms = values[values > penalty], atoms.some(values > penalty)
        weight, size = metric(point.rows, self.scaled)
        curvature = (weight * point.rows.curvature / size**2) @ atoms.left**2
        curvature *= (self.at(point.rows, atoms).drivers ** 2).mean(axis=1)
        return atoms.resized((values - penalty) / (damping * curvature))._replace(
            left=np.zeros(atoms.left.shape)
        )


def _sources(design: Design, used: Array, n_terms: int, centre: bool, scaled: bool) -> ScaledSources:
    means, squares = (part.reshape(n_terms, -1) for part in design.moments(used[None] / used.sum()))
    variances = squares - centre * means**2
    varies = variances > 1e-14 * squares
    scales = varies / np.sqrt(np.where(varies & scaled, variances, 1))
    return ScaledSources(centre * means, scales, variances * scales**2)


def _gradient(
    part: tuple[BlockProblem, TargetFits], design: Design, shared: tuple[ScaledSources, Array], scaled: bool
) -> Array:
    """(term, source, target): the objective's gradient in the scaled L, in float32."""
    (piece, rows), (sources, drivers) = part, shared
    problem, (weight, size) = replace(piece.on(design), dispersion=rows.dispersion), metric(rows, scaled)
    slopes = (
        derivatives(problem, rows.predictor(problem, drivers))[0] * (weight / size / rows.n_used)[:, None]
    )
    sums = design.screen(slopes.astype(np.float32))
    sums += np.outer(slopes.sum(axis=1), design.centres - sources.centres.ravel())
    sums *= sources.scales.ravel()
    return sums.T.reshape(*sources.scales.shape, -1)


def _outside(gradient: Array, term: int, basis: Array) -> Array:
    return gradient[term] - basis @ (basis.T @ gradient[term])
