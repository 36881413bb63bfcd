"""Filters for δ(B) φ(B) y_t = θ(B) e_t with unit noise, one series after another.

φ(B) = 1 − Σ ar_k B^k, θ(B) = 1 + Σ ma_k B^k, and the differences are δ(B) = 1 − Σ delta_k B^k.
The state is the r = max(p, q + 1) partial sums of the ARMA part, followed by the last values of y.
`first` (time) is true where a segment begins, and NaN is missing.
"""

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_DIFFUSE = 1e-8
_SETTLED = 1e-15


@kernel()
def predictions(
    values: Array, first: Array, ar: Array, ma: Array, delta: Array, n_given: int
) -> tuple[Array, Array]:
    """The mean (series, column, time) and variance (series, time) of each value, given the earlier ones.

    The columns of a series share their gaps. From row `n_given` on, `values` holds the standardised
    innovations instead of y. The variance is infinite until the differences have a start.
    """
    means, variances = np.empty(values.shape), np.empty((len(values), len(first)))
    for at in range(len(values)):
        phi, theta = _padded(ar[at], ma[at])
        _filter(values[at], first, phi, theta, _trimmed(delta[at]), n_given, means[at], variances[at])
    return means, variances


@kernel()
def innovation_sums(
    values: Array,
    regressors: Array,
    first: Array,
    delta: Array,
    which: Array,
    ar: Array,
    ma: Array,
    method: int,
) -> tuple[Array, Array, Array]:
    """Σ v v′/F, Σ log F and the number of terms, for innovations v of [regressors, series] with variance F.

    Row i of `ar` and `ma` goes with the series `values[which[i]]`. The `method` is 0 for any data, 1 for
    data without differences or inner gaps, and 2 for the residuals given the first p values of each run.
    """
    size, n_steps = len(regressors) + 1, len(first)
    grams, log_sums, counts = np.zeros((len(which), size, size)), np.zeros(len(which)), np.zeros(len(which))
    columns, errors, variances = np.empty((size, n_steps)), np.empty((size, n_steps)), np.empty(n_steps)
    for column in range(size - 1):
        for step in range(n_steps):
            columns[column, step] = regressors[column, step]
    for at in range(len(which)):
        for step in range(n_steps):
            columns[-1, step] = values[which[at], step]
        phi, theta = _padded(ar[at], ma[at])
        if method == 2:
            _conditional_errors(columns, first, ar[at], ma[at], errors, variances)
        elif not _first_row(phi, theta)[0] > 0:
            log_sums[at] = np.inf
            continue
        elif method == 1:
            _fast_errors(columns, first, phi, theta, errors, variances)
        else:
            _filter(columns, first, phi, theta, delta, n_steps, errors, variances)
            for column in range(size):
                for step in range(n_steps):
                    errors[column, step] = columns[column, step] - errors[column, step]
        log_sums[at], counts[at] = _add_up(errors, variances, grams[at])
    return grams, log_sums, counts


@kernel()
def _add_up(errors: Array, variances: Array, gram: Array) -> tuple[float, int]:
    log_sum, product, count = 0.0, 1.0, 0
    for step in range(len(variances)):
        if variances[step] < np.inf and not np.isnan(errors[-1, step]):
            count += 1
            product *= variances[step]
            if product > 1e100:
                log_sum, product = log_sum + np.log(product), 1.0
            variances[step] = 1 / variances[step]
        else:
            variances[step] = 0
            for column in range(len(gram)):
                errors[column, step] = 0
    for row in range(len(gram)):
        for column in range(row + 1):
            total = 0.0
            for step in range(len(variances)):
                total += errors[row, step] * errors[column, step] * variances[step]
            gram[row, column] = gram[column, row] = total
    return log_sum + np.log(product), count


@kernel()
def _trimmed(weights: Array) -> Array:
    size = len(weights)
    while size and weights[size - 1] == 0:
        size -= 1
    return weights[:size]


@kernel()
def _padded(ar: Array, ma: Array) -> tuple[Array, Array]:
    """The AR weights and (1, MA weights), both of length r."""
    ar, ma = _trimmed(ar), _trimmed(ma)
    phi, theta = np.zeros(max(len(ar), len(ma) + 1)), np.zeros(max(len(ar), len(ma) + 1))
    theta[0] = 1
    for lag in range(len(ar)):
        phi[lag] = ar[lag]
    for lag in range(len(ma)):
        theta[lag + 1] = ma[lag]
    return phi, theta


