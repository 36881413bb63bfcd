"""Kernels that minimise a quadratic plus a (group) lasso penalty, within a box.

Coordinate descent finds the support, and is all that a well-conditioned problem needs. Once it has cost as
much as a Cholesky factorisation, Newton steps on the active set take over, which conditioning does not slow.
"""

import math
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import inner, kernel
from glarp_dask._core.types import Array

_DAMPING = 1e-13  # lets a singular system be factorised


class Penalty(NamedTuple):
    """Σ_g thresholds[g] ‖a[starts[g]:starts[g + 1]]‖₂, with lower ≤ a ≤ upper and lower ≤ 0 ≤ upper."""

    starts: Array
    thresholds: Array
    lower: Array
    upper: Array


@inner
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def _add(factor: float, values: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@inner
def _norm(coef: Array, first: int, last: int) -> float:
    if last == first + 1:
        return abs(coef[first])
    squares = 0.0
    for j in range(first, last):
        squares += coef[j] ** 2
    return math.sqrt(squares)


@kernel(_nrt=False)
def violations(slope: Array, coef: Array, penalty: Penalty, tolerance: Array, out: Array) -> float:
    """Each group's violation of the KKT conditions, in units of `tolerance`; returns the worst."""
    starts, thresholds, lower, upper = penalty
    worst = 0.0
    for g in range(len(thresholds)):
        size = _norm(coef, starts[g], starts[g + 1])
        squares = largest = 0.0
        for j in range(starts[g], starts[g + 1]):
            descent = -slope[j] - (thresholds[g] * coef[j] / size if size > 0 else 0.0)
            if not ((descent < 0 and coef[j] <= lower[j]) or (descent > 0 and coef[j] >= upper[j])):
                squares += descent * descent
                largest = max(largest, abs(descent) / tolerance[j])
        if size == 0 and squares > 0:
            largest *= max(1 - thresholds[g] / math.sqrt(squares), 0.0)
        out[g] = largest if squares == squares else np.inf
        worst = max(worst, out[g])
    return worst


@kernel()
def strongest(scores: Array, floor: float, most: int) -> Array:
    """The indices of the largest scores above `floor`, in their own order: `most` of them at most."""
    found = np.empty(len(scores), np.int64)
    count, top = 0, floor
    for i in range(len(scores)):
        if scores[i] > floor:
            found[count], top = i, max(top, scores[i])
            count += 1
    above = count
    for _ in range(50):
        if above <= most:
            break
        cut, above = (floor + top) / 2, 0
        for i in range(count):
            above += scores[found[i]] > cut
        if above < most:
            top, above = cut, count
        else:
            floor, kept = cut, 0
            for i in range(count):
                found[kept] = found[i]
                kept += scores[found[i]] > cut
            count = kept
    return found[: min(count, most)]


@inner
def _shrinkage(target: Array, threshold: float, lower: Array, upper: Array) -> float:
    """The s for which clip(s · target) minimises ½‖a − target‖² + threshold ‖a‖ in the box."""
    low, high = 0.0, 1.0
    squares, reaches_bound = 0.0, False
    for j in range(len(target)):
        bound = upper[j] if target[j] > 0 else lower[j]
        if bound != 0:
            squares += target[j] ** 2
            reaches_bound |= abs(target[j]) > abs(bound)
    if squares <= threshold**2:
        return 0.0
    if not reaches_bound:
        return 1 - threshold / math.sqrt(squares)
    for _ in range(54):  # s = ‖a‖ / (‖a‖ + threshold)
        middle, squares = (low + high) / 2, 0.0
        for j in range(len(target)):
            squares += min(max(middle * target[j], lower[j]), upper[j]) ** 2
        if math.sqrt(squares) * (1 - middle) > middle * threshold:
            low = middle
        else:
            high = middle
    return high


@inner
def _sweep(hessian: Array, slope: Array, coef: Array, penalty: Penalty, target: Array) -> int:
    """One proximal step for each group, exact for a group of one. Returns the number of non-zeros."""
    starts, thresholds, lower, upper = penalty
    active = 0
    for g in range(len(thresholds)):
        first, last = starts[g], starts[g + 1]
        curvature = 0.0  # Gershgorin's bound on the block's largest eigenvalue
        for j in range(first, last):
            row = 0.0
            for i in range(first, last):
                row += abs(hessian[j, i])
            curvature = max(curvature, row)
        for j in range(first, last):
            target[j] = coef[j] - slope[j] / curvature if curvature > 0 else coef[j]
        if curvature == 0:
            share = 0.0 if thresholds[g] > 0 else 1.0
        elif last == first + 1:
            share = 1 - thresholds[g] / (curvature * abs(target[first])) if target[first] != 0 else 0.0
        else:
            share = _shrinkage(
                target[first:last], thresholds[g] / curvature, lower[first:last], upper[first:last]
            )
        for j in range(first, last):
            value = min(max(share * target[j], lower[j]), upper[j]) if share > 0 else 0.0
            active += value != 0
            if value != coef[j]:
                _add(value - coef[j], hessian[j], slope)
                coef[j] = value
    return active


@inner
def _factorise(matrix: Array) -> None:
    """Overwrite the upper triangle of A with U, where U′U = A."""
    for i in range(len(matrix)):
        least = _DAMPING * matrix[i, i]
        for j in range(i):
            _add(-matrix[j, i], matrix[j, i:], matrix[i, i:])
        pivot = math.sqrt(max(matrix[i, i], 0.0) + least)
        for j in range(i + 1, len(matrix)):
            matrix[i, j] /= pivot
        matrix[i, i] = pivot


@inner
def _drop_variable(factor: Array, index: int) -> None:
    """Take one variable out of a Cholesky factor, by rotating its row into the rows below."""
    spare = factor[index]
    for i in range(index + 1, len(factor)):
        length = math.hypot(factor[i, i], spare[i])
        cosine, sine = factor[i, i] / length, spare[i] / length
        for j in range(i, len(factor)):
            factor[i, j], spare[j] = (
                cosine * factor[i, j] + sine * spare[j],
                cosine * spare[j] - sine * factor[i, j],
            )
    for i in range(len(factor)):
        factor[i, index] = factor[index, i] = 0.0
    factor[index, index] = 1.0


@inner
def _advance(
    move: Array, hessian_move: Array, slope: Array, coef: Array, penalty: Penalty
) -> tuple[int, int]:
    """Go along `move` to the first bound or zero, and give the coordinates that met it."""
    starts, thresholds, lower, upper = penalty
    length, first, last, stop = 1.0, 0, 0, np.nan
    for g in range(len(thresholds)):
        inward = squares = 0.0
        for j in range(starts[g], starts[g + 1]):
            inward, squares = inward - coef[j] * move[j], squares + coef[j] ** 2
            bound = upper[j] if move[j] > 0 else lower[j]
            if move[j] != 0 and (bound - coef[j]) / move[j] < length:
                length, first, last, stop = (bound - coef[j]) / move[j], j, j + 1, bound
        if thresholds[g] > 0 and squares < length * inward:
            length, first, last = squares / inward, starts[g], starts[g + 1]
            stop = 0.0 if last == first + 1 else np.nan
    descent, curvature = _dot(move, slope), _dot(move, hessian_move)
    for _ in range(30):  # a group's norm is not quadratic, so the step may be too long
        change = length * (descent + length * curvature / 2)
        for g in range(len(thresholds)):
            before = after = 0.0
            for j in range(starts[g], starts[g + 1]):
                before, after = before + coef[j] ** 2, after + (coef[j] + length * move[j]) ** 2
            if before > 0:
                change += thresholds[g] * (math.sqrt(after) - math.sqrt(before) * (1 + 1e-15))
        if change <= 0:
            _add(length, hessian_move, slope)
            for j in range(len(coef)):
                coef[j] = min(max(coef[j] + length * move[j], lower[j]), upper[j])
            if stop == stop:
                coef[first] = stop
            break
        length, stop = length / 2, np.nan
    return first, last


@kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _active_set_newton(hessian: Array, slope: Array, coef: Array, penalty: Penalty) -> None:
    """Newton steps on the free coordinates. One that reaches zero or a bound stops there; the rest go on."""
    starts, thresholds, lower, upper = penalty
    free, owner = np.empty(len(coef), np.int64), np.empty(len(coef), np.int64)
    k = 0
    for g in range(len(thresholds)):
        if thresholds[g] == 0 or _norm(coef, starts[g], starts[g + 1]) > 0:
            for j in range(starts[g], starts[g + 1]):
                if lower[j] < coef[j] < upper[j] and hessian[j, j] > 0:
                    free[k], owner[k] = j, g
                    k += 1
    factor, step, move, hessian_move = np.empty((k, k)), np.empty(k), np.empty(len(coef)), np.empty(len(coef))
    for a in range(k):
        i, g = free[a], owner[a]
        size = _norm(coef, starts[g], starts[g + 1])
        curved = thresholds[g] > 0 and starts[g + 1] > starts[g] + 1
        for b in range(a, k):
            factor[a, b] = hessian[i, free[b]]
            if curved and owner[b] == g:
                factor[a, b] += thresholds[g] / size * ((a == b) - coef[i] / size * (coef[free[b]] / size))
    _factorise(factor)

    for _ in range(k):
        for a in range(k):
            g = owner[a]
            size = _norm(coef, starts[g], starts[g + 1])
            j = free[a]
            step[a] = 0.0 if j < 0 else -slope[j] - (thresholds[g] * coef[j] / size if size > 0 else 0.0)
        for a in range(k):
            step[a] /= factor[a, a]
            _add(-step[a], factor[a, a + 1 :], step[a + 1 :])
        for a in range(k - 1, -1, -1):
            step[a] = (step[a] - _dot(factor[a, a + 1 :], step[a + 1 :])) / factor[a, a]

        for j in range(len(coef)):
            hessian_move[j] = move[j] = 0.0
        for a in range(k):
            if step[a] != 0:
                move[free[a]] = step[a]
                _add(step[a], hessian[free[a]], hessian_move)
        first, last = _advance(move, hessian_move, slope, coef, penalty)
        if first == last:
            return
        for a in range(k):
            if first <= free[a] < last:
                _drop_variable(factor, a)
                free[a] = -1


@kernel()
def minimise(
    hessian: Array, slope: Array, coef: Array, penalty: Penalty, tolerance: Array, max_iter: int
) -> bool:
    """Minimise s′(a − a₀) + ½ (a − a₀)′H(a − a₀) + penalty(a), moving `coef` from a₀ and `slope` from s."""
    scratch = np.empty(len(coef))
    for _ in range(max_iter):
        sweeps, active = 0, 0
        while sweeps < 2 + active // 8:
            active = _sweep(hessian, slope, coef, penalty, scratch)
            sweeps += 1
            if violations(slope, coef, penalty, tolerance, scratch) <= 1:
                return True
        _active_set_newton(hessian, slope, coef, penalty)
    return False
