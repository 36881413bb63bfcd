"""Run the Newton kernel over a block of targets, each on its own candidate columns."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types
from numba.extending import typeof_impl

from glarp_dask._core.jit import inner, kernel
from glarp_dask._core.types import Array
from glarp_dask.families import Family
from glarp_dask.solvers.lasso import hessian, newton, working_set, zero_rows
from glarp_dask.solvers.lasso.kernel_pointers import (
    INDICES,
    MATRIX,
    PENALTY,
    VECTOR,
    pointer,
    quadratic_routines,
)
from glarp_dask.solvers.lasso.newton import Settings, Variables
from glarp_dask.solvers.lasso.quadratic import Penalty
from glarp_dask.solvers.lasso.working_set import COLUMNS, Columns, Target

_TILE = 4096  # rows handled at once, so that a column is still in cache when it is next read


class Arrays(NamedTuple):
    """A block's problem. `offset`, `weights` and `input_penalty` may have one row for all targets."""

    responses: Array
    n_used: Array
    offset: Array
    dispersion: Array
    weights: Array  # (·, groups)
    input_penalty: Array  # (·, q, q) or (1, 0, 0)
    l1_ratio: float
    lower: float
    upper: float
    merge_zero_rows: bool


class State(NamedTuple):
    """The current iterate of each target of a block."""

    coef: Array  # (B, P)
    base: Array  # (B, 1 + q): the intercept and the inputs' coefficients
    predictor: Array
    residual: Array  # float32, in units of `noise`
    noise: Array  # the residual's root mean square
    objective: Array
    saturated: Array  # some used row has almost no curvature, as separated rows do
    coupled: Array  # the columns have proved too correlated to go without a full Hessian
    code: Array
    steps: Array

    @classmethod
    def allocate(cls, n_targets: int, n_rows: int, n_columns: int, n_inputs: int) -> "State":
        return cls(
            np.zeros((n_targets, n_columns)),
            np.zeros((n_targets, 1 + n_inputs)),
            np.empty((n_targets, n_rows)),
            np.empty((n_targets, n_rows), np.float32),
            *(np.zeros(n_targets, kind) for kind in (float, float, bool, bool, np.int64, np.int64)),
        )


class Routines(NamedTuple):
    """Pointers to the kernels that the Newton kernel calls."""

    passes: working_set.Passes
    products: hessian.HessianKernels
    evaluate: Any
    covariance: Any
    violations: Any
    strongest: Any
    minimise: Any


class Linked(NamedTuple):
    descend: Any
    merge_zero_rows: Any
    routines: Routines


@cache
def _type_of(linked: Linked) -> Any:
    return types.NamedTuple([typeof(part) for part in linked], Linked)


# Working it out afresh at every call would take longer than a small solve.
typeof_impl.register(Linked)(lambda linked, _context: _type_of(linked))


@cache
def link(family: Family) -> Linked:
    """The Newton kernel and what it calls. Only the family's own terms are compiled for each family."""
    whole, real, flag = types.int64, types.float64, types.boolean
    tiles = types.float32[:, ::1], MATRIX
    target = types.NamedTuple((*[VECTOR] * 6, real), Target)
    variables = types.NamedTuple((INDICES, VECTOR, VECTOR, PENALTY, MATRIX), Variables)
    dot = pointer(working_set.dot_columns, COLUMNS, INDICES, VECTOR, whole, VECTOR)
    add = pointer(working_set.add_columns, COLUMNS, INDICES, VECTOR, whole, VECTOR)
    passes = working_set.Passes(pointer(family.terms, *[VECTOR] * 6), add, dot)
    gather32, gather64 = (
        pointer(hessian.gather, COLUMNS, INDICES, VECTOR, tile.copy(ndim=1), whole, tile) for tile in tiles
    )
    products32, products64 = (pointer(hessian.add_products, tile, whole, flag, MATRIX) for tile in tiles)
    products = hessian.HessianKernels(
        dot,
        gather32,
        gather64,
        products32,
        products64,
        pointer(hessian.add_sparse_products, COLUMNS, INDICES, VECTOR, whole, flag, MATRIX),
    )
    data = COLUMNS, COLUMNS
    routines = Routines(
        passes,
        products,
        pointer(working_set.evaluate, typeof(passes), *data, target, real, INDICES, VECTOR, VECTOR, VECTOR),
        pointer(hessian.covariance, typeof(products), *data, INDICES, VECTOR, real, flag, whole, VECTOR),
        *quadratic_routines(),
    )
    settings = typeof(Settings(True, True, 1, 1.0))
    merged = types.Tuple((*COLUMNS.types[2:5], whole))
    return Linked(
        pointer(
            newton.descend, typeof(routines), *data, target, variables, whole, real, settings, whole, flag
        ),
        pointer(
            zero_rows.merge_zero_rows, COLUMNS, INDICES, VECTOR, types.int32[::1], VECTOR, returns=merged
        ),
        routines,
    )


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _variables(
    arrays: Arrays, state: State, settings: Settings, row: int, chosen: Array, penalty: float
) -> Variables:
    """One target's intercept, inputs and chosen groups."""
    first, size, weights = state.base.shape[1], settings.group_size, arrays.weights[row % len(arrays.weights)]
    n_groups, n_variables = first + len(chosen), first + len(chosen) * size
    starts, members = np.empty(n_groups + 1, np.int64), np.empty(n_variables, np.int64)
    space = np.empty((5, n_variables))
    coef, ridge, lower, upper, thresholds = space[0], space[1], space[2], space[3], space[4][:n_groups]
    starts[0] = 0
    for g in range(n_groups):
        is_edge = g >= first
        starts[g + 1] = starts[g] + (size if is_edge else 1)
        strength = penalty * weights[chosen[g - first]] if is_edge else 0.0
        thresholds[g] = strength * arrays.l1_ratio
        for j in range(starts[g], starts[g + 1]):
            ridge[j] = strength * (1 - arrays.l1_ratio)
            if is_edge:
                members[j] = (j - starts[g]) * len(weights) + chosen[g - first]
                coef[j], lower[j], upper[j] = state.coef[row, members[j]], arrays.lower, arrays.upper
            else:
                reach = np.inf if g > 0 or settings.fit_intercept else 0.0
                members[j], coef[j], lower[j], upper[j] = g - 1, state.base[row, g], -reach, reach
    input_penalty = arrays.input_penalty[row % len(arrays.input_penalty)]
    return Variables(members, coef, ridge, Penalty(starts, thresholds, lower, upper), input_penalty)


