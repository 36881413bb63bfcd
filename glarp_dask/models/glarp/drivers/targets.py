"""The targets' estimates between two rounds, and a worker's tasks on one block of them."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import SeriesBlock
from glarp_dask.engine.checkpoints import State
from glarp_dask.families.base import varies
from glarp_dask.models.glarp.estimation import estimate, tuning
from glarp_dask.models.glarp.estimation.regression import Regression, RegressionLayout
from glarp_dask.models.glarp.estimation.solving import solve_at
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import first_rows, linear_predictor, some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution, solve_rows


@dataclass(frozen=True)
class TargetFits:
    """A row for each target that varies. `noise` is its mean ℓ′² and `curvature` its mean ℓ″."""

    coef: Any
    intercept: Array
    input_coef: Array
    loadings: Array
    dispersion: Array
    penalty: Array
    noise: Array
    curvature: Array
    n_used: Array

    def __getitem__(self, part: slice) -> Self:
        return type(self)(*(getattr(self, field.name)[part] for field in fields(self)))

    def at(self, solution: RowSolution, dispersion: Array) -> Self:
        """With the estimates of a problem whose last inputs are the drivers."""
        known, loadings = np.hsplit(solution.input_coef, [self.input_coef.shape[1]])
        found = {"coef": solution.coef, "intercept": solution.intercept, "dispersion": dispersion}
        return replace(self, input_coef=known, loadings=loadings, **found)

    @property
    def start(self) -> RowSolution:
        inputs, unread = np.hstack([self.input_coef, self.loadings]), np.zeros(0)
        return RowSolution(self.coef, self.intercept, inputs, unread, unread, unread)

    def predictor(self, problem: RowProblem, drivers: Array) -> Array:
        """η (target, row), for a problem without the drivers (factor, row)."""
        return linear_predictor(problem, self.coef, self.intercept, self.input_coef) + self.loadings @ drivers


class Drivers(Protocol):
    """What a model knows of the drivers in one round."""

    def added_to(self, problem: RowProblem, rows: TargetFits) -> RowProblem:
        """The problem with the drivers as its last inputs."""

    def sums(
        self, problem: RowProblem, rows: TargetFits, solution: RowSolution, terms: tuple[Array, Array]
    ) -> Any:
        """A tuple of arrays that add over blocks. `terms` are ℓ′ and ℓ″ at the solution."""


class BlockProblem(NamedTuple):
    """A block's problem for the targets that vary, and the result for those that do not."""

    bare: RowProblem
    weights: Any
    """The penalty's weights, times the columns' spreads if the penalty is tuned."""
    varies: Array
    series: Array
    """The positions among all series of the targets that vary."""
    flat: State
    empty: TargetFits | None

    def on(self, design: Design) -> RowProblem:
        return replace(self.bare, design=design, weights=self.weights)


def prepare(block: SeriesBlock, regression: Regression, n_rows: int, needs_all_sources: bool) -> BlockProblem:
    """Fit the first `n_rows` rows without edges, and set the penalty: the user's, or a provisional one."""
    problem, model = regression.problem(block)[0], regression.layout.model
    if needs_all_sources:
        problem.responses[:, regression.incomplete_rows] = np.nan
    problem = first_rows(problem, n_rows)
    changing, flat = varies(problem.responses, 1), estimate.flat_fit(problem, model._fits_dispersion)
    problem = some_targets(problem, changing)
    bare, series = detached(problem), regression.targets(block)[changing]
    if not changing.any():
        return BlockProblem(bare, None, changing, series, flat, None)
    scaled = tuning.scale(problem, model._fits_dispersion).problem
    empty = tuning.without_edges(scaled)
    n_used = np.isfinite(problem.responses).sum(axis=1)
    noise, curvature = _moments(derivatives(scaled, empty.predictor), n_used)
    if model._tunes_penalty:
        weights, penalty = (
            scaled.weights,
            tuning.PROVISIONAL * tuning.universal_score(problem) * np.sqrt(noise / n_used),
        )
    else:
        weights, penalty = problem.weights, estimate.choose_penalties(problem, regression.layout)[1]
    estimates = (empty.coef, empty.intercept, empty.input_coef, np.zeros((len(n_used), 0)), scaled.dispersion)
    return BlockProblem(
        bare, weights, changing, series, flat, TargetFits(*estimates, penalty, noise, curvature, n_used)
    )


