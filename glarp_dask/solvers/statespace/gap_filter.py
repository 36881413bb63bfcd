"""Fill the gaps in many series with their expectations, given the values up to that step and no later ones.

The standardised series follow a dynamic factor model, z_t = Λ f_t + u_t, with f_t = D f_{t−1} + N(0, Q) and
an AR(1) u_jt for each series. So a missing value follows its own past, and the series that move with it at
the same step. A fill that looked ahead would leak each target into its own predictors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_MOST_FACTORS = 8
_MOST_PAIRS_OF_STEPS = 1000  # the factors are learnt from so many, spread evenly
_POWER_STEPS, _EM_STEPS = 3, 8
_LEAST_OWN_VARIANCE = 1e-3
_MOST_PERSISTENCE = 0.9999


class GapModel(NamedTuple):
    """The first four fields are (series); `loadings` is Λ (series, factor), and the last two are D and Q."""

    mean: Array
    spread: Array
    persistence: Array
    own_variance: Array
    loadings: Array
    transition: Array
    factor_noise: Array

    @classmethod
    def without_factors(cls, mean: Array, spread: Array, autocorrelation: Array) -> "GapModel":
        """Each series follows its own past alone, so blocks of series can be filled apart."""
        persistence = np.clip(np.nan_to_num(autocorrelation), -_MOST_PERSISTENCE, _MOST_PERSISTENCE)
        none = np.zeros((0, 0))
        return cls(mean, spread, persistence, np.ones(len(mean)), np.zeros((len(mean), 0)), none, none)

    def some(self, series: slice | Array) -> "GapModel":
        return GapModel(*[*(part[series] for part in self[:-2]), *self[-2:]])


class FillErrors(NamedTuple):
    """The standard error of each filled cell, in two sparse (series, time) parts.

    The `own` parts of different series are independent. The `shared` parts are one error with a sign and a
    size for each series, which is large when many series are missing at once.
    """

    own: sparse.csr_array
    shared: sparse.csr_array


def autocorrelation(centred: Array, seen: Array) -> Array:
    """(series) the correlation of neighbouring steps that were both `seen`. `centred` is 0 at the others."""
    now, before = centred[:, 1:], centred[:, :-1]
    if seen.all():
        squares = 2 * np.einsum("jt,jt->j", centred, centred) - centred[:, 0] ** 2 - centred[:, -1] ** 2
    else:
        squares = np.einsum("jt,jt->j", now * seen[:, :-1], now) + np.einsum(
            "jt,jt->j", before * seen[:, 1:], before
        )
    return 2 * np.einsum("jt,jt->j", now, before) / np.maximum(squares, 1e-300)


def with_factors(model: GapModel, values: Array, first: Array) -> GapModel:
    """Add the factors that `values` (series, time) show. `first` (time) marks where segments start."""
    later = np.flatnonzero(~first)
    later = later[np.linspace(0, len(later) - 1, min(len(later), _MOST_PAIRS_OF_STEPS)).astype(int)]
    scale = np.where(model.spread > 0, model.spread, np.nan)[:, None]
    z = (values[:, np.r_[later - 1, later]] - model.mean[:, None]) / scale
    seen, z = np.isfinite(z), np.nan_to_num(z)
    loadings = _leading_patterns(z, seen, model.persistence, len(first))
    if not loadings.size:
        return model
    loadings, own_variance, factors = _factor_analysis(z, seen, loadings)
    own = np.where(seen, z - loadings @ factors.T, 0)
    persistence = autocorrelation(*(_pairs_apart(part) for part in (own, seen)))
    informed = np.logical_and(*np.split(seen.any(axis=0), 2))
    before, now = (part[informed] for part in np.split(factors, 2))
    transition = np.linalg.lstsq(before, now, rcond=None)[0].T
    # The factors have unit variance, which needs D to shrink every direction.
    left, sizes, right = np.linalg.svd(transition)
    transition = left * np.minimum(sizes, _MOST_PERSISTENCE) @ right
    noise = np.eye(len(transition)) - transition @ transition.T
    persistence = np.clip(persistence, -_MOST_PERSISTENCE, _MOST_PERSISTENCE)
    return GapModel(model.mean, model.spread, persistence, own_variance, loadings, transition, noise)


def fill_gaps(model: GapModel, values: Array, first: Array, floor: float = -np.inf) -> FillErrors:
    """Replace each NaN in `values` (series, time), in place, by no less than `floor`.

    `first` (time) marks where segments start.
    """
    gaps = np.isnan(values)
    starts = np.r_[0, np.cumsum(gaps.sum(axis=1))]
    filled, own, shared = found = np.zeros((3, starts[-1]))
    series, times = np.nonzero(gaps)
    if len(series):
        # Without factors, a series that has no gap tells nothing about the others.
        used = np.flatnonzero(gaps.any(axis=1) | model.loadings.any(axis=1))
        part = model.some(used)
        scale = np.where(part.spread > 0, part.spread, np.inf)[:, None]
        z = np.ascontiguousarray(((values[used] - part.mean[:, None]) / scale).T)
        parameters: Any = [np.array(each, float, order="C") for each in part[2:]]
        _filter(z, np.array(first), starts[used], found, *parameters)
        found *= model.spread[series]
        values[series, times] = np.maximum(model.mean[series] + filled, floor)
    return FillErrors(*(sparse.csr_array((part, times, starts), values.shape) for part in (own, shared)))


def _pairs_apart(values: Array) -> Array:
    """(series, 3 · pair) from (series, earlier steps then later steps): each pair, and a zero after it."""
    before, now = np.split(values, 2, axis=1)
    return np.stack([before, now, np.zeros_like(now)], axis=2).reshape(len(values), -1)


def _leading_patterns(z: Array, seen: Array, persistence: Array, n_steps: int) -> Array:
    """(series, factor): the principal components of z that pass the Marchenko–Pastur edge of the rest."""
    n_series = int(seen.any(axis=1).sum())
    most = min(_MOST_FACTORS, n_series // 2, z.shape[1] // 20)
    if not most:
        return np.zeros((len(z), 0))
    z = z / np.sqrt(np.maximum(seen.sum(axis=1, keepdims=True), 1))
    basis = np.random.default_rng(0).standard_normal((z.shape[1], 2 * most))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(z.T @ (z @ basis))[0]
    patterns, sizes, _ = np.linalg.svd(z @ basis, full_matrices=False)
    variances = sizes[:most] ** 2
    rest = ((z**2).sum() - np.cumsum(variances)) / (n_series - np.arange(1, most + 1))
    # Persistent series have fewer independent steps, and so larger chance correlations (Bartlett).
    memory = np.mean(persistence[seen.any(axis=1)] ** 2)
    independent = min(z.shape[1] / 2, max(n_steps * (1 - memory) / (1 + memory), 1))
    count = int(np.cumprod(variances > rest * (1 + np.sqrt(n_series / independent)) ** 2).sum())
    return patterns[:, :count] * sizes[:count]


def _factor_analysis(z: Array, seen: Array, loadings: Array) -> tuple[Array, Array, Array]:
    """Λ, each series' own variance and the factors (step, factor), by EM on the cells that were `seen`."""
    count, weights = loadings.shape[1], seen.astype(float)
    n_seen, squares = np.maximum(seen.sum(axis=1), 1), (z**2).sum(axis=1)
    own_variance = np.maximum(1 - (loadings**2).sum(axis=1), 0.1)
    for _ in range(_EM_STEPS):
        weighted = loadings / own_variance[:, None]
        information = weights.T @ (weighted[:, :, None] * loadings[:, None]).reshape(len(z), -1)
        covariances = np.linalg.inv(information.reshape(-1, count, count) + np.eye(count))
        factors = np.einsum("tab,tb->ta", covariances, z.T @ weighted)
        moments = covariances + factors[:, :, None] * factors[:, None]
        gram = (weights @ moments.reshape(len(factors), -1)).reshape(-1, count, count)
        cross = z @ factors
        # A N(0, 1) prior keeps the loadings of a series with few values modest.
        loadings = np.linalg.solve(gram + np.eye(count), cross[..., None])[..., 0]
        own_variance = np.maximum((squares - (loadings * cross).sum(axis=1)) / n_seen, _LEAST_OWN_VARIANCE)
    return loadings, own_variance, factors