@inner
def _record(target: Target, slots: Array, n_used: float, predictor: Array, out: Array) -> tuple[float, bool]:
    """Store the residual, and the predictor too if rows were merged. Returns `noise` and `saturated`."""
    x, _, _, eta, residual, curvature, repeats = target
    squares, total, n_saturated = 1e-300, 0.0, 0
    for t in range(len(x)):
        squares, total = squares + residual[t] ** 2, total + curvature[t]
    if len(x):
        squares -= residual[0] ** 2 * (1 - 1 / repeats)
        residual[0], curvature[0] = residual[0] / repeats, curvature[0] / repeats
    noise, saturated = np.sqrt(squares / n_used), 1e-4 * max(total, 1.0) / n_used
    for t in range(len(x)):
        residual[t] = residual[t] / noise if noise < np.inf else 0.0
        n_saturated += (curvature[t] < saturated) & (x[t] == x[t])
    for t in range(len(slots)):
        predictor[t], out[t] = eta[np.uintp(slots[t])], residual[np.uintp(slots[t])]
    for t in range(0 if len(slots) else len(x)):
        out[t] = residual[t]
    return noise, n_saturated > 0


@kernel(no_cfunc_wrapper=True)
def solve_candidates(
    linked: Linked,
    design: Columns,
    inputs: Columns,
    arrays: Arrays,
    state: State,
    settings: Settings,
    penalties: Array,
    rows: Array,
    spans: Array,
    groups: Array,
    n_seeded: Array,
    max_iter: int,
) -> None:
    """Solve target rows[i] on groups[spans[i]:spans[i + 1]], starting with the first n_seeded[i] of them."""
    n, first = arrays.responses.shape[1], 1 + inputs.n_features
    space, dispersion, slots = np.empty((4, n + 2)), np.empty(min(n + 1, _TILE)), np.empty(n, np.int32)
    for i in range(len(rows)):
        row, chosen = rows[i], groups[spans[i] : spans[i + 1]]
        variables = _variables(arrays, state, settings, row, chosen, penalties[row])
        members, coef = variables.members[first:], variables.coef
        for t in range(len(dispersion)):
            dispersion[t] = arrays.dispersion[row]
        columns, x, eta, repeats = design, arrays.responses[row], state.predictor[row], 1.0
        originals, merged = members.copy(), False
        if arrays.merge_zero_rows and len(members) * len(design.times) < n * design.n_features:  # few events
            times, values, places, length = linked.merge_zero_rows(design, members, x, slots, space[2])
            merged = length <= n
            if merged:
                columns = Columns(
                    design.single, design.double, times, values, places, max(len(members), 1), 1
                )
                x, eta, repeats = space[2][:length], space[3][:length], n + 1.0 - length
                for a in range(len(members)):
                    members[a] = a

        offset = arrays.offset[row % len(arrays.offset)]
        residual = space[0][: len(x)]
        curvature = space[1][: len(x)]
        target = Target(x, offset, dispersion, eta, residual, curvature, repeats)
        state.code[row], steps, state.objective[row], state.coupled[row] = linked.descend(
            linked.routines, columns, inputs, target, variables, first + n_seeded[i], arrays.n_used[row],
            settings, max_iter - state.steps[row], state.coupled[row],
        )  # fmt: skip
        state.steps[row] += steps
        for j in range(first):
            state.base[row, j] = coef[j]
        for a in range(len(members)):
            state.coef[row, originals[members[a]] if merged else members[a]] = coef[first + a]
        state.noise[row], state.saturated[row] = _record(
            target, slots[: n * merged], arrays.n_used[row], state.predictor[row], state.residual[row]
        )