def refit(
    part: tuple[BlockProblem, TargetFits],
    design: Design,
    drivers: Drivers,
    stopping: dict[str, Any],
    calibrate: bool,
) -> tuple[TargetFits, Any]:
    """Solve the block, given the drivers. With `calibrate`, the noise and curvature are measured again."""
    piece, rows = part
    problem = drivers.added_to(replace(piece.on(design), dispersion=rows.dispersion), rows)
    solution = solve_rows(problem, rows.penalty, start=rows.start, **stopping)
    rows, terms = rows.at(solution, problem.dispersion), derivatives(problem, solution.predictor)
    sums = drivers.sums(problem, rows, solution, terms)
    if calibrate:
        noise, curvature = _moments(terms, rows.n_used)
        rows = replace(rows, noise=np.maximum(noise, 1e-8 * rows.noise), curvature=curvature)
    return rows, sums


def tune(
    part: tuple[BlockProblem, TargetFits], design: Design, drivers: Drivers, layout: RegressionLayout
) -> State:
    """Each target's penalty, chosen as in a plain GLARP that has the drivers among its inputs."""
    piece, rows = part
    problem = drivers.added_to(replace(piece.bare, design=design, dispersion=rows.dispersion), rows)
    _, penalty, _, tuned = estimate.choose_penalties(problem, layout, series=piece.series)
    return tuned | {"penalty": penalty}


def finish(
    part: tuple[BlockProblem, TargetFits], design: Design, drivers: Drivers, model: GLARPOptions
) -> tuple[TargetFits, State]:
    """The last, exact solve: the estimates, and each target's status and objective."""
    piece, rows = part
    problem = drivers.added_to(replace(piece.on(design), dispersion=rows.dispersion), rows)
    problem, solution = solve_at(problem, rows.penalty, rows.start, model)
    return rows.at(solution, problem.dispersion), {"status": solution.status, "objective": solution.objective}


def with_inputs(problem: RowProblem, drivers: Array, ridge: Array) -> RowProblem:
    """Add the inputs `drivers` (r, row), whose weights b pay ½ b′Qb, with Q in `ridge` (target, r, r)."""
    if not len(drivers):
        return problem
    inputs = drivers if problem.inputs is None else np.vstack([problem.inputs, drivers])
    known = len(inputs) - len(drivers)
    penalty = np.pad(ridge, ((0, 0), (known, 0), (known, 0)))
    if problem.input_penalty is not None:
        penalty[:, :known, :known] = problem.input_penalty
    return replace(problem, inputs=inputs, input_penalty=penalty)


def detached(problem: RowProblem) -> RowProblem:
    """With an empty design, for a problem that a worker holds: the real one would travel with it."""
    design = problem.design
    blank = sparse.csr_array((design.n_features, design.n_rows + design.lags))
    return replace(problem, design=Design(blank, design.lags))


def derivatives(problem: RowProblem, eta: Array) -> tuple[Array, Array]:
    """ℓ′ and ℓ″, (target, row), and zero where a row is not used."""
    gradient, curvature = problem.family.derivatives(problem.responses, eta, problem.dispersion[:, None])
    unused = np.isnan(problem.responses)
    gradient[unused] = curvature[unused] = 0
    return gradient, curvature


def _moments(terms: tuple[Array, Array], n_used: Array) -> tuple[Array, Array]:
    gradient, curvature = terms
    noise = np.einsum("it,it->i", gradient, gradient) / n_used
    return np.maximum(noise, 1e-300), np.maximum(curvature.sum(axis=1) / n_used, 1e-300)
