"""The outer loop of the row solver: one low-precision gradient screens all columns for all targets.

Each target is then solved exactly on a short list of candidates. It has converged when the gradient shows
that no other column can violate the KKT conditions, even allowing for the gradient's rounding error.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.lasso.block import Block, Candidates, take
from glarp_dask.solvers.lasso.newton import CONVERGED
from glarp_dask.solvers.lasso.problem import RowProblem, RowSolution

_FEW = 16  # with at most this many groups, all are candidates
_NEARLY = 0.75  # a group with this share of the gradient that it needs to enter is a candidate too


class WarmStart(NamedTuple):
    """The last gradient of a solve. It only guides the screening, so it may be another problem's."""

    gradient: Array  # (B, P), float32
    unit: Array  # (B,), of the gradient
    coupled: Array  # (B,), as in the block's state


def fit_without_edges(block: Block, rows: Array, tol: float, max_iter: int) -> None:
    """Fit the unpenalised variables: tightly, so that no edge enters at the largest penalty."""
    block.solve_on(rows, block.unpenalised, np.zeros(len(block.state.steps)), tol / 100, max_iter)
    block.state.steps[rows] = 0


def solve_by_screening(
    problem: RowProblem, penalties: Array, start: RowSolution | None, tol: float, max_iter: int
) -> RowSolution:
    block = Block(problem)
    search = _Screening(block, None if start is None else start._warm_start, tol, max_iter)
    if start is None:
        fit_without_edges(block, block.live, tol, max_iter)
    else:
        block.adopt(start)
    search.solve(block.live, penalties, guessed=start is not None)
    if start is not None and len(diverged := block.diverged()):
        block.reset(diverged)
        search.solve(diverged, penalties, guessed=True)
    warm_start = WarmStart(search.gradient, search.unit, block.state.coupled)
    return replace(block.solution(penalties), _warm_start=warm_start)


