"""A hidden vector autoregression seen through a Gaussian factor exp(hμ − ½dμ²) on each cell.

μ_t = c + B z_t + e_t, where z_t stacks the lags and e_t ~ N(0, ΛΛ′ + diag ψ). A row without history is
N(0, 1). The posterior precision is banded, and a narrow band is factorised exactly. Otherwise conjugate
gradients give the exact means, and belief propagation the variances, at a cost that follows the edges; it
takes the other series' shocks as known. Cells are (series, time) here.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_WIDEST_BAND = 64
_LARGEST_BAND = 20_000_000
_LEAST_PRECISION = 1e-9


@dataclass(frozen=True)
class Autoregression:
    weights: Any  # B: CSR (series, lag · series)
    intercept: Array
    noise: Array  # ψ
    loadings: Array  # Λ (series, shock)
    has_history: Array  # (time)

    @property
    def lags(self) -> int:
        return self.weights.shape[1] // self.weights.shape[0]

    @property
    def total_noise(self) -> Array:
        """τ²: the diagonal of Cov(e)."""
        return self.noise + (self.loadings**2).sum(axis=1)

    @property
    def covariance(self) -> Array:
        return np.diag(self.noise) + self.loadings @ self.loadings.T

    @cached_property
    def shared_precision(self) -> Array:
        """U in Ω = Cov(e)⁻¹ = diag(1/ψ) − UU′."""
        scaled = self.loadings / self.noise[:, None]
        values, vectors = np.linalg.eigh(self.loadings.T @ scaled)
        return scaled @ vectors / np.sqrt(1 + values)

    @property
    def own_precision(self) -> Array:
        return 1 / self.noise - (self.shared_precision**2).sum(axis=1)

    def weigh(self, errors: Array) -> Array:
        """Ω e."""
        weighed, shared = errors / self.noise[:, None], self.shared_precision
        return weighed - shared @ (shared.T @ errors) if shared.size else weighed

    def _weigh_rows(self, errors: Array) -> Array:
        return np.where(self.has_history, self.weigh(errors), errors)

    def errors(self, cells: Array) -> Array:
        """e for the given μ; μ itself in a row without history."""
        return _difference(*self._edges, self.has_history, cells) - self.intercept[:, None] * self.has_history

    @property
    def _edges(self) -> tuple[Array, Array, Array]:
        return self.weights.indptr.astype(np.int64), self.weights.indices.astype(np.int64), self.weights.data


class Posterior(NamedTuple):
    """Moments of μ. The last three are averages over the rows with history."""

    mean: Array
    variance: Array
    log_evidence: float
    lagged_covariance: Any  # CSR Cov(z)
    error_covariance: Any  # CSR Cov(e, z)
    shock_covariance: Any  # CSR Cov(e)


def smooth(
    model: Autoregression, precision: Array, shift: Array, guess: Array, exact: bool | None = None
) -> Posterior:
    """The posterior given d and h. Its evidence is log E Π exp(hμ − ½dμ²). `guess` is near the mean."""
    width = len(precision) * (model.lags + 1)
    if exact is None:
        exact = width <= _WIDEST_BAND and width * precision.size <= _LARGEST_BAND
    weighted = model.weigh(model.intercept[:, None]) * model.has_history
    linear = shift + _difference_transposed(*model._edges, model.has_history, weighted)
    solved = (
        _by_factorising(model, precision, linear) if exact else _by_messages(model, precision, linear, guess)
    )
    mean, variance, log_det_ratio, moments = solved
    errors = model.errors(mean)
    energy = errors * model._weigh_rows(errors) + mean * (precision * mean - 2 * shift)
    return Posterior(mean, variance, -float(log_det_ratio + energy.sum()) / 2, *moments)


def window_moments(model: Autoregression, covariance: Array) -> tuple[Any, ...]:
    """The last three fields of a `Posterior`, from the covariance of (μ_t, z_t)."""
    n = len(model.noise)
    to_error = np.hstack([np.eye(n), -model.weights.toarray()])
    with_error = to_error @ covariance
    return tuple(map(sparse.csr_array, (covariance[n:, n:], with_error[:, n:], with_error @ to_error.T)))


def _by_factorising(
    model: Autoregression, precision: Array, linear: Array
) -> tuple[Array, Array, float, Any]:
    """The mean, the variance, log |Q| less that of the prior precision, and the averaged moments."""
    n, blocks = len(precision), model.lags + 1
    turned = np.arange(n * blocks).reshape(blocks, n)[::-1].ravel()  # newest first, or back again
    to_error = np.hstack([np.eye(n), -model.weights.toarray()])[:, turned]
    band = _precision_band(to_error.T @ model.weigh(to_error), model.has_history, precision)
    factor = linalg.cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
    mean = linalg.cho_solve_banded((factor, True), linear.T.ravel(), check_finite=False)
    variance, window = _invert_band(factor.T, model.has_history)
    covariance = window[np.ix_(turned, turned)] / model.has_history.sum()
    mean, variance = (cells.reshape(-1, n).T.copy() for cells in (mean, variance))
    log_det = 2 * np.log(factor[0]).sum() + model.has_history.sum() * np.linalg.slogdet(model.covariance)[1]
    return mean, variance, log_det, window_moments(model, covariance)


def _by_messages(
    model: Autoregression, precision: Array, linear: Array, guess: Array
) -> tuple[Array, Array, float, Any]:
    from scipy.sparse.linalg import LinearOperator, cg

    edges, rows, shape = model._edges, model.has_history, precision.shape
    prior = np.where(rows, model.own_precision[:, None], 1.0)
    variance, log_det, crossed, error_variance = _propagate(*edges, rows, prior, precision + _LEAST_PRECISION)

    def product(flat: Array) -> Array:
        cells = flat.reshape(shape)
        weighted = model._weigh_rows(_difference(*edges, rows, cells))
        return (_difference_transposed(*edges, rows, weighted) + precision * cells).ravel()

    diagonal = (precision + prior).ravel()
    size = (len(diagonal),) * 2
    mean, _ = cg(
        LinearOperator(size, product, dtype=float),
        linear.ravel(),
        guess.ravel(),
        rtol=0,
        atol=1e-4 * math.sqrt(len(diagonal)),
        maxiter=500,
        M=LinearOperator(size, lambda flat: flat / diagonal, dtype=float),
    )
    steps = np.flatnonzero(rows)
    lagged = np.concatenate([variance[:, steps - lag].mean(axis=1) for lag in range(1, model.lags + 1)])
    moments = (
        sparse.diags_array(lagged).tocsr(),
        sparse.csr_array((crossed, edges[1], edges[0]), shape=model.weights.shape),
        sparse.diags_array(error_variance).tocsr(),
    )
    return mean.reshape(shape), variance, log_det - np.log(prior).sum(), moments


@kernel()
def _difference(starts: Array, columns: Array, weights: Array, has_history: Array, cells: Array) -> Array:
    """μ_t − B z_t."""
    n, n_steps = cells.shape
    out = np.zeros(cells.shape)
    for i in range(n):
        for edge in range(starts[i], starts[i + 1]):
            lag, weight = columns[edge] // n + 1, weights[edge]
            source, target = cells[columns[edge] % n], out[i, lag:]
            for t in range(n_steps - lag):
                target[t] += weight * source[t]
        for t in range(n_steps):
            out[i, t] = cells[i, t] - out[i, t] * has_history[t]
    return out


@kernel()
def _difference_transposed(
    starts: Array, columns: Array, weights: Array, has_history: Array, cells: Array
) -> Array:
    n, n_steps = cells.shape
    out, used = cells.copy(), np.empty(n_steps)
    for i in range(n):
        for t in range(n_steps):
            used[t] = cells[i, t] * has_history[t]
        for edge in range(starts[i], starts[i + 1]):
            lag, weight = columns[edge] // n + 1, weights[edge]
            source, target = out[columns[edge] % n], used[lag:]
            for t in range(n_steps - lag):
                source[t] -= weight * target[t]
    return out


@kernel()
def _precision_band(window: Array, has_history: Array, precision: Array) -> Array:
    """Entry (k, j) is Q[k + j, k], with cell (i, t) at k = t · n + i. Each row with history adds `window`."""
    (n, n_steps), width = precision.shape, len(window)
    band = np.zeros((n * n_steps, width))
    for t in range(n_steps):
        for i in range(n):
            band[t * n + i, 0] += precision[i, t] + (not has_history[t])
        for a in range(width if has_history[t] else 0):
            for j in range(width - a):
                band[(t + 1) * n - width + a, j] += window[a, a + j]
    return band


@kernel()
def _invert_band(factor: Array, has_history: Array) -> tuple[Array, Array]:
    """Takahashi's recursion: the diagonal of Q⁻¹, and the sum of its blocks for (…, μ_{t−1}, μ_t).

    Only a window of Q⁻¹ is kept, with cell k at k mod width.
    """
    size, width = factor.shape
    n = size // len(has_history)
    lags = width // n - 1
    diagonal, total = np.empty(size), np.zeros((width, width))
    window, column, row = np.zeros((width, width)), np.empty(width), np.empty(width)
    place = np.arange(2 * width) % width
    for k in range(size - 1, -1, -1):
        here = k % width
        for j in range(width):
            column[place[here + j]] = factor[k, j] / factor[k, 0] if 0 < j < size - k else 0.0
        variance = 1 / factor[k, 0] ** 2
        for a in range(width):
            value = 0.0
            for b in range(width):
                value -= window[a, b] * column[b]
            row[a], variance = value, variance - value * column[a]
        for a in range(width):
            window[a, here] = window[here, a] = row[a]
        window[here, here] = diagonal[k] = variance
        if k % n == 0 and k // n + lags < len(has_history) and has_history[k // n + lags]:
            for a in range(width):
                for b in range(width):
                    total[a, b] += window[place[here + a], place[here + b]]
    return diagonal, total


@kernel()
def _propagate(
    starts: Array, columns: Array, weights: Array, has_history: Array, prior: Array, precision: Array
) -> tuple[Array, float, Array, Array]:
    """Gaussian belief propagation: Var(μ), Bethe's log |Q|, Cov(e, z) on the edges, and Var(e).

    The equation of cell (i, t) sends that cell the precision `own`, and each of its sources `sent`.
    `rest` is a cell's precision from all but its own equation.
    """
    n, n_steps = precision.shape
    sent = np.zeros((len(weights), n_steps), np.float32)
    own, rest, used = prior.copy(), precision.copy(), has_history.astype(np.float64)
    apart = np.empty((max(np.diff(starts).max(), 1), n_steps))  # each source's variance without this equation
    crossed, error_variance, log_det, spread = np.zeros(len(weights)), np.zeros(n), 0.0, np.empty(n_steps)
    last = False
    for sweep in range(100):
        total, new_rest = own + rest, precision.copy()
        for i in range(n):
            for t in range(n_steps):
                spread[t] = 1 / prior[i, t]
            for edge in range(starts[i], starts[i + 1]):
                lag, square = columns[edge] // n + 1, weights[edge] ** 2
                source, back, w = total[columns[edge] % n], sent[edge], apart[edge - starts[i]]
                summed, counts = spread[lag:], used[lag:]
                for t in range(n_steps - lag):
                    w[t] = counts[t] / (source[t] - back[t])
                    summed[t] += square * w[t]
            for t in range(n_steps):
                own[i, t] = 1 / spread[t]
                spread[t] += 1 / rest[i, t]
            for edge in range(starts[i], starts[i + 1]):
                lag, square = columns[edge] // n + 1, weights[edge] ** 2
                into, back, w = new_rest[columns[edge] % n], sent[edge], apart[edge - starts[i]]
                summed, counts = spread[lag:], used[lag:]
                for t in range(n_steps - lag):
                    back[t] = counts[t] * square / (summed[t] - square * w[t])
                    into[t] += back[t]
            if last:
                ratios = spread * prior[i] * rest[i]
                for edge in range(starts[i], starts[i + 1]):
                    lag, source, w = columns[edge] // n + 1, total[columns[edge] % n], apart[edge - starts[i]]
                    summed, counts, ratio, share = spread[lag:], used[lag:], ratios[lag:], 0.0
                    for t in range(n_steps - lag):
                        share += w[t] / summed[t]
                        ratio[t] /= w[t] * source[t] + 1 - counts[t]
                    crossed[edge] = -weights[edge] * share / prior[i, np.argmax(used)]
                log_det += np.log(ratios).sum()
                error_variance[i] = (used * (1 - 1 / (prior[i] * spread)) / prior[i]).sum()
        rest = new_rest
        if last:
            break
        last = sweep == 98 or np.abs((own + rest) / total - 1).max() < 1e-2
    return 1 / (own + rest), log_det, crossed / used.sum(), error_variance / used.sum()