@kernel()
def _filter(
    z: Array,
    first: Array,
    places: Array,
    found: Array,
    persistence: Array,
    own_variance: Array,
    loadings: Array,
    transition: Array,
    factor_noise: Array,
) -> None:
    """A Kalman filter over z (time, series) that takes the errors of f and of each u as independent.

    Each NaN's mean, own error and shared error go into `found` (3, gap), for series j from `places[j]` on.
    """
    n_series, count = loadings.shape
    own, unknown = np.zeros(n_series), np.zeros(n_series)
    factors, gain = np.zeros(count), np.zeros(count)
    covariance, product = np.zeros((count, count)), np.zeros((count, count))
    for t in range(len(z)):
        kept = 0.0 if first[t] or t == 0 else 1.0
        for a in range(count):
            gain[a] = 0.0
            for b in range(count):
                gain[a] += kept * transition[a, b] * factors[b]
                product[a, b] = 0.0
                for c in range(count):
                    product[a, b] += transition[a, c] * covariance[c, b]
        for a in range(count):
            factors[a] = gain[a]
            for b in range(count):
                total = factor_noise[a, b]
                for c in range(count):
                    total += product[a, c] * transition[b, c]
                covariance[a, b] = total if kept else 1.0 * (a == b)
        for j in range(n_series):
            decay = kept * persistence[j]
            own[j] *= decay
            unknown[j] = decay**2 * unknown[j] + (1 - decay**2) * own_variance[j]
            if math.isnan(z[t, j]):
                continue
            surprise, variance = z[t, j] - own[j], unknown[j]
            for a in range(count):
                gain[a] = 0.0
                for b in range(count):
                    gain[a] += covariance[a, b] * loadings[j, b]
                surprise -= loadings[j, a] * factors[a]
                variance += loadings[j, a] * gain[a]
            for a in range(count):
                factors[a] += gain[a] * surprise / variance
                for b in range(count):
                    covariance[a, b] -= gain[a] * gain[b] / variance
        for j in range(n_series):
            common = 0.0
            for a in range(count):
                common += loadings[j, a] * factors[a]
            if not math.isnan(z[t, j]):
                own[j], unknown[j] = z[t, j] - common, 0.0
                continue
            variance, shared = unknown[j], 0.0
            for a in range(count):
                shared += loadings[j, a] * covariance[a, 0] / math.sqrt(max(covariance[0, 0], 1e-300))
                for b in range(count):
                    variance += loadings[j, a] * covariance[a, b] * loadings[j, b]
            place = places[j]
            found[0, place], found[2, place] = common + own[j], shared
            found[1, place] = math.sqrt(max(variance - shared**2, 0.0))
            places[j] += 1
