"""The evidence for each column of a regression, given those that were chosen."""

import math

import numpy as np

from glarp_dask._core.jit import kernel
from glarp_dask._core.types import Array

_CANDIDATES = 40
_SWEEPS = 400
_SLAB = 0.4
_USUAL_EDGES = 2.5


def partial_scores(design: Array, slope: Array, chosen: Array) -> Array:
    """(P) how much the sum of squares falls when each column joins the other `chosen` ones, all refitted.

    `design` is X (P, rows), centred, and `slope` is X y. Over the noise variance, this is a squared t-value.
    """
    sizes = np.einsum("pt,pt->p", design, design)
    overlap = design[chosen] @ design.T
    inverse = np.linalg.inv(overlap[:, chosen] + np.diag(1e-8 * sizes[chosen] + 1e-300))
    coef = inverse @ slope[chosen]
    unexplained = sizes - np.einsum("sp,sp->p", inverse @ overlap, overlap)
    scores = (slope - coef @ overlap) ** 2 / np.maximum(unexplained, 1e-6 * sizes + 1e-300)
    scores[chosen] = coef**2 / np.diag(inverse)
    return scores


def edge_log_odds(design: Array, slope: Array, chosen: Array, noise: float) -> Array:
    """(P) the posterior log odds that each weight is not zero, under a spike and a Gaussian slab.

    This averages over the plausible sets of columns, where `partial_scores` trusts one. Gibbs sampling runs
    on the strongest candidates, and the other columns are set against what those leave unexplained.
    The slab's width suits standardised variables.
    """
    strongest = np.argsort(-partial_scores(design, slope, chosen), kind="stable")[: len(chosen) + _CANDIDATES]
    gram, linear = design[strongest] @ design.T / noise, slope / noise
    prior = -math.log(max(len(design) / _USUAL_EDGES - 1, 1))
    rng = np.random.default_rng(0)
    draws = rng.logistic(size=(_SWEEPS, len(strongest))), rng.standard_normal((_SWEEPS, len(strongest)))
    coef, sampled = _gibbs(np.ascontiguousarray(gram[:, strongest]), linear[strongest], prior, *draws)
    precision = np.einsum("pt,pt->p", design, design) / noise + _SLAB**-2
    odds = prior + ((linear - coef @ gram) ** 2 / precision - np.log(precision * _SLAB**2)) / 2
    odds[strongest] = sampled
    return odds


@kernel()
def _gibbs(gram: Array, linear: Array, prior: float, logistic: Array, normal: Array) -> tuple[Array, Array]:
    """The mean weights, and the log odds from the averaged conditional probabilities."""
    n, burn_in = len(linear), len(normal) // 10
    coef, mean, residual = np.zeros(n), np.zeros(n), linear.copy()
    log_in, log_out = np.full(n, -np.inf), np.full(n, -np.inf)
    for sweep in range(len(normal)):
        for j in range(n):
            precision, correlation = gram[j, j] + _SLAB**-2, residual[j] + gram[j, j] * coef[j]
            odds = prior + (correlation**2 / precision - math.log(precision * _SLAB**2)) / 2
            new = (odds > logistic[sweep, j]) * (
                correlation / precision + normal[sweep, j] / math.sqrt(precision)
            )
            if new != coef[j]:
                for k in range(n):
                    residual[k] -= gram[j, k] * (new - coef[j])
                coef[j] = new
            if sweep >= burn_in:
                out = -np.logaddexp(0, odds)
                log_in[j], log_out[j] = np.logaddexp(log_in[j], odds + out), np.logaddexp(log_out[j], out)
                mean[j] += new / (len(normal) - burn_in)
    return mean, log_in - log_out
