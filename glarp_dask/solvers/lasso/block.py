"""The solver's state for a block of targets: warm starts, calls to the Newton kernel, and the result."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.candidates import Arrays, State, link, solve_candidates
from glarp_dask.solvers.lasso.kernel_pointers import writable
from glarp_dask.solvers.lasso.newton import CONVERGED, Settings
from glarp_dask.solvers.lasso.problem import RowProblem, RowSolution, compress
from glarp_dask.solvers.lasso.separation import is_separated
from glarp_dask.solvers.lasso.working_set import view_columns

_STATUS = np.array(["converged", "iteration cap", "stalled", "separation", "silent", "constant", "no rows"])
_SEPARATION, _SILENT, _CONSTANT, _NO_ROWS = range(3, 7)


class Candidates(NamedTuple):
    """Pairs of a target and a group, sorted by target. Those `seeded` start in the working set."""

    targets: Array
    groups: Array
    seeded: Array


class Block:
    """Holds each target's coefficients, and moves them to the optimum over chosen groups."""

    def __init__(self, problem: RowProblem) -> None:
        self.problem = problem
        responses = writable(problem.responses)
        n_targets, n_rows = responses.shape
        totals, n_used = responses.sum(axis=1), np.full(n_targets, float(n_rows))
        if np.isnan(totals).any():
            used = ~np.isnan(responses)
            totals, n_used = responses.sum(axis=1, where=used), used.sum(axis=1).astype(float)
        offset = np.atleast_2d(0.0 if problem.offset is None else problem.offset)
        self.arrays = Arrays(
            responses,
            np.maximum(n_used, 1),
            writable(np.broadcast_to(offset, (1 if len(offset) == 1 else n_targets, n_rows))),
            writable(np.broadcast_to(problem.dispersion, n_targets)),
            writable(problem.group_weights),
            writable(np.empty((1, 0, 0)) if problem.input_penalty is None else problem.input_penalty),
            float(problem.l1_ratio),
            float(problem.bounds[0]),
            float(problem.bounds[1]),
            problem.design.is_sparse and problem.offset is None and not problem.n_inputs,
        )
        self.state = State.allocate(n_targets, n_rows, problem.design.n_columns, problem.n_inputs)
        self.allowed, self.unpenalised = np.isfinite(self.arrays.weights), self.arrays.weights == 0
        inputs = np.empty((0, n_rows)) if problem.inputs is None else problem.inputs
        self._inputs = view_columns(np.ascontiguousarray(inputs, float), 1, n_rows)
        self._can_separate = bool(np.isinf(problem.family.link(0.0, 1.0)))
        self._unfit = np.where(n_used == 0, _NO_ROWS, 0)
        self._flat = self._flat_intercepts(totals) if problem.fit_intercept else np.zeros(n_targets)
        self.live = np.flatnonzero(self._unfit == 0)
        self.reset(np.arange(n_targets))
        self.solve_on(np.flatnonzero(self._unfit), None, np.zeros(n_targets), 1.0, 0)

    def reset(self, rows: Array) -> None:
        """Restart these targets from the intercept-only fit."""
        self.state.base[rows] = 0
        self.state.base[rows, 0] = self._flat[rows]
        self.state.coef[rows[self.state.code[rows] != CONVERGED]] = 0

    def adopt(self, start: RowSolution) -> None:
        """Warm-start from another problem's solution, as far as this one's weights and bounds allow."""
        problem, state = self.problem, self.state
        coef = sparse.coo_array(start.coef)
        if coef.shape != state.coef.shape:
            raise ValueError(f"Expected a start of shape {state.coef.shape}, not {coef.shape}.")
        n_weights, n_groups = self.allowed.shape
        keep = self.allowed[coef.row % n_weights, coef.col % n_groups] & (self._unfit[coef.row] == 0)
        state.coef[coef.row[keep], coef.col[keep]] = np.clip(coef.data[keep], *problem.bounds)
        if problem.fit_intercept:
            state.base[self.live, 0] = start.intercept[self.live]
        if start.input_coef.shape[1] == problem.n_inputs:
            state.base[self.live, 1:] = start.input_coef[self.live]

    def diverged(self) -> Array:
        """The targets that did not converge, and have a higher objective than the intercept-only fit."""
        rows, arrays = self.live[self.state.code[self.live] != CONVERGED], self.arrays
        if not len(rows):
            return rows
        eta = self._flat[rows, None] + take(arrays.offset, rows)
        losses = self.problem.family.loss(arrays.responses[rows], eta, arrays.dispersion[rows, None])
        return rows[~(self.state.objective[rows] <= np.nanmean(losses, axis=1))]

    def support(self, rows: Array) -> Array:
        """Which groups are non-zero, (rows, groups)."""
        present, size = take(self.state.coef, rows) != 0, self.problem.group_size
        return present if size == 1 else present.reshape(len(rows), size, self.allowed.shape[1]).any(axis=1)

    def solve_on(self, rows: Array, mask: Array | None, penalties: Array, tol: float, max_iter: int) -> None:
        """Solve these targets on the groups in `mask`, (1 or B, groups), or on none."""
        mask = np.zeros((1, 0), bool) if mask is None else take(mask, rows)
        at, groups = np.nonzero(np.broadcast_to(mask, (len(rows), mask.shape[1])))
        self.solve(rows, Candidates(rows[at], groups, np.ones(len(at), bool)), penalties, tol, max_iter)

    def solve(self, rows: Array, candidates: Candidates, penalties: Array, tol: float, max_iter: int) -> None:
        """Solve these targets on their candidates, until `state.steps` reaches `max_iter` at the latest."""
        if not len(rows):
            return
        problem, (targets, groups, seeded) = self.problem, candidates
        spans = np.append(np.searchsorted(targets, rows), len(targets))
        seeded_to = np.zeros(len(penalties), np.int64)
        np.maximum.at(seeded_to, targets[seeded], np.flatnonzero(seeded) + 1)
        n_seeded = np.maximum(seeded_to[rows] - spans[:-1], 0)
        settings = Settings(
            bool(problem.fit_intercept), self._can_separate, int(problem.group_size), float(tol)
        )
        groups = np.ascontiguousarray(groups)
        for at, view in problem.design.in_turn(spans, groups, problem.group_size):
            solve_candidates(
                link(problem.family), view, self._inputs, self.arrays, self.state, settings,
                penalties, rows[at], spans[at.start : at.stop + 1], groups, n_seeded[at], int(max_iter),
            )  # fmt: skip

    def gradient(self) -> Array:
        """The float64 gradient of each live target's mean loss, (B, P), at the exact intercept."""
        problem, arrays = self.problem, self.arrays
        gradient, step = np.zeros(self.state.coef.shape), max(2**21 // max(problem.design.n_rows, 1), 16)
        for rows in np.split(self.live, range(step, len(self.live), step)):
            x, dispersion = arrays.responses[rows], arrays.dispersion[rows, None]
            residual, curvature = problem.family.derivatives(x, self.state.predictor[rows], dispersion)
            residual[np.isnan(x)] = curvature[np.isnan(x)] = 0
            if problem.fit_intercept:
                curvature *= (residual.sum(axis=1) / np.maximum(curvature.sum(axis=1), 1e-300))[:, None]
                residual -= curvature
            gradient[rows] = problem.design.correlate(residual) / arrays.n_used[rows, None]
        return gradient

    def solution(self, penalties: Array) -> RowSolution:
        """The present state, whose memory the answer shares."""
        problem, state = self.problem, self.state
        codes = np.where(self._unfit > 0, self._unfit, state.code)
        for row in np.flatnonzero(state.saturated & (codes == CONVERGED) & self._can_separate).tolist():
            unpenalised = self.allowed if penalties[row] == 0 else self.unpenalised
            free = np.flatnonzero(np.tile(unpenalised[row % len(unpenalised)], problem.group_size))
            if is_separated(problem, row, state.predictor[row], free, self.arrays.dispersion[row]):
                codes[row] = _SEPARATION
        predictor, base = state.predictor, state.base
        return RowSolution(
            compress(state.coef), base[:, 0], base[:, 1:], predictor, state.objective, _STATUS[codes]
        )

    def _flat_intercepts(self, totals: Array) -> Array:
        """The intercept-only fit. A target that has none is marked, and given half an event."""
        family, (responses, n_used, offset, dispersion, *_) = self.problem.family, self.arrays
        means = totals / n_used
        intercepts = np.where(self._unfit == 0, family.link(means, dispersion), 0.0)
        self._unfit[intercepts == -np.inf], self._unfit[intercepts == np.inf] = _SILENT, _CONSTANT
        rows = np.flatnonzero(np.isinf(intercepts))
        inwards = np.sign(intercepts[rows]) / (2 * n_used[rows] + 2)
        intercepts[rows] = family.link(means[rows] - inwards, dispersion[rows])
        if not self._can_separate:  # η is the mean, so an offset shifts the responses
            rows = np.flatnonzero(self._unfit == 0)
            shifted = take(responses if self.problem.offset is None else responses - offset, rows)
            intercepts[rows] = family.best_constant(shifted, dispersion[rows])
        elif self.problem.offset is not None:
            intercepts -= (
                np.broadcast_to(offset, responses.shape).sum(axis=1, where=~np.isnan(responses)) / n_used
            )
        return intercepts


def take(values: Array, rows: Array) -> Array:
    """These ascending rows, with no copy when they are all the rows or one row serves for all."""
    return values if len(values) == len(rows) or (len(values) == 1 and len(rows)) else values[rows]
