"""Maximum likelihood for the GEV distribution, for many series, by Newton's method.

With g(x) = log(1 + ξ (x − μ)/σ)/ξ, block maxima have the loss Σ [log σ + (1 + ξ) g(x) + e^−g(x)]. For peaks
over a threshold u in n steps, the point process has Σ_peaks [log σ + (1 + ξ) g(x)] + n e^−g(u).
"""

import math
from typing import NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

STATUSES = ("converged", "missing", "constant", "too few values", "no maximum")
_CONVERGED, _MISSING, _CONSTANT, _TOO_FEW, _NO_MAXIMUM = range(len(STATUSES))
_FEWEST = 5
_XI_RANGE = (-1.0, 5.0)  # past either end the likelihood of a short record grows without bound
_SHORT_RECORD = 100
_MAX_ITER = 100
_GUMBEL_LEVELS = (0.0, 0.8, 1.5, 2.25, 3.0, 3.9, 4.6, 5.7, 6.9)  # return periods from 1.6 to 1,000 values
N_LIMITS = 2 * len(_GUMBEL_LEVELS)


class GEVEstimates(NamedTuple):
    parameters: Array  # (series, 3): μ, log σ, ξ
    limits: (
        Array  # (series, N_LIMITS, 3): the parameters at the profile-likelihood limits of some return levels
    )
    log_likelihood: Array
    status: Array  # positions in STATUSES


def fit_gev(
    values: Array, threshold: Array | None = None, xi: float | None = None, slack: float = 0.0
) -> GEVEstimates:
    """Fit each row of `values` (series, time), skipping NaN. `threshold` is (series); a given `xi` is held.

    The limits lie `slack` below the greatest log likelihood. Without one they are NaN.
    """
    count = len(values)
    found = GEVEstimates(
        np.full((count, 3), np.nan),
        np.full((count, N_LIMITS, 3), np.nan),
        np.full(count, np.nan),
        np.zeros(count, np.int64),
    )
    thresholds = np.full(count, -np.inf) if threshold is None else np.array(threshold, dtype=float)
    _fit_rows(
        np.array(values, dtype=float, order="C"), thresholds, np.nan if xi is None else xi, slack, *found
    )
    return found


