"""The M-step for a block of targets, and the choice of its penalty.

A tuned penalty is z standard errors of each weight's gradient, so that one z is fair to all series. It is
lower for weights that are large beside their standard error (an adaptive lasso), which removes most bias.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.core.network.pairs import allowed_columns
from glarp_dask.solvers.edges.conditional_evidence import edge_log_odds
from glarp_dask.solvers.lasso.gram import gram_lasso
from glarp_dask.solvers.statespace.hidden_var import Autoregression

GRID = np.geomspace(6, 0.75, 13)
_EASING = 2.0  # the t-value at which a weight's penalty is halved


class SourceMoments(NamedTuple):
    """What all blocks share."""

    mean: Array  # E μ (series, time)
    covariance: Any  # Cov(z)
    rows: Array
    allowed: Any
    usable: Array
    spread: Array


class Targets(NamedTuple):
    positions: slice
    weights: Any  # B: CSR (target, lag · series)
    errors: Array  # E e (target, row)
    error_covariance: Any  # Cov(e, z)
    noise: Array  # τ²


class Update(NamedTuple):
    weights: Any
    intercept_change: Array
    cost_before: Array  # the penalty on the old weights, in nats a row
    cost_after: Array
    penalty: Array


class _Block:
    """A block's moments, on the columns that any of its targets may use."""

    def __init__(self, targets: Targets, sources: SourceMoments, allowed: Array | None = None) -> None:
        lags = targets.weights.shape[1] // len(sources.mean)
        if allowed is None:
            allowed = allowed_columns(sources.allowed, targets.positions, sources.usable, lags)
        self.columns = np.flatnonzero(allowed.any(axis=0))
        self.allowed = allowed[:, self.columns]
        design = lagged(sources.mean, sources.rows, self.columns)
        self.centres = design.mean(axis=1)
        self.design = design - self.centres[:, None]
        self.spread = np.maximum(self.design.std(axis=1), 1e-6)
        self.errors = targets.errors - targets.errors.mean(axis=1, keepdims=True)
        self.weights = targets.weights[:, self.columns].toarray()
        self.unseen = targets.error_covariance[:, self.columns].toarray()
        # Smoothing shrinks the errors. The share that is left is the share of the information that is left.
        self.error_spread = np.maximum(self.errors.std(axis=1), 1e-3 * np.sqrt(targets.noise))
        self.seen = self.error_spread**2 / targets.noise

    def gradient(self, rows: slice = slice(None)) -> Array:
        """E[e z′], which is minus the gradient of the M-step's loss."""
        errors = self.errors[:, rows]
        return errors @ self.design[:, rows].T / errors.shape[1] + self.unseen

    def working_problem(self, rows: slice) -> tuple[Array, Array]:
        """G and c of ½ β′Gβ − c′β, the likelihood's own quadratic approximation on these rows."""
        design = self.design[:, rows]
        gram = design @ design.T / design.shape[1]
        return gram, self.weights @ gram + self.gradient(rows) / self.seen[:, None]

    def t_values(self, weights: Array, n_rows: int) -> Array:
        return np.abs(weights) * self.spread * (np.sqrt(n_rows) * self.seen / self.error_spread)[:, None]

    def factors(self, weights: Array, n_rows: int) -> Array:
        """What multiplies each weight's tuned penalty."""
        return np.where(self.allowed, self.spread / (1 + self.t_values(weights, n_rows) / _EASING), np.inf)


def update_block(
    targets: Targets, sources: SourceMoments, score: float | None, penalty: float | None
) -> Update:
    """Minimise ½ E(μ_ti − c_i − β_i′z_t)² + penalty, for a tuned `score` z or a given `penalty` λ."""
    block, n_rows = _Block(targets, sources), len(sources.rows)
    if score is not None:
        strengths, factors = (
            score * block.error_spread / np.sqrt(n_rows),
            block.factors(block.weights, n_rows),
        )
    else:  # λ is in the data's units
        strengths = penalty / sources.spread[targets.positions]
        factors = np.where(block.allowed, 1 / sources.spread[block.columns % len(sources.spread)], np.inf)
    prices = np.where(block.allowed, factors, 0)

    def cost(weights: Array) -> Array:
        if score is None:
            return strengths * (np.abs(weights) * prices).sum(axis=1) / targets.noise
        return score * _EASING * np.log1p(block.t_values(weights, n_rows) / _EASING).sum(axis=1) / n_rows

    gradient = block.gradient()
    # A column that no target wants now is left out. The next round looks at it again.
    wanted = ((block.weights != 0) | (np.abs(gradient) / factors > strengths[:, None])).any(axis=0)
    columns, design = block.columns[wanted], block.design[wanted]
    old, gradient, factors = block.weights[:, wanted], gradient[:, wanted], factors[:, wanted]
    gram = design @ design.T / n_rows + sources.covariance[columns][:, columns].toarray()
    new = gram_lasso(gram, old @ gram + gradient, strengths, weights=factors, start=old, tol=1e-4).coef
    weights = np.zeros(block.weights.shape)
    weights[:, wanted] = new
    entries = sparse.csr_array(new)
    return Update(
        sparse.csr_array(
            (entries.data, columns[entries.indices], entries.indptr), shape=targets.weights.shape
        ),
        targets.errors.mean(axis=1) - (weights - block.weights) @ block.centres,
        cost(block.weights),
        cost(weights),
        strengths,
    )


def held_out_losses(targets: Targets, sources: SourceMoments) -> Array:
    """(GRID) the block's loss in nats on later rows, of fits to earlier ones."""
    block, losses = _Block(targets, sources), np.zeros(len(GRID))
    for train, test in time_folds(len(sources.rows)):
        gram, cross = block.working_problem(train)
        tested, gradient, n_rows = block.design[:, test], block.gradient(test), train.stop
        unit, weights = block.error_spread / block.seen / np.sqrt(n_rows), np.zeros_like(block.weights)
        for step, score in enumerate(GRID):
            for _ in range(2):
                factors = block.factors(weights, n_rows)
                weights = gram_lasso(gram, cross, score * unit, weights=factors, start=weights, tol=1e-2).coef
            change = weights - block.weights
            loss = block.seen * ((change @ tested) ** 2).mean(axis=1) / 2 - (change * gradient).sum(axis=1)
            losses[step] += tested.shape[1] * (loss / targets.noise).sum()
    return losses


def log_odds(targets: Targets, sources: SourceMoments) -> Array:
    """(target, lag · series) the log odds that each column is an edge."""
    block = _Block(targets, sources, np.ones(targets.weights.shape, bool))
    slopes = block.weights @ block.design @ block.design.T
    slopes += len(sources.rows) * block.gradient() / block.seen[:, None]
    odds = [
        edge_log_odds(block.design, slope, np.flatnonzero(weights), noise)
        for slope, weights, noise in zip(slopes, block.weights, targets.noise / block.seen, strict=True)
    ]
    return np.array(odds)


def split_targets(slices: list[slice], model: Autoregression, posterior: Any) -> list[Targets]:
    errors, noise = model.errors(posterior.mean)[:, model.has_history], model.total_noise
    return [
        Targets(rows, model.weights[rows], errors[rows], posterior.error_covariance[rows], noise[rows])
        for rows in slices
    ]
