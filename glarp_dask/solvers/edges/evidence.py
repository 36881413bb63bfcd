"""How strongly the data speak for each edge, whether or not the lasso kept it."""

from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.families.base import varies
from glarp_dask.solvers.lasso.problem import RowProblem

_BACKGROUND_SHARE = 0.1
_EFFECTS = (1, 2, 4, 8)
"""The mean z that an edge may have, besides 0 for one too weak to show."""


def pair_evidence(
    problem: RowProblem, coef: Any, eta: Array, n_terms: int, partners: Array | None = None
) -> Array:
    """(target, source): the largest |z| among a pair's terms, and 0 where no edge is allowed.

    Where bounds fix the sign, a z of the other sign tends to 0 instead. `partners` (column) names the
    second source of each column that is a product, which gets its evidence too, and is −1 for the others.
    """
    z, (low, high) = standard_scores(problem, coef, eta), problem.bounds
    with np.errstate(invalid="ignore"):
        size = np.logaddexp(0, z) if low == 0 else np.logaddexp(0, -z) if high == 0 else np.abs(z)
    found = _by_pair(size, n_terms).max(axis=1)
    if partners is not None:
        np.fmax.at(found.T, partners[partners >= 0], size.T[partners >= 0])
    return found


def event_evidence(problem: RowProblem, coef: Any, eta: Array, n_terms: int) -> Array:
    """(target, source, 2): each pair's mean z and its credit, for `event_scores`. NaN where it is forbidden.

    Each bin in which the target acts is shared out among the recently active sources and a background, in
    proportion to their terms. A source's credit is the sum of its shares.
    """
    z = standard_scores(problem, coef, eta)
    total = problem.design.predictor(sparse.csr_array(np.ones((1, problem.design.n_columns))))
    shares = (problem.responses > 0) * event_shares(total, total.mean())
    credit = _by_pair(problem.design.correlate(shares), n_terms).sum(axis=1)
    allowed = _by_pair(np.isfinite(z), n_terms).any(axis=1)
    return np.stack([np.where(allowed, _by_pair(z, n_terms).mean(axis=1), np.nan), credit], axis=-1)


def event_shares(total: Array, usual: float) -> Array:
    """The share of an event that a unit of any column gets, where the columns add up to `total`."""
    return 1 / (total + _BACKGROUND_SHARE * usual + 1e-300)


def event_scores(z: Array, credit: Array, between: Array) -> Array:
    """(target, source): −log P(no edge), from log odds = α + β log(credit) + log mean_m e^{m z − m²/2}.

    Most pairs in a log have too few events for z alone to rank them. Among people, the time that two share
    says more; among independent processes it says nothing. So α and β are fitted to all pairs `between`
    different series, by the likelihood of their z with a weak ridge (empirical Bayes).
    """
    from scipy.optimize import minimize

    log_factor = np.zeros_like(z)
    with np.errstate(invalid="ignore"):
        for effect in _EFFECTS:
            log_factor = np.logaddexp(log_factor, effect * z - effect**2 / 2)
    log_factor -= np.log(len(_EFFECTS) + 1)
    used = between & np.isfinite(z)
    shared = np.log(credit + _BACKGROUND_SHARE)
    shared -= shared[used].sum() / max(used.sum(), 1)

    def cost(prior: Array) -> float:
        odds = prior[0] + prior[1] * shared[used]
        losses = np.logaddexp(0, odds) - np.logaddexp(0, odds + log_factor[used])
        return float(losses.sum() + 0.05 * prior[0] ** 2 + 0.5 * prior[1] ** 2)

    alpha, beta = minimize(cost, np.array([-2.0, 0.0])).x
    return np.logaddexp(0, np.nan_to_num(alpha + beta * shared + log_factor, nan=-np.inf))


def standard_scores(problem: RowProblem, coef: Any, eta: Array) -> Array:
    """(target, column): z = (a H − Σ ℓ′ x) / √V, the score of a weight at zero; NaN where it is forbidden.

    With x centred under the weights ℓ″, H = Σ ℓ″ x². V is the larger of the sandwich Σ ℓ′² x², which allows
    for bursts, and H times Pearson's dispersion, which allows for columns that meet no event.
    """
    gradient, curvature = _derivatives(problem, eta)
    weight, noise = curvature.sum(axis=1, keepdims=True), (gradient**2).sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = problem.design.moments(curvature)
        centre = first / weight
        information = second - centre * first
        first, second = problem.design.moments(gradient**2)
        variance = np.fmax(second - 2 * centre * first + centre**2 * noise, information * noise / weight)
        slope = problem.design.correlate(gradient) - centre * gradient.sum(axis=1, keepdims=True)
        z = (coef.toarray() * information - slope) / np.sqrt(variance)
    allowed = np.isfinite(1.0 if problem.weights is None else problem.weights)
    return np.where(np.isfinite(z) & allowed & varies(problem.responses, 1)[:, None], z, np.nan)


def _by_pair(values: Array, n_terms: int) -> Array:
    """(target, term, source), with 0 for NaN."""
    return np.nan_to_num(values).reshape(len(values), n_terms, -1)


def net_weights(problem: RowProblem, coef: Any, eta: Array, drivers: Array, ridge: Array) -> Any:
    """The weights a′ whose plain score, (a′H − s)/√H, is the net score (a H* − s*)/√H* of the weights a.

    H = Σ ℓ″ x² and s = Σ ℓ′ x for a centred column x. The starred ones are for what is left of x after a
    regression on `drivers` (factor, row), with the weights ℓ″ and the penalty `ridge` (target, factor).
    Without this, a source that follows a driver gets credit for what the loadings can explain as well.
    """
    design = problem.design
    gradient, curvature = _derivatives(problem, eta)
    basis = np.vstack([np.ones(design.n_rows), np.nan_to_num(drivers)])
    gram = np.stack([(curvature * row) @ basis.T for row in basis], axis=1)
    diagonal = np.einsum("ikk->ik", gram)
    diagonal += np.pad(ridge, ((0, 0), (1, 0))) + 1e-12 * diagonal + 1e-100
    information, slope = design.moments(curvature)[1], design.correlate(gradient)
    for step, weights in enumerate(np.linalg.inv(np.linalg.cholesky(gram)).transpose(1, 0, 2)):
        direction = weights @ basis  # orthonormal to those before; the first is the constant
        overlap = design.correlate(curvature * direction)
        information = information - overlap**2
        slope = slope - overlap * (gradient * direction).sum(axis=1, keepdims=True)
        if step == 0:
            plain_information, plain_slope = information, slope
    with np.errstate(divide="ignore", invalid="ignore"):
        score = (coef.toarray() * information - slope) * np.sqrt(plain_information / information)
        return sparse.csr_array((score + plain_slope) / plain_information)


def _derivatives(problem: RowProblem, eta: Array) -> list[Array]:
    """ℓ′ and ℓ″ (target, row), zero on the rows that are not used."""
    derivatives = problem.family.derivatives(problem.responses, eta, problem.dispersion[:, None])
    return [np.where(np.isfinite(problem.responses + eta), values, 0) for values in derivatives]
