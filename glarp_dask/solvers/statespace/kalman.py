"""The exact Kalman filter and smoother, in information form.

The states follow x_t = A x_{t−1} + b_t + N(0, Q), from x ~ N(m, V) at the start of each segment. The
known `drift` b (T, d) is zero unless given. The data of step t enter only through a factor
exp(h_t′x − ½ x′J_t x). For y = C x + N(0, R) that is J = C′R⁻¹C and h = C′R⁻¹y over the observed series, so
nothing here grows with their number. A step without data has J = 0 and h = 0.

Covariances do not depend on h. Each distinct one is computed once and kept in a table, and a recursion that
has reached its steady state is not run further. With 2,000 steps, 30 states and one J, that is 20 times as
fast as the compiled recursion in `laplace`, which is why there are two.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_SETTLED = 1e-11


class Dynamics(NamedTuple):
    """A (d, d), Q (d, d), m (d) and V (d, d). Q and V are positive definite."""

    transition: Array
    noise: Array
    initial_mean: Array
    initial_covariance: Array


class Matrices(NamedTuple):
    """One (d, d) matrix for each step: that of step t is `table[row[t]]`."""

    table: Array
    row: Array

    def at(self, steps: Array | slice | int = slice(None)) -> Array:
        return self.table[self.row[steps]]

    def total(self, steps: Array | slice = slice(None)) -> Array:
        """The sum over `steps`, which are positions or a mask."""
        return np.tensordot(np.bincount(self.row[steps], minlength=len(self.table)), self.table, axes=1)


class Filtered(NamedTuple):
    """x_t given the steps before t (`predicted_`) and given those up to t. Means are (T, d).

    `log_evidence` (T) is log E[exp(h_t′x − ½ x′J_t x) | earlier steps]. Adding −½ (y′R⁻¹y + log |2πR|)
    makes it log p(y_t | earlier y).
    """

    predicted_means: Array
    predicted_covariances: Matrices
    means: Array
    covariances: Matrices
    log_evidence: Array
    predicted_precisions: Matrices


class Smoothed(NamedTuple):
    """x_t given its whole segment. `lagged` is Cov(x_{t+1}, x_t), and zero at a segment's last step."""

    means: Array
    covariances: Matrices
    lagged: Matrices
    log_evidence: Array


def kalman_filter(
    dynamics: Dynamics,
    information: Array | Matrices,
    projected: Array,
    starts: Sequence[int] | Array = (0,),
    drift: Array | None = None,
) -> Filtered:
    """Filter, given J as `information`, h as `projected` (T, d) and the first step of each segment.

    J is one (d, d) matrix for all steps, (T, d, d), or `Matrices` when steps share a few.
    """
    first = _first_steps(starts, len(projected))
    if not isinstance(information, Matrices):
        shared = information.ndim == 2
        index = np.zeros(len(first), dtype=int) if shared else np.arange(len(first))
        information = Matrices(information[None] if shared else information, index)
    predicted, precision, updated, log_shrinkage, index = _filter_covariances(dynamics, information, first)
    arrays = (dynamics.transition, dynamics.initial_mean, projected)
    transition, initial_mean, projected = (np.ascontiguousarray(array, dtype=float) for array in arrays)
    drift = np.zeros_like(projected) if drift is None else np.ascontiguousarray(drift, dtype=float)
    before, after, fit = _filter_means(
        transition, initial_mean, precision, updated, index, projected, first, drift
    )
    return Filtered(
        before,
        Matrices(predicted, index),
        after,
        Matrices(updated, index),
        0.5 * (fit + log_shrinkage[index]),
        Matrices(precision, index),
    )


def kalman_smoother(
    dynamics: Dynamics,
    information: Array | Matrices,
    projected: Array,
    starts: Sequence[int] | Array = (0,),
    drift: Array | None = None,
) -> Smoothed:
    """Filter as in `kalman_filter`, then run the Rauch-Tung-Striebel recursion backwards."""
    filtered = kalman_filter(dynamics, information, projected, starts, drift)
    last = np.roll(_first_steps(starts, len(projected)), -1)
    gains, covariances, lagged, index = _smooth_covariances(dynamics.transition, filtered, last)
    means = _smooth_means(gains, index, filtered.predicted_means, filtered.means, last)
    return Smoothed(means, Matrices(covariances, index), Matrices(lagged, index), filtered.log_evidence)


def _first_steps(starts: Sequence[int] | Array, n_steps: int) -> Array:
    first = np.zeros(n_steps, dtype=bool)
    first[0] = first[np.asarray(starts, dtype=int)] = True
    return first


