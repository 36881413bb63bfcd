"""The outer loop of the row solver: one float32 product screens every column for every target.

Each target is then solved exactly on a short list of candidates. It is done when the product shows that no
column off its list can violate the optimality conditions, even allowing for float32's error.
"""

import numpy as np
from scipy import sparse

from glarp_dask._typing import Array
from glarp_dask.solvers.candidates import Block, State, link, solve_candidates
from glarp_dask.solvers.linking import writable
from glarp_dask.solvers.newton import CONVERGED, Settings
from glarp_dask.solvers.passes import view_columns
from glarp_dask.solvers.problem import RowProblem, RowSolution
from glarp_dask.solvers.separation import is_separated

_STATUS = np.array(["converged", "iteration cap", "stalled", "separation", "silent", "constant", "no rows"])
_SEPARATION, _SILENT, _CONSTANT, _NO_ROWS = range(3, 7)
_NEARLY = 0.75  # a column with this share of the gradient that it needs to enter is a candidate too
_FLOAT32_ERROR = 3e-6


class ScreenedSolver:
    """A block's state along a path of penalties."""

    def __init__(self, problem: RowProblem, start: RowSolution | None, tol: float, max_iter: int) -> None:
        self.problem, self.start, self.max_iter = problem, start, int(max_iter)
        design, family = problem.design, problem.family
        responses = writable(problem.responses)
        n_targets, n_rows = responses.shape
        offset = np.atleast_2d(0.0 if problem.offset is None else problem.offset)
        inputs = np.empty((0, n_rows)) if problem.inputs is None else problem.inputs
        self.inputs = view_columns(np.ascontiguousarray(inputs, float), 1, n_rows)
        totals, n_used = responses.sum(axis=1), np.full(n_targets, float(n_rows))
        if np.isnan(totals).any():
            used = ~np.isnan(responses)
            totals, n_used = responses.sum(axis=1, where=used), used.sum(axis=1).astype(float)
        self.block = Block(
            responses,
            np.maximum(n_used, 1),
            writable(np.broadcast_to(offset, (1 if len(offset) == 1 else n_targets, n_rows))),
            writable(np.broadcast_to(problem.dispersion, n_targets)),
            writable(problem.group_weights),
            writable(np.empty((1, 0, 0)) if problem.input_penalty is None else problem.input_penalty),
            float(problem.l1_ratio),
            *map(float, problem.bounds),
        )
        self.can_separate = bool(np.isinf(family.link(0.0, 1.0)))
        self.settings = Settings(
            bool(problem.fit_intercept), self.can_separate, int(problem.group_size), float(tol)
        )
        self.state = State(
            np.zeros((n_targets, design.n_columns)),
            np.zeros((n_targets, 1 + problem.n_inputs)),
            np.empty((n_targets, n_rows)),
            np.empty((n_targets, n_rows), np.float32),
            *np.zeros((2, n_targets)),
            np.zeros(n_targets, bool),
            *np.zeros((2, n_targets), np.int64),
        )
        self.hopeless = np.where(n_used == 0, _NO_ROWS, 0)
        if problem.fit_intercept:
            self._start_intercepts(totals)
        self.live = np.flatnonzero(self.hopeless == 0)

        weights = self.block.weights
        self.allowed, self.unpenalised = np.isfinite(weights), weights == 0
        self.inverse_weights = np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)
        # |gradient| / w in units of noise / n, and whether it is that of the present state.
        self.pull = np.empty((n_targets, weights.shape[1]), np.float32)
        self.screened = np.zeros(n_targets, bool)
        self.begun = False

    def solve(self, penalties: Array, last: bool) -> RowSolution:
        """Solve at these penalties. After the `last` ones, the state's arrays are given away."""
        state, penalties = self.state, writable(np.minimum(penalties, 1e100))
        if not self.begun:
            self._begin(penalties)
        state.steps[:] = 0
        rows = self.live
        # Targets with few allowed columns, or with nothing to hold one at zero, need no screening.
        few = np.broadcast_to(self.allowed.sum(axis=1) <= 16, len(penalties))
        complete = few | (penalties * self.problem.l1_ratio == 0)
        self._run_on(rows[complete[rows]], penalties, self.allowed, self.max_iter)
        rows = rows[~complete[rows]]
        checked, first_round = np.zeros(self.pull.shape, bool), True
        while len(rows):
            rows, owners, groups, seeded = self._choose(rows, penalties, checked, first_round)
            before = state.steps[rows]
            self._run(rows, penalties, owners, groups, seeded, self.max_iter)
            checked[rows[state.steps[rows] > before]] = False
            checked[owners, groups] = True
            rows, first_round = rows[state.code[rows] == CONVERGED], False
        return self._solution(penalties, last)

    def gradient_without_edges(self) -> Array:
        """The float64 gradient of the mean loss, (B, P), when only the unpenalised variables are fitted."""
        self._fit_without_edges(self.live)
        gradient = np.zeros(self.state.coef.shape)
        block, step = self.block, max(2**21 // max(self.problem.design.n_rows, 1), 16)
        for rows in np.split(self.live, range(step, len(self.live), step)):
            x, dispersion = block.responses[rows], block.dispersion[rows, None]
            residual, curvature = self.problem.family.derivatives(x, self.state.predictor[rows], dispersion)
            residual[np.isnan(x)] = curvature[np.isnan(x)] = 0
            if self.problem.fit_intercept:
                curvature *= (residual.sum(axis=1) / np.maximum(curvature.sum(axis=1), 1e-300))[:, None]
                residual -= curvature
            gradient[rows] = self.problem.design.correlate(residual) / block.n_used[rows, None]
        return gradient

    def _start_intercepts(self, totals: Array) -> None:
        """The best constant fit, and a mark on the targets that have none."""
        family, block, intercept = self.problem.family, self.block, self.state.base[:, 0]
        means = totals / block.n_used
        edge = np.where(self.hopeless == 0, family.link(means, block.dispersion), 0.0)
        self.hopeless[edge == -np.inf], self.hopeless[edge == np.inf] = _SILENT, _CONSTANT
        rows = np.flatnonzero(np.isinf(edge))
        intercept[rows] = family.link(
            means[rows] - np.sign(edge[rows]) / (2 * block.n_used[rows] + 1), block.dispersion[rows]
        )
        rows = np.flatnonzero(self.hopeless == 0)
        if self.problem.offset is None:
            intercept[rows] = family.flat_predictor(
                _take(block.responses, rows), means[rows], block.dispersion[rows]
            )
            return
        used = ~np.isnan(block.responses)
        offset = np.broadcast_to(block.offset, used.shape)
        if self.can_separate:
            intercept[rows] = edge[rows]
            intercept -= offset.sum(axis=1, where=used) / block.n_used
        else:  # the offset shifts the responses
            x = (block.responses - offset)[rows]
            intercept[rows] = family.flat_predictor(x, np.nanmean(x, axis=1), block.dispersion[rows])

    def _begin(self, penalties: Array) -> None:
        """Go to the fit without edges, or to the given start where that is better."""
        state, start, rows = self.state, self.start, self.live
        self.begun = True
        self._run_on(np.flatnonzero(self.hopeless), penalties, None, 0)
        if start is None:
            self._fit_without_edges(rows)
            return
        self._run_on(rows, penalties, None, 0)
        base, objective = state.base.copy(), state.objective.copy()
        coef = np.clip(sparse.csr_array(start.coef)[rows].toarray(), *self.problem.bounds)
        state.coef[rows] = coef * np.tile(_take(self.allowed, rows), self.problem.group_size)
        if self.problem.fit_intercept:
            state.base[rows, 0] = start.intercept[rows]
        if start.input_coef.shape[1] == self.problem.n_inputs:
            state.base[rows, 1:] = start.input_coef[rows]
        self._run_on(rows, penalties, self._support(np.arange(len(base))), 0)
        worse = rows[~(state.objective[rows] <= objective[rows])]
        state.coef[worse], state.base[worse] = 0, base[worse]
        self._fit_without_edges(worse)

    def _fit_without_edges(self, rows: Array) -> None:
        """Solved tightly, so that no edge enters at the largest penalty."""
        settings, self.settings = self.settings, self.settings._replace(tol=self.settings.tol / 100)
        self._run_on(rows, np.zeros(len(self.pull)), self.unpenalised, self.max_iter)
        self.settings = settings

    def _support(self, rows: Array) -> Array:
        """Which groups are non-zero, (rows, groups)."""
        present = _take(self.state.coef, rows) != 0
        size = self.problem.group_size
        return present if size == 1 else present.reshape(len(rows), size, -1).any(axis=1)

    def _screen(self, rows: Array) -> None:
        rows = rows[~self.screened[rows]]
        if len(rows):
            design, residual = self.problem.design, _take(self.state.residual, rows)
            gradient = design.screen(residual)
            if not self.problem.fit_intercept:
                gradient = gradient + np.outer(residual.sum(axis=1, dtype=float), design.centres)
            pull = self.problem.pull(gradient)
            if self.problem.weights is not None:
                pull *= _take(self.inverse_weights, rows)
            self.pull[rows], self.screened[rows] = pull, True

    def _choose(
        self, rows: Array, penalties: Array, checked: Array, first_round: bool
    ) -> tuple[Array, Array, Array, Array]:
        """The rows with work left, and their candidates: each one's row, its group, and whether it starts."""
        self._screen(rows)
        state, n_groups = self.state, self.pull.shape[1]
        # All in the units of `pull`: the level that lets a column enter, and the product's error.
        level = penalties[rows] * self.problem.l1_ratio * self.block.n_used[rows] / state.noise[rows]
        scales = np.linalg.norm(self.problem.design.scales.reshape(-1, n_groups), axis=0)
        error = _FLOAT32_ERROR * np.sqrt(self.block.n_used * self.problem.design.n_rows)[rows]
        widest = _take((self.inverse_weights * scales).max(axis=1), rows)
        least = np.minimum(np.minimum(_NEARLY * level, 0.999 * level - error * widest), 1e38).astype(
            np.float32
        )

        held = self._support(rows) | _take(self.unpenalised, rows)
        pull = _take(self.pull, rows)
        at, groups = np.divmod(
            np.flatnonzero(((pull > least[:, None]) & _take(self.allowed, rows)) | held), n_groups
        )
        owners, held, pull = rows[at], held[at, groups], pull[at, groups]
        units = self.inverse_weights[owners % len(self.inverse_weights), groups] * scales[groups]
        margin = 1e-4 * level[at] + error[at] * units
        doubtful = ~held & (pull + margin > level[at]) & ~checked[owners, groups]
        n_held = np.bincount(at[held], minlength=len(rows))
        pending = np.bincount(at[doubtful], minlength=len(rows)) > 0
        if first_round:
            pending |= (n_held > 0) | (state.code[rows] != CONVERGED)

        # Within a row: the support, the possible violators, then the rest, each by its standardised gradient.
        keep = pending[at]
        at, groups, held, doubtful = at[keep], groups[keep], held[keep], doubtful[keep]
        score = (pull[keep] - _NEARLY * level[at]) / (
            np.where(held, 1.0, units[keep]) * self.block.n_used[rows[at]]
        )
        order = np.argsort(
            at * 12.0 + np.where(held, 0, np.where(doubtful, 4, 8) - np.arctan(score)), kind="stable"
        )
        at, groups, starts = (
            at[order],
            groups[order],
            (held | (doubtful & (pull[keep] > level[at] + margin[keep])))[order],
        )
        rank = np.arange(len(at)) - np.searchsorted(at, at) - n_held[at]
        listed = rank < 16 + n_held[at] + n_groups // 100
        starts &= rank < 8 + n_held[at] // 2
        return rows[pending], rows[at[listed]], groups[listed], starts[listed]

    def _run_on(self, rows: Array, penalties: Array, mask: Array | None, max_iter: int) -> None:
        """Solve these rows with the groups in `mask`, (1 or B, groups), all in the working set."""
        mask = np.zeros((1, 0), bool) if mask is None else _take(mask, rows)
        at, groups = np.nonzero(np.broadcast_to(mask, (len(rows), mask.shape[1])))
        self._run(rows, penalties, rows[at], groups, np.ones(len(at), bool), max_iter)

    def _run(
        self, rows: Array, penalties: Array, owners: Array, groups: Array, seeded: Array, max_iter: int
    ) -> None:
        if not len(rows):
            return
        state, spans = self.state, np.append(np.searchsorted(owners, rows), len(owners))
        # A row's starting set must be a prefix of its list, which the kernel then knows by its length.
        n_seeded = np.zeros(len(self.pull), np.int64)
        np.maximum.at(n_seeded, owners[seeded], np.flatnonzero(seeded) + 1)
        n_seeded = np.maximum(n_seeded[rows] - spans[:-1], 0)
        before = state.steps[rows]
        if max_iter == 0:
            state.steps[rows] = 0
        solve_candidates(
            *link(self.problem.family), self.problem.design.view, self.inputs, self.block, state, self.settings,
            penalties, rows, spans, np.ascontiguousarray(groups), n_seeded, max_iter,
        )  # fmt: skip
        self.screened[rows[state.steps[rows] != before]] = False

    def _solution(self, penalties: Array, last: bool) -> RowSolution:
        state, problem = self.state, self.problem
        codes = np.where(self.hopeless > 0, self.hopeless, state.code)
        for row in np.flatnonzero(state.flat & (codes == CONVERGED) & self.can_separate):
            unpenalised = (self.allowed if penalties[row] == 0 else self.unpenalised)[row % len(self.allowed)]
            free = np.flatnonzero(np.tile(unpenalised, problem.group_size))
            if (len(free) or problem.n_inputs) and is_separated(
                problem, row, state.predictor[row], free, self.block.dispersion[row]
            ):
                codes[row] = _SEPARATION
        positions = np.flatnonzero(state.coef != 0)
        n_targets, n_columns = state.coef.shape
        spans = np.searchsorted(positions, np.arange(n_targets + 1) * n_columns)
        coef = sparse.csr_array(
            (state.coef.ravel()[positions], positions % max(n_columns, 1), spans), shape=state.coef.shape
        )
        predictor = state.predictor if last else state.predictor.copy()
        return RowSolution(
            coef,
            state.base[:, 0].copy(),
            state.base[:, 1:].copy(),
            predictor,
            state.objective.copy(),
            _STATUS[codes],
        )


def _take(values: Array, rows: Array) -> Array:
    """These ascending rows, with no copy when they are all the rows or one row serves for all."""
    return values if len(values) == len(rows) or (len(values) == 1 and len(rows)) else values[rows]