@kernel()
def _fit_rows(
    values: Array,
    thresholds: Array,
    xi: float,
    slack: float,
    parameters: Array,
    limits: Array,
    best: Array,
    status: Array,
) -> None:
    n_free = 3 if math.isnan(xi) else 2
    kept, theta, gradient, hessian = np.empty(values.shape[1]), np.empty(3), np.empty(3), np.empty((3, 3))
    for row in range(len(values)):
        n_steps, n, low, high, centre = 0, 0, np.inf, -np.inf, 0.0
        for value in values[row]:
            n_steps += abs(value) < np.inf
            if abs(value) < np.inf and value > thresholds[row]:
                kept[n], low, high, centre = value, min(low, value), max(high, value), centre + value
                n += 1
        if n < _FEWEST or low == high:
            status[row] = _MISSING if n_steps == 0 else _TOO_FEW if n < _FEWEST else _CONSTANT
            continue
        # In units of the mean absolute deviation, so that the data's own do not matter.
        x, centre, unit = kept[:n], centre / n, 0.0
        for value in x:
            unit += abs(value - centre) / n
        for t in range(n):
            x[t] = (x[t] - centre) / unit
        u = (thresholds[row] - centre) / unit

        least, settled = np.inf, False
        for start in (0.0, 0.4, -0.4):
            _start(x, u, n_steps, start if n_free == 3 else xi, theta)
            loss, converged = _newton(x, u, n_steps, n_free, theta, gradient, hessian)
            if (converged and not settled) or (converged == settled and loss < least - 1e-9):
                least, settled = loss, converged
                _copy(theta, parameters[row])
            if n_free == 2 or (settled and n >= _SHORT_RECORD):
                break
        for k in range(N_LIMITS if settled and slack > 0 else 0):
            g, side = _GUMBEL_LEVELS[k // 2] + math.log(n_steps / n if u > -np.inf else 1.0), k % 2 * 2 - 1
            _copy(parameters[row] if k < 2 else limits[row, k - 2], limits[row, k])
            _profile_limit(x, u, n_steps, n_free, g, side, least + slack, limits[row, k], gradient, hessian)
        for k in range(N_LIMITS + 1):
            point = limits[row, k] if k < N_LIMITS else parameters[row]
            point[0], point[1] = centre + unit * point[0], point[1] + math.log(unit)
        best[row] = -least - n * math.log(unit)
        status[row] = _CONVERGED if settled else _NO_MAXIMUM


@kernel()
def _start(x: Array, u: float, n_steps: int, xi: float, theta: Array) -> None:
    """Gumbel's moment estimates, widened until every value is well inside the support."""
    location, scale, low, high = -0.55, 1.0, x.min(), x.max()
    if u > -np.inf:
        location, scale, low = u - u * math.log(len(x) / n_steps), -u, u
    theta[0], theta[2] = location, xi
    theta[1] = math.log(max(scale, 1.2 * xi * (location - low), 1.2 * xi * (location - high)))


@kernel()
def _newton(
    x: Array, u: float, n_steps: int, n_free: int, theta: Array, gradient: Array, hessian: Array
) -> tuple[float, bool]:
    """Improve `theta` in place. Gives the loss, and whether that is a minimum."""
    step, trial = np.zeros(3), np.empty(3)
    loss = _loss(x, u, n_steps, theta, gradient, hessian)
    for _ in range(_MAX_ITER):
        damping = 0.0
        while not _solve(hessian, gradient, damping, n_free, step):
            damping = max(10 * damping, 1e-3 * len(x))
            if damping > 1e100:
                return loss, False
        gain = _dot(step, gradient)
        if gain < 1e-13 * (len(x) + abs(loss)):
            return loss, damping == 0
        length = min(1.0, 1 / abs(step[1]), 0.3 / abs(step[2]))
        while True:
            for k in range(3):
                trial[k] = theta[k] - length * step[k]
            if n_free == 2 or _XI_RANGE[0] < trial[2] < _XI_RANGE[1]:
                tried = _loss(x, u, n_steps, trial, gradient, hessian)
                if tried <= loss - 1e-4 * length * gain:
                    break
            length /= 2
            if length < 1e-9:
                return loss, False
        loss = tried
        _copy(trial, theta)
    return loss, False


@kernel()
def _loss(x: Array, u: float, n_steps: int, theta: Array, gradient: Array, hessian: Array) -> float:
    """The loss at (μ, log σ, ξ). Fills its gradient and the lower triangle of its Hessian."""
    per_scale, xi, peaks = math.exp(-theta[1]), theta[2], u > -np.inf
    loss = len(x) * theta[1]
    d_m = d_s = d_x = d_mm = d_sm = d_ss = d_xm = d_xs = d_xx = 0.0
    for t in range(len(x) + peaks):
        is_value = 1.0 if t < len(x) else 0.0
        z = ((x[t] if t < len(x) else u) - theta[0]) * per_scale
        a = xi * z
        if not a > -1:
            return np.inf
        g_z = 1 / (1 + a)
        if abs(a) < 1e-3:
            g = z * (1 - a * (1 / 2 - a * (1 / 3 - a * (1 / 4 - a / 5))))
            g_x = -z * z * (1 / 2 - a * (2 / 3 - a * 3 / 4))
            g_xx = z**3 * (2 / 3 - a * 3 / 2)
        else:
            g = math.log(1 + a) / xi
            g_x = (z * g_z - g) / xi
            g_xx = -((z * g_z) ** 2 + 2 * g_x) / xi
        rate = math.exp(-g) * (n_steps * (1 - is_value) if peaks else 1.0)
        slope = is_value * (1 + xi) - rate
        loss += is_value * (1 + xi) * g + rate
        l_z, l_zz = slope * g_z, (rate - slope * xi) * g_z * g_z
        l_zx = (is_value + rate * g_x - slope * z * g_z) * g_z
        d_m, d_s, d_x = d_m - l_z, d_s - l_z * z, d_x + is_value * g + slope * g_x
        d_mm, d_sm, d_ss = d_mm + l_zz, d_sm + l_zz * z + l_z, d_ss + (l_zz * z + l_z) * z
        d_xm, d_xs = d_xm - l_zx, d_xs - l_zx * z
        d_xx += (2 * is_value + rate * g_x) * g_x + slope * g_xx
    gradient[0], gradient[1], gradient[2] = d_m * per_scale, d_s + len(x), d_x
    hessian[0, 0], hessian[1, 0], hessian[1, 1] = d_mm * per_scale**2, d_sm * per_scale, d_ss
    hessian[2, 0], hessian[2, 1], hessian[2, 2] = d_xm * per_scale, d_xs, d_xx
    return loss


@kernel()
def _solve(h: Array, b: Array, damping: float, n_free: int, out: Array) -> bool:
    """Solve (H + damping · I) out = b for the first `n_free` entries, if that matrix is positive definite."""
    p0 = h[0, 0] + damping
    l10, l20 = h[1, 0] / p0, h[2, 0] / p0
    p1 = h[1, 1] + damping - l10 * h[1, 0]
    l21 = (h[2, 1] - l20 * h[1, 0]) / p1
    p2 = h[2, 2] + damping - l20 * h[2, 0] - l21 * l21 * p1 if n_free == 3 else np.inf
    y1 = b[1] - l10 * b[0]
    out[2] = (b[2] - l20 * b[0] - l21 * y1) / p2
    out[1] = y1 / p1 - l21 * out[2]
    out[0] = b[0] / p0 - l10 * out[1] - l20 * out[2]
    return p0 > 0 and p1 > 0 and p2 > 0 and abs(out[0]) < np.inf


@kernel()
def _profile_limit(
    x: Array,
    u: float,
    n_steps: int,
    n_free: int,
    g: float,
    side: int,
    most: float,
    theta: Array,
    gradient: Array,
    hessian: Array,
) -> None:
    """Move `theta` to where the level μ + σ h(g) is highest (`side` 1) or lowest, with a loss up to `most`.

    Each step goes to the extreme of the linearised level on the loss's quadratic approximation.
    """
    rise, along, back, trial = np.ones(3), np.empty(3), np.empty(3), np.empty(3)
    loss = _loss(x, u, n_steps, theta, gradient, hessian)
    for _ in range(30):
        scale, xi = math.exp(theta[1]), theta[2] if abs(theta[2]) > 1e-5 else 1e-5
        h = math.expm1(xi * g) / xi
        rise[1], rise[2] = scale * h, scale * (g * (1 + xi * h) - h) / xi
        damping = 0.0
        while not _solve(hessian, rise, damping, n_free, along) and damping < 1e100:
            damping = max(10 * damping, 1e-2 * len(x))
        _solve(hessian, gradient, damping, n_free, back)
        reach = side * math.sqrt(max(2 * (most - loss) + _dot(gradient, back), 0.0) / _dot(rise, along))
        if abs(reach * _dot(rise, along) - _dot(rise, back)) < 2e-3 * math.sqrt(_dot(rise, along)):
            return
        for halvings in range(12):
            for k in range(3):
                trial[k] = theta[k] + (reach * along[k] - back[k]) / 2**halvings
            tried = _loss(x, u, n_steps, trial, gradient, hessian) if trial[2] > _XI_RANGE[0] else np.inf
            if tried < max(most + 0.1, loss):
                break
        else:
            return
        loss = tried
        _copy(trial, theta)


@kernel()
def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel()
def _copy(source: Array, target: Array) -> None:
    target[0], target[1], target[2] = source[0], source[1], source[2]
