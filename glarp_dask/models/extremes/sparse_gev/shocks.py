"""Shocks that several series share within one step, as when a storm covers them all.

They make Cov(e) = ΛΛ′ + diag ψ. A model without them imitates them: it treats some series as barely
observed, lets their hidden past stand for today's weather, and fills the network with false edges.
"""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior

MOST = 64
_MARGIN = 1.1


def first_directions(n_series: int) -> Array:
    return np.random.default_rng(0).standard_normal((n_series, min(n_series, MOST + 8)))


def update_loadings(
    errors: Array, posterior: Posterior, noise: Array, directions: Array, count: int | None, held: int
) -> tuple[Array, Array]:
    """The best Λ given ψ = `noise`, from the leading eigenvectors of ψ^−½ E[e e′] ψ^−½; and those vectors.

    `directions` start the subspace iteration. With no `count`, the eigenvalues that stand clear of the
    Marchenko-Pastur edge are kept. The `held` ones of the last round have been fitted, which magnifies them.
    """
    (n, n_rows), spread = errors.shape, np.sqrt(noise)[:, None]

    def times_moments(vectors: Array) -> Array:
        scaled = vectors / spread
        return (errors @ (errors.T @ scaled) / n_rows + posterior.shock_covariance @ scaled) / spread

    basis = np.linalg.qr(times_moments(directions))[0]
    values, rotation = np.linalg.eigh(basis.T @ times_moments(basis))
    values, directions = values[::-1], basis @ rotation[:, ::-1]
    if count is None:
        seen = max(1 - np.mean(posterior.shock_covariance.diagonal() / noise), 0.2)
        excess = _MARGIN * (1 + np.sqrt(n / n_rows)) ** 2 - 1
        clear = values > 1 + excess / np.where(np.arange(len(values)) < held, seen, 1)
        count = min(np.cumprod(clear).sum(), n_rows // 4, MOST)
    count = min(count, n - 1)
    return spread * directions[:, :count] * np.sqrt(np.maximum(values[:count] - 1, 0)), directions


def by_log_spread(model: Autoregression, errors: Array, posterior: Posterior) -> Array:
    """(series, row) each cell's share in the gradient of log p(x) by log √ψ: ψ (E (Ωe)² − Ω_ii)."""
    shared, covariance = model.shared_precision, posterior.shock_covariance
    with_shared = covariance @ shared
    unseen = covariance.diagonal() / model.noise**2 + (
        shared * (shared @ (shared.T @ with_shared) - 2 * with_shared / model.noise[:, None])
    ).sum(axis=1)
    return model.noise[:, None] * (model.weigh(errors) ** 2 + (unseen - model.own_precision)[:, None])