@kernel()
def _first_row(phi: Array, theta: Array) -> Array:
    """The stationary covariance of y with each state, then a zero. All zeros if there is none."""
    size, order = len(phi), len(_trimmed(phi))
    row, levels, pure = np.zeros(size + 1), np.zeros((order + 1, order + 1)), np.zeros(2 * size + 1)
    pure[0] = 1
    for lag in range(order):
        levels[order, lag] = phi[lag]
    for level in range(order, 0, -1):  # Levinson's recursion, backwards
        partial = levels[level, level - 1]
        if not abs(partial) < 1:
            return row
        pure[0] /= 1 - partial**2
        for lag in range(level - 1):
            lower = levels[level, lag] + partial * levels[level, level - 2 - lag]
            levels[level - 1, lag] = lower / (1 - partial**2)
    for lag in range(1, len(pure)):  # the autocovariances of the AR part alone
        for back in range(min(lag, order)):
            pure[lag] += levels[min(lag, order), back] * pure[lag - 1 - back]
    covariances, psi = np.zeros(size + 1), theta.copy()
    for gap in range(size):
        overlap = 0.0
        for lag in range(size - gap):
            overlap += theta[lag] * theta[lag + gap]
        for lag in range(size + 1):
            covariances[lag] += overlap * (pure[lag + gap] + (pure[abs(lag - gap)] if gap else 0))
        for back in range(gap):
            psi[gap] += phi[back] * psi[gap - 1 - back]
    for state in range(size):
        for lag in range(state, size):
            row[state] += phi[lag] * covariances[lag - state + 1] + theta[lag] * psi[lag - state]
    return row


@kernel()
def _conditional_errors(
    columns: Array, first: Array, ar: Array, ma: Array, errors: Array, variances: Array
) -> None:
    run = 0
    for step in range(len(first)):
        run = 0 if np.isnan(columns[-1, step]) else 1 if first[step] else run + 1
        variances[step] = 1 if run > len(ar) else np.inf
        for column in range(len(columns) if run > len(ar) else 0):
            error = columns[column, step]
            for lag in range(len(ar)):
                error -= ar[lag] * columns[column, step - 1 - lag]
            for lag in range(min(len(ma), run - len(ar) - 1)):
                error -= ma[lag] * errors[column, step - 1 - lag]
            errors[column, step] = error


@kernel()
def _fast_errors(
    columns: Array, first: Array, phi: Array, theta: Array, errors: Array, variances: Array
) -> None:
    """The Chandrasekhar recursions: from a stationary start the covariance changes by rank one a step."""
    size, row = len(phi), _first_row(phi, theta)
    states, gain, change = np.zeros((len(columns), size + 1)), np.zeros(size), np.zeros(size + 1)
    variance, settled, running = row[0], False, False
    for step in range(len(first)):
        if np.isnan(columns[-1, step]):
            variances[step], running = np.inf, False
            continue
        if first[step] or not running:
            variance, settled, running = row[0], False, True
            states.fill(0)
            for state in range(size):
                gain[state] = change[state] = phi[state] * row[0] + row[state + 1]
        variances[step], precision = variance, 1 / variance
        for column in range(len(columns)):
            expected = states[column, 0]
            error = errors[column, step] = columns[column, step] - expected
            for state in range(size):
                carried = phi[state] * expected + states[column, state + 1]
                states[column, state] = carried + gain[state] * precision * error
        if not settled:
            lead, left = change[0], 0.0
            for state in range(size):
                moved = phi[state] * lead + change[state + 1]
                change[state] = moved - lead * precision * gain[state]
                gain[state] -= lead * precision * moved
                left += change[state] ** 2
            variance, settled = variance - lead**2 * precision, left < _SETTLED