class _Screening:
    def __init__(self, block: Block, warm_start: WarmStart | None, tol: float, max_iter: int) -> None:
        self.block, self.tol, self.max_iter = block, tol, max_iter
        state, weights = block.state, block.arrays.weights
        if warm_start is not None and warm_start.gradient.shape == state.coef.shape:
            self.gradient, self.unit = warm_start.gradient.copy(), warm_start.unit.copy()
            state.coupled[:] = warm_start.coupled
        else:
            self.gradient, self.unit = np.zeros(state.coef.shape, np.float32), np.ones(len(state.coef))
        self.current = np.zeros(len(state.coef), bool)  # whether the gradient is that of the state
        self.error = np.zeros(len(state.coef))  # of the gradient, for a column of norm 1
        self.inverse_weights = np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)

    def solve(self, rows: Array, penalties: Array, guessed: bool) -> None:
        """Solve these targets. If `guessed` they are at a warm start, whose gradient is not known yet."""
        block, state = self.block, self.block.state
        state.steps[rows] = 0
        few = np.broadcast_to(block.allowed.sum(axis=1) <= _FEW, len(penalties))
        direct = (few | (penalties * block.problem.l1_ratio == 0))[rows]
        block.solve_on(rows[direct], block.allowed, penalties, self.tol, self.max_iter)
        self.current[rows[direct | guessed]] = False

        rows, checked = rows[~direct], np.zeros((len(penalties), block.allowed.shape[1]), bool)
        # A new penalty moves every target that has an edge.
        due = guessed | (state.code[rows] != CONVERGED)
        due[~due] = block.support(rows[~due]).any(axis=1)
        stale = rows[:0] if guessed else rows
        while len(rows):
            self._screen(stale[~self.current[stale]])
            rows, candidates = self._choose(rows, penalties, checked, due)
            before = state.steps[rows]
            block.solve(rows, candidates, penalties, self.tol, self.max_iter)
            moved = rows[state.steps[rows] > before]
            self.current[moved] = checked[moved] = False
            checked[candidates.targets, candidates.groups] = True
            rows = stale = rows[state.code[rows] == CONVERGED]
            due = np.zeros(len(rows), bool)

    def _entry_levels(self, rows: Array, penalties: Array) -> tuple[Array, Array, Array, Array]:
        """Each group's gradient norm, the level at which it enters, its column norm, and a safe level.

        Below the safe level no group can enter, whatever the gradient's error.
        """
        problem = self.block.problem
        grad_norm, design = problem.gradient_norms(take(self.gradient, rows)), problem.design
        if problem.weights is not None:
            grad_norm = grad_norm * take(self.inverse_weights, rows)
        level = penalties[rows] * problem.l1_ratio / self.unit[rows]
        scales = np.linalg.norm(design.scales.reshape(-1, grad_norm.shape[1]), axis=0)
        norms = self.inverse_weights * scales * np.sqrt(design.features.shape[1])
        safe = 0.999 * level - self.error[rows] * take(norms.max(axis=1), rows)
        return grad_norm, level, norms, np.clip(safe, -1, 1e38).astype(np.float32)

    def _screen(self, rows: Array) -> None:
        if len(rows):
            block, design = self.block, self.block.problem.design
            if len(rows) > 0.9 * len(self.gradient):  # cheaper than picking them out
                rows = np.arange(len(self.gradient))
            residual = take(block.state.residual, rows)
            gradient, error = design.sketch(residual)
            self.error[rows] = error * np.sqrt(block.arrays.n_used[rows])
            if not block.problem.fit_intercept:
                gradient += np.outer(residual.sum(axis=1, dtype=float), design.centres)
            if len(rows) == len(self.gradient):
                self.gradient = gradient
            else:
                self.gradient[rows] = gradient
            self.unit[rows] = block.state.noise[rows] / block.arrays.n_used[rows]
            self.current[rows] = True

    def _choose(self, rows: Array, penalties: Array, checked: Array, due: Array) -> tuple[Array, Candidates]:
        """The targets that are `due` or may have a violator not yet `checked`, and their candidates."""
        block, problem = self.block, self.block.problem
        n_used, n_groups = block.arrays.n_used[rows], checked.shape[1]
        (grad_norm, level, scales, safe), error = self._entry_levels(rows, penalties), self.error[rows]
        near = grad_norm > np.minimum(safe, np.minimum(_NEARLY * level, 1e38), dtype=np.float32)[:, None]
        active = block.support(rows)
        if problem.weights is not None:
            near &= take(block.allowed, rows)
            active |= take(block.unpenalised, rows)

        at, groups = np.divmod(np.flatnonzero(near | active), n_groups)
        active, grad_norm, level = active[at, groups], grad_norm[at, groups], level[at]
        scales = np.where(active, 1.0, scales[rows[at] % len(scales), groups])
        margin = 1e-4 * level + error[at] * scales
        doubtful = ~active & (grad_norm + margin > level) & ~checked[rows[at], groups]
        seeded = active | (doubtful & (grad_norm > level))
        n_active = np.bincount(at[active], minlength=len(rows))
        pending = due | (np.bincount(at[doubtful], minlength=len(rows)) > 0)

        # A target lists its support, then possible violators, then the rest, each by standardised gradient.
        score = np.arctan((grad_norm - _NEARLY * level) / (scales * np.sqrt(n_used[at])))
        key = 12.0 * at + np.where(active, 0, np.where(doubtful, 4, 8) - score)
        order = np.flatnonzero(pending[at])
        order = order[np.argsort(key[order], kind="stable")]
        at = at[order]
        rank = np.arange(len(at)) - np.searchsorted(at, at) - n_active[at]
        listed = rank < _FEW + n_active[at] + n_groups // 100
        seeded = seeded[order] & (rank < 8 + n_active[at] // 2)
        return rows[pending], Candidates(rows[at[listed]], groups[order[listed]], seeded[listed])
