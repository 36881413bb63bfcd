"""The Gibbs sampler of Z_t = H α_t + N(0, σ² I) and α_{t+lead} = M α_t + N(0, Σ).

The data enter only through a few sums over the cells, so a sweep costs the same for any size of field.
"""

from typing import Any, NamedTuple

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array


class Evidence(NamedTuple):
    """Over the observed cells: H′H as `gram` (1 or time, mode, mode), H′Z_t, Σ Z² and their number."""

    gram: Array
    projected: Array
    squares: float
    n: float


class Prior(NamedTuple):
    """For modes of unit variance. A state without a predecessor is N(0, I).

    σ² ~ inverse gamma(`noise_shape`, `noise_scale`), Σ ~ inverse Wishart(modes + `spare_freedom`,
    `scatter` · I), and each column of M ~ N(0, Σ / `ridge`).
    """

    noise_scale: float
    noise_shape: float = 1.0
    spare_freedom: float = 2.0
    scatter: float = 0.1
    ridge: float = 1.0


class Parameters(NamedTuple):
    transition: Array
    innovation_covariance: Array
    noise_variance: Any


def draw_parameters(
    rng: np.random.Generator, states: Array, evidence: Evidence, earlier: Array, prior: Prior
) -> Parameters:
    """M, Σ and σ² given the states (time, mode). `earlier[t]` is the step that t follows from, or −1."""
    size = states.shape[1]
    before, after = states[earlier[earlier >= 0]], states[earlier >= 0]
    root = np.linalg.inv(np.linalg.cholesky(before.T @ before + prior.ridge * np.eye(size)))
    explained = root @ before.T @ after
    scatter = prior.scatter * np.eye(size) + after.T @ after - explained.T @ explained
    # Bartlett's triangle B has B B′ ~ Wishart(I), so that spread · spread′ is inverse Wishart(scatter).
    freedom = size + prior.spare_freedom + len(after) - np.arange(size)
    triangle = np.tril(rng.standard_normal((size, size)), -1) + np.diag(np.sqrt(rng.chisquare(freedom)))
    spread = np.linalg.solve(triangle, np.linalg.cholesky(scatter).T).T
    transition = (explained.T + spread @ rng.standard_normal((size, size))) @ root

    fitted = (evidence.gram @ states[..., None])[..., 0]
    left = max(evidence.squares + float(np.vdot(states, fitted - 2 * evidence.projected)), 0.0)
    noise = (prior.noise_scale + left / 2) / rng.gamma(prior.noise_shape + evidence.n / 2)
    return Parameters(transition, spread @ spread.T, noise)


def draw_states(
    rng: np.random.Generator, parameters: Parameters, evidence: Evidence, earlier: Array
) -> Array:
    """All states (time, mode) at once, given the parameters."""
    transition, covariance, noise = parameters
    precision = np.linalg.inv(covariance)
    coupling, shocks = precision @ transition, rng.standard_normal(evidence.projected.shape)
    gram, projected = evidence.gram / noise, evidence.projected / noise
    return _sweep(gram, projected, precision, coupling, transition.T @ coupling, earlier, shocks)


def run_chain(
    rng: np.random.Generator, evidence: Evidence, earlier: Array, prior: Prior, warm_up: int, n_draws: int
) -> dict[str, Array]:
    """The draws of each parameter. Chains start far apart, so that R-hat can tell if they fail to meet."""
    size = evidence.projected.shape[1]
    noise = evidence.squares / evidence.n * rng.uniform(0.1, 1)
    parameters = Parameters(np.diag(rng.uniform(-1, 1, size)), np.diag(rng.uniform(0.2, 2, size)), noise)
    kept = []
    for _ in range(warm_up + n_draws):
        parameters = draw_parameters(
            rng, draw_states(rng, parameters, evidence, earlier), evidence, earlier, prior
        )
        kept.append(parameters)
    return dict(zip(Parameters._fields, map(np.array, zip(*kept[warm_up:], strict=True)), strict=True))


@kernel()
def _sweep(
    gram: Array,
    projected: Array,
    precision: Array,
    coupling: Array,
    feedback: Array,
    earlier: Array,
    shocks: Array,
) -> Array:
    """Forward filtering and backward sampling, as a Cholesky factorisation of the states' joint precision.

    It has the block −Σ⁻¹M (−`coupling`) between a step and its predecessor, whose own block gains M′Σ⁻¹M.
    """
    n_steps, size = projected.shape
    roots, links = np.empty((n_steps, size, size)), np.empty((n_steps, size, size))
    states, followed = projected.copy(), np.zeros(n_steps)
    for step in range(n_steps):
        if earlier[step] >= 0:
            followed[earlier[step]] = 1
    for step in range(n_steps):
        past, seen = earlier[step], min(step, len(gram) - 1)
        for column in range(size if past >= 0 else 0):
            for row in range(size):
                total = coupling[row, column]
                for inner in range(column):
                    total -= links[step, row, inner] * roots[past, column, inner]
                links[step, row, column] = total / roots[past, column, column]
                states[step, row] += links[step, row, column] * states[past, column]
        for row in range(size):
            for column in range(row + 1):
                total = gram[seen, row, column] + followed[step] * feedback[row, column]
                total += precision[row, column] if past >= 0 else row == column
                for inner in range(size if past >= 0 else 0):
                    total -= links[step, row, inner] * links[step, column, inner]
                for inner in range(column):
                    total -= roots[step, row, inner] * roots[step, column, inner]
                roots[step, row, column] = (
                    np.sqrt(total) if row == column else total / roots[step, column, column]
                )
            for inner in range(row):
                states[step, row] -= roots[step, row, inner] * states[step, inner]
            states[step, row] /= roots[step, row, row]
    for step in range(n_steps - 1, -1, -1):
        for row in range(size - 1, -1, -1):
            total = states[step, row] + shocks[step, row]
            for inner in range(row + 1, size):
                total -= roots[step, inner, row] * states[step, inner]
            states[step, row] = total / roots[step, row, row]
            for column in range(size if earlier[step] >= 0 else 0):
                states[earlier[step], column] += links[step, row, column] * states[step, row]
    return states