@kernel()
def _filter(
    columns: Array,
    first: Array,
    phi: Array,
    theta: Array,
    delta: Array,
    n_given: int,
    means: Array,
    variances: Array,
) -> None:
    """The Kalman filter, with an exactly diffuse start P + κ P∞, κ → ∞, for the non-stationary states.

    As in Durbin and Koopman, `p_inf`, `m_inf` and `f_inf` are the diffuse parts of the states' covariance,
    their covariance with y, and the variance of y.
    """
    size, row = len(phi) + len(delta), _first_row(phi, theta)
    states = np.zeros((len(columns), size))
    covariance, p_inf = np.zeros((size, size)), np.zeros((size, size))
    cross, m_inf, scratch = np.zeros(size), np.zeros(size), np.zeros(len(columns))
    variance, running, diffuse, settled = 0.0, False, False, False
    for step in range(len(first)):
        seen = not np.isnan(columns[-1, step])
        if first[step] or step == 0 or not running:
            running, settled = seen, False
            diffuse = _start(phi, theta, row, states, covariance, p_inf)
        before = variance
        if not settled:
            variance = _observation_variance(covariance, delta, cross)
        f_inf = _observation_variance(p_inf, delta, m_inf) if diffuse else 0.0
        variances[step] = np.inf if f_inf > _DIFFUSE else variance
        _observe(states, delta, scratch)
        for column in range(len(columns)):
            means[column, step] = scratch[column]
            if seen:
                error = columns[column, step]
                error = error - scratch[column] if step < n_given else error * np.sqrt(variance)
                for state in range(size):
                    gain = m_inf[state] / f_inf if f_inf > _DIFFUSE else cross[state] / variance
                    states[column, state] += gain * error
        _advance(states, phi, delta)
        if (settled and seen) or not running:
            continue
        if seen and f_inf > _DIFFUSE:
            for one in range(size):
                gain = m_inf[one] / f_inf
                for other in range(size):
                    covariance[one, other] += (gain * variance - cross[one]) * m_inf[other] / f_inf
                    covariance[one, other] -= gain * cross[other]
                    p_inf[one, other] -= gain * m_inf[other]
        elif seen:
            for one in range(size):
                for other in range(size):
                    covariance[one, other] -= cross[one] * cross[other] / variance
        # With the state known exactly, twice in a row, the covariance stays as it is until the next gap.
        settled = seen and not diffuse and abs(variance - before) < _SETTLED and _trace(covariance) < 1e-13
        _advance_both_sides(covariance, phi, delta)
        for one in range(len(phi)):
            for other in range(len(phi)):
                covariance[one, other] += theta[one] * theta[other]
        if settled:
            variance = _observation_variance(covariance, delta, cross)
        if diffuse:
            _advance_both_sides(p_inf, phi, delta)
            diffuse = _trace(p_inf) > _DIFFUSE


@kernel()
def _start(phi: Array, theta: Array, row: Array, states: Array, covariance: Array, p_inf: Array) -> bool:
    """Solve P = T P T′ + θθ′ from its first row. Says whether any state is diffuse."""
    states.fill(0)
    covariance.fill(0)
    p_inf.fill(0)
    size = len(phi) if row[0] > 0 else 0
    for one in range(size - 1, -1, -1):
        for other in range(size - 1, -1, -1):
            total = phi[one] * (phi[other] * row[0] + row[other + 1]) + phi[other] * row[one + 1]
            rest = covariance[one + 1, other + 1] if max(one, other) + 1 < size else 0.0
            covariance[one, other] = total + theta[one] * theta[other] + rest
    for state in range(size, len(p_inf)):
        p_inf[state, state] = 1
    return size < len(p_inf)


@kernel(inline="always")
def _trace(matrix: Array) -> float:
    total = 0.0
    for row in range(len(matrix)):
        total += abs(matrix[row, row])
    return total


@kernel(inline="always")
def _observe(rows: Array, delta: Array, out: Array) -> None:
    """The value of y for each row of states."""
    for row in range(len(rows)):
        total = rows[row, 0]
        for lag in range(len(delta)):
            total += delta[lag] * rows[row, rows.shape[1] - len(delta) + lag]
        out[row] = total


@kernel()
def _observation_variance(covariance: Array, delta: Array, out: Array) -> float:
    """The variance of y, with its covariance with each state in `out`."""
    _observe(covariance, delta, out)
    total = out[0]
    for lag in range(len(delta)):
        total += delta[lag] * out[len(out) - len(delta) + lag]
    return total


@kernel(inline="always")
def _advance(rows: Array, phi: Array, delta: Array) -> None:
    """Move each row of states one step on."""
    size = len(phi)
    for row in range(len(rows)):
        lead = value = rows[row, 0]
        for lag in range(len(delta) - 1, -1, -1):
            value += delta[lag] * rows[row, size + lag]
            rows[row, size + lag] = rows[row, size + lag - 1] if lag else value
        for state in range(size - 1):
            rows[row, state] = phi[state] * lead + rows[row, state + 1]
        rows[row, size - 1] = phi[size - 1] * lead


@kernel()
def _advance_both_sides(covariance: Array, phi: Array, delta: Array) -> None:
    _advance(covariance, phi, delta)
    for one in range(len(covariance)):
        for other in range(one):
            covariance[one, other], covariance[other, one] = covariance[other, one], covariance[one, other]
    _advance(covariance, phi, delta)