def _filter_covariances(dynamics: Dynamics, information: Matrices, first: Array) -> tuple[Array, ...]:
    """Tables of P⁻, its inverse, P = (P⁻⁻¹ + J)⁻¹ and log |P| − log |P⁻|, and each step's row in them."""
    rows: list[tuple[Array, Array, Array, float]] = []
    known: dict[tuple[int, int], int] = {}
    settled: dict[int, int] = {}
    index: list[int] = []
    row = -1
    for restart, kind in zip(first.tolist(), information.row.tolist(), strict=True):
        key = (-1 if restart else row, kind)
        if key not in known:
            predicted = dynamics.initial_covariance
            if not restart:
                predicted = dynamics.transition @ rows[row][2] @ dynamics.transition.T + dynamics.noise
            twin = settled.get(kind)
            if twin is not None and _same(predicted, rows[twin][0]):
                known[key] = twin
            elif not restart and kind == information.row[len(index) - 1] and _same(predicted, rows[row][0]):
                known[key] = settled[kind] = row
            else:
                precision, log_before = _invert(predicted)
                updated, log_after = _invert(precision + information.table[kind])
                known[key] = len(rows)
                rows.append((predicted, precision, updated, -log_before - log_after))
        row = known[key]
        index.append(row)
    return *(np.array(column, dtype=float) for column in zip(*rows, strict=True)), np.array(index)


def _smooth_covariances(transition: Array, filtered: Filtered, last: Array) -> tuple[Array, ...]:
    """Tables of G = P A′ P⁻⁻¹, V = P + G (V₊ − P⁻) G′ and V₊ G′, and each step's row in them."""
    updated, forward = filtered.covariances.table, filtered.covariances.row.tolist()
    rows: list[tuple[Array, Array, Array]] = []
    known: dict[tuple[int, int, int], int] = {}
    settled: dict[tuple[int, int], int] = {}
    index, row, previous = [], -1, (-1, -1)
    for step in reversed(range(len(last))):
        here, after = pair = (forward[step], -1 if last[step] else forward[step + 1])
        key = (here, after, -1 if after < 0 else row)
        if key not in known:
            known[key] = len(rows)
            if after < 0:
                rows.append((np.zeros_like(updated[here]), updated[here], np.zeros_like(updated[here])))
            else:
                cross = transition @ updated[here]
                gain = cross.T @ filtered.predicted_precisions.table[after]
                lagged = rows[row][1] @ gain.T
                covariance = updated[here] + gain @ (lagged - cross)
                if pair in settled and _same(rows[row][1], rows[settled[pair]][1]):
                    known[key] = settled[pair]
                else:
                    rows.append((gain, 0.5 * (covariance + covariance.T), lagged))
                    if pair == previous and _same(covariance, rows[row][1]):
                        settled[pair] = known[key]
        row, previous = known[key], pair
        index.append(row)
    return *(np.array(column) for column in zip(*rows, strict=True)), np.array(index[::-1])


def _same(one: Array, other: Array) -> bool:
    spread = np.sqrt(one.diagonal())
    return bool((np.abs(one - other) <= _SETTLED * spread * spread[:, None]).all())


def _invert(matrix: Array) -> tuple[Array, float]:
    """The inverse and log-determinant of a positive definite matrix."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("A covariance of the states is not positive definite.")
    inverse_root = lapack.dtrtri(root, lower=True)[0]
    return inverse_root.T @ inverse_root, 2 * float(np.log(root.diagonal()).sum())


@kernel()
def _multiply(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(out)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        out[row] = total


@kernel()
def _filter_means(
    transition: Array,
    initial_mean: Array,
    precision: Array,
    updated: Array,
    index: Array,
    projected: Array,
    first: Array,
    drift: Array,
) -> tuple[Array, Array, Array]:
    """m⁻, m = P (P⁻⁻¹m⁻ + h) and m′P⁻¹m − m⁻′P⁻⁻¹m⁻."""
    before, after, fit = np.empty_like(projected), np.empty_like(projected), np.zeros(len(projected))
    natural = np.empty_like(initial_mean)
    for step in range(len(projected)):
        if first[step]:
            for state in range(len(natural)):
                before[step, state] = initial_mean[state]
        else:
            _multiply(transition, after[step - 1], before[step])
            for state in range(len(natural)):
                before[step, state] += drift[step, state]
        _multiply(precision[index[step]], before[step], natural)
        for state in range(len(natural)):
            fit[step] -= natural[state] * before[step, state]
            natural[state] += projected[step, state]
        _multiply(updated[index[step]], natural, after[step])
        for state in range(len(natural)):
            fit[step] += natural[state] * after[step, state]
    return before, after, fit


@kernel()
def _smooth_means(gains: Array, index: Array, before: Array, after: Array, last: Array) -> Array:
    means = after.copy()
    innovation, correction = np.empty(after.shape[1]), np.empty(after.shape[1])
    for step in range(len(means) - 2, -1, -1):
        if not last[step]:
            for state in range(len(innovation)):
                innovation[state] = means[step + 1, state] - before[step + 1, state]
            _multiply(gains[index[step]], innovation, correction)
            for state in range(len(innovation)):
                means[step, state] += correction[state]
    return means
