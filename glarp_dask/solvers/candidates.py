"""Run the Newton kernel over a block of targets, each on its own candidate columns."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types

from glarp_dask._jit import kernel
from glarp_dask._typing import Array
from glarp_dask.families import Family
from glarp_dask.solvers import hessian, newton, passes
from glarp_dask.solvers.linking import INDICES, MATRIX, PENALTY, VECTOR, pointer, quadratic_routines
from glarp_dask.solvers.newton import Settings, Variables
from glarp_dask.solvers.passes import COLUMNS, TILE, Columns, Target
from glarp_dask.solvers.quadratic import Penalty


class Block(NamedTuple):
    """A block's problem. `offset` and `weights` may have one row for all targets."""

    responses: Array
    n_used: Array
    offset: Array
    dispersion: Array
    weights: Array  # (·, groups)
    input_penalty: Array  # (·, q, q) or (1, 0, 0)
    l1_ratio: float
    lower: float
    upper: float


class State(NamedTuple):
    """Where each target of a block stands."""

    coef: Array  # (B, P)
    base: Array  # (B, 1 + q): the intercept and the inputs' coefficients
    predictor: Array
    residual: Array  # float32, in units of `noise`
    noise: Array  # the residual's root mean square
    objective: Array
    flat: Array  # some used row has next to no curvature, as separated rows do
    code: Array
    steps: Array


class Routines(NamedTuple):
    """What the Newton kernel calls."""

    passes: passes.Passes
    products: hessian.Products
    evaluate: Any
    covariance: Any
    violations: Any
    strongest: Any
    minimise: Any


@cache
def link(family: Family) -> tuple[Any, Routines]:
    """The Newton kernel and what it calls. Only the family's own terms are compiled for each family."""
    whole, real, flag, tile32 = types.int64, types.float64, types.boolean, types.float32[:, ::1]
    target = types.NamedUniTuple(VECTOR, len(Target._fields), Target)
    variables = types.NamedTuple((INDICES, VECTOR, VECTOR, PENALTY, MATRIX), Variables)
    dot = pointer(passes.dot_columns, COLUMNS, INDICES, VECTOR, whole, VECTOR)
    add = pointer(passes.add_columns, COLUMNS, INDICES, VECTOR, whole, VECTOR)
    walks = passes.Passes(pointer(family.terms, *[VECTOR] * 6), add, dot)
    products = hessian.Products(
        dot,
        *(
            pointer(hessian.gather, COLUMNS, INDICES, VECTOR, VECTOR, whole, tile)
            for tile in (tile32, MATRIX)
        ),
        *(pointer(hessian.add_products, tile, whole, MATRIX) for tile in (tile32, MATRIX)),
        pointer(hessian.add_sparse_products, COLUMNS, INDICES, VECTOR, whole, MATRIX),
    )
    routines = Routines(
        walks,
        products,
        pointer(passes.evaluate, typeof(walks), COLUMNS, COLUMNS, target, real, INDICES, *[VECTOR] * 3),
        pointer(
            hessian.covariance, typeof(products), COLUMNS, COLUMNS, INDICES, VECTOR, real, flag, flag, VECTOR
        ),
        *quadratic_routines(),
    )
    settings = typeof(Settings(True, True, 1, 1.0))
    arguments = typeof(routines), COLUMNS, COLUMNS, target, variables, whole, real, settings, whole
    return pointer(newton.descend, *arguments), routines


@kernel()
def solve_candidates(
    descend: Any,
    routines: Routines,
    columns: Columns,
    inputs: Columns,
    block: Block,
    state: State,
    settings: Settings,
    penalties: Array,
    rows: Array,
    spans: Array,
    groups: Array,
    n_seeded: Array,
    max_iter: int,
) -> None:
    """Solve target rows[i] on the groups groups[spans[i]:spans[i + 1]], starting with the first n_seeded[i]."""
    n, first, size = block.responses.shape[1], 1 + inputs.n_features, settings.group_size
    residual, curvature, dispersion = np.empty(n), np.empty(n), np.empty(TILE)
    for i in range(len(rows)):
        row, chosen = rows[i], groups[spans[i] : spans[i + 1]]
        weights = block.weights[row % len(block.weights)]
        n_groups, n_variables = first + len(chosen), first + len(chosen) * size
        starts, members = np.empty(n_groups + 1, np.int64), np.empty(n_variables, np.int64)
        space = np.empty((5, n_variables))
        coef, ridge, lower, upper, thresholds = space[0], space[1], space[2], space[3], space[4][:n_groups]
        starts[0] = 0
        for g in range(n_groups):
            is_edge = g >= first
            starts[g + 1] = starts[g] + (size if is_edge else 1)
            weight = weights[chosen[g - first]] if is_edge else 0.0
            strength = penalties[row] * weight if weight > 0 else 0.0
            thresholds[g] = strength * block.l1_ratio
            for j in range(starts[g], starts[g + 1]):
                ridge[j] = strength * (1 - block.l1_ratio)
                if is_edge:
                    members[j] = (j - starts[g]) * len(weights) + chosen[g - first]
                    coef[j], lower[j], upper[j] = state.coef[row, members[j]], block.lower, block.upper
                else:
                    reach = np.inf if g > 0 or settings.fit_intercept else 0.0
                    members[j], coef[j], lower[j], upper[j] = g - 1, state.base[row, g], -reach, reach
        for t in range(TILE):
            dispersion[t] = block.dispersion[row]

        x, offset = block.responses[row], block.offset[row % len(block.offset)]
        target = Target(x, offset, dispersion, state.predictor[row], residual, curvature)
        input_penalty = block.input_penalty[row % len(block.input_penalty)]
        variables = Variables(members, coef, ridge, Penalty(starts, thresholds, lower, upper), input_penalty)
        state.code[row], steps, state.objective[row] = descend(
            routines, columns, inputs, target, variables, first + n_seeded[i], block.n_used[row], settings,
            max_iter - state.steps[row],
        )  # fmt: skip
        state.steps[row] += steps
        for j in range(n_variables):
            if j < first:
                state.base[row, j] = coef[j]
            else:
                state.coef[row, members[j]] = coef[j]

        squares, total = 1e-300, 0.0
        for t in range(n):
            squares, total = squares + residual[t] ** 2, total + curvature[t]
        noise, out = np.sqrt(squares / block.n_used[row]), state.residual[row]
        faint, flat = 1e-4 * max(total, 1.0) / block.n_used[row], 0
        for t in range(n):
            out[t] = residual[t] / noise
            flat += (curvature[t] < faint) & (x[t] == x[t])
        state.noise[row], state.flat[row] = noise, flat > 0
