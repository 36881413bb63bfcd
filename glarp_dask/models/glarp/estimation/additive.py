"""The final fit under the additive link, where no part of the mean may be negative."""

from dataclasses import replace

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.models.glarp.background.block import TargetBlock
from glarp_dask.models.glarp.background.shared_weights import SharedWeights
from glarp_dask.models.glarp.estimation import tuning
from glarp_dask.models.glarp.estimation.solving import either, solve_at
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.solvers.lasso.problem import some_targets
from glarp_dask.solvers.lasso.rows import RowProblem, RowSolution, solve_rows

_MOST_ROUNDS = 30
_SETTLED_NATS = 0.05
_MOST_OF_THE_LEVEL = 0.9  # that the solver's intercept may take away in a round


def solve_above(
    problem: RowProblem, penalties: Array, start: RowSolution | None, model: GLARPOptions, lowest: Array
) -> tuple[RowProblem, RowSolution]:
    """`solve_at`, with each intercept at least `lowest` (target). One that would be lower is held there."""
    problem, free = solve_at(problem, penalties, start, model)
    if not (doubtful := (free.intercept < lowest) | (free.status != "converged")).any():
        return problem, free
    offset = lowest[:, None] + (0.0 if problem.offset is None else problem.offset)
    # The other targets are given no rows, and so no work.
    responses = np.where(doubtful[:, None], problem.responses, np.nan)
    held, at_bound = solve_at(
        replace(problem, responses=responses, offset=offset, fit_intercept=False), penalties, free, model
    )
    better = doubtful & ((free.intercept < lowest) | (at_bound.objective <= free.objective + 1e-9))
    dispersion = np.where(better, held.dispersion, problem.dispersion)
    return replace(problem, dispersion=dispersion), either(better, replace(at_bound, intercept=lowest), free)


def solve_additive(
    block: TargetBlock,
    shared: SharedWeights,
    problem: RowProblem,
    penalties: Array,
    start: RowSolution | None,
    model: GLARPOptions,
) -> tuple[RowProblem, RowSolution, Array]:
    """The problem, its solution and each target's factors on the background, which take turns with the edges.

    Within a turn the solver's intercept lets the level give way to the edges. The factors then take it up.
    """
    effects, moving = block.effects(shared), np.ones(len(penalties), bool)
    edges, mean = np.zeros((2, *block.known.shape))
    if model._alternates_dispersion and not model._tunes_penalty:
        problem = replace(problem, dispersion=tuning.scale(problem, True).problem.dispersion)
    for _ in range(_MOST_ROUNDS):
        part, turn = block.some(moving), some_targets(problem, moving)
        background = shared.background(part.series, effects[moving])
        turn = replace(turn, offset=part.beside(background).offset)
        found = solve_rows(turn, penalties[moving], start=start, **tuning.rough(turn))
        # The loss is about convex, so part of the way still gains where all of it would empty the level.
        room = _MOST_OF_THE_LEVEL * part.lowest_level(background)
        share = room / np.maximum(-found.intercept, room)
        edges[moving] += share[:, None] * (turn.design.predictor(found.coef) - edges[moving])
        effects[moving] = part.effects(shared, effects[moving], edges[moving], turn.dispersion)
        now = edges[moving] + part.beside(shared.background(part.series, effects[moving])).offset
        nats = (now - mean[moving]) ** 2 * turn.family.fisher(now, turn.dispersion[:, None]) / 2
        mean[moving], still = now, np.where(np.isnan(turn.responses), 0, nats).sum(axis=1) > _SETTLED_NATS
        moving[moving], start = still, replace(found, intercept=0 * found.intercept).some(still)
        if not moving.any():
            break
    background = shared.background(block.series, effects)
    problem = replace(problem, offset=block.beside(background).offset)
    problem, solution = solve_above(
        problem, penalties, None, model, -_MOST_OF_THE_LEVEL * block.lowest_level(background)
    )
    effects = block.effects(shared, effects, problem.design.predictor(solution.coef), problem.dispersion)
    return problem, replace(solution, status=np.where(moving, "level unsettled", solution.status)), effects
