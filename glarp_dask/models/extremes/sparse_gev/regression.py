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

GRID = np.geomspace(6, 0.75, 13)
_EASING = 2.0  # the t-value at which a weight's penalty is halved


class Columns(NamedTuple):
    """Some of the lagged means, centred."""

    positions: Array
    centres: Array
    design: Array  # (column, row)
    spread: Array

    @classmethod
    def of(cls, mean: Array, rows: Array, positions: Array) -> "Columns":
        design = lagged(mean, rows, positions)
        centres = design.mean(axis=1)
        design -= centres[:, None]
        return cls(positions, centres, design, np.maximum(design.std(axis=1), 1e-6))


class Moments(NamedTuple):
    """What all blocks share."""

    mean: Array  # E μ (series, time)
    covariance: Any  # Cov(z)
    rows: Array
    allowed: Any
    usable: Array
    spread: Array
    weights: Any  # B: CSR (target, lag · series)
    errors: Array  # E e (target, row)
    error_covariance: Any  # Cov(e, z)
    noise: Array  # τ²
    common: Columns | None
    """If any pair may have an edge, every block has these columns, so they are made once."""


class Update(NamedTuple):
    weights: Any
    intercept_change: Array
    cost_before: Array  # the penalty on the old weights, in nats a row
    cost_after: Array
    penalty: Array


class _Block:
    """A block's moments, on the columns that any of its targets may use."""

    def __init__(self, targets: slice, moments: Moments, *, everything: bool = False) -> None:
        size = moments.weights.shape[1]
        allowed = allowed_columns(moments.allowed, targets, moments.usable, size // len(moments.mean))
        allowed |= everything
        columns = moments.common or Columns.of(moments.mean, moments.rows, np.flatnonzero(allowed.any(0)))
        self.columns, self.centres, self.design, self.spread = columns
        self.allowed, self.noise = allowed[:, self.columns], moments.noise[targets]
        self.mean_errors = moments.errors[targets].mean(axis=1)
        self.errors = moments.errors[targets] - self.mean_errors[:, None]
        self.weights = moments.weights[targets][:, self.columns].toarray()
        self.unseen = moments.error_covariance[targets][:, self.columns].toarray()
        # Smoothing shrinks the errors. The share that is left is the share of the information that is left.
        self.error_spread = np.maximum(self.errors.std(axis=1), 1e-3 * np.sqrt(self.noise))
        self.seen = self.error_spread**2 / self.noise

    def gradient(self, rows: slice = slice(None)) -> Array:
        """E[e z′], which is minus the gradient of the M-step's loss."""
        errors = self.errors[:, rows]
        return errors @ self.design[:, rows].T / errors.shape[1] + self.unseen

    def t_values(self, weights: Array, n_rows: int) -> Array:
        return np.abs(weights) * self.spread * (np.sqrt(n_rows) * self.seen / self.error_spread)[:, None]

    def factors(self, weights: Array, n_rows: int) -> Array:
        """What multiplies each weight's tuned penalty."""
        return np.where(self.allowed, self.spread / (1 + self.t_values(weights, n_rows) / _EASING), np.inf)


def update_block(targets: slice, sources: Moments, score: float | None, penalty: float | None) -> Update:
    """Minimise ½ E(μ_ti − c_i − β_i′z_t)² + penalty, for a tuned `score` z or a given `penalty` λ."""
    block, n_rows = _Block(targets, sources), len(sources.rows)
    if score is not None:
        strengths, factors = (
            score * block.error_spread / np.sqrt(n_rows),
            block.factors(block.weights, n_rows),
        )
    else:  # λ is in the data's units
        strengths = penalty / sources.spread[targets]
        factors = np.where(block.allowed, 1 / sources.spread[block.columns % len(sources.spread)], np.inf)
    prices = np.where(block.allowed, factors, 0)

    def cost(weights: Array) -> Array:
        if score is None:
            return strengths * (np.abs(weights) * prices).sum(axis=1) / block.noise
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
            (entries.data, columns[entries.indices], entries.indptr),
            shape=(len(new), sources.weights.shape[1]),
        ),
        block.mean_errors - (weights - block.weights) @ block.centres,
        cost(block.weights),
        cost(weights),
        strengths,
    )


def common_gram(rows: slice, sources: Moments) -> Array | None:
    return sources.common and _gram(sources.common.design[:, rows])


def _gram(design: Array) -> Array:
    return design @ design.T / design.shape[1]


def held_out_losses(targets: slice, sources: Moments, grams: list[Array | None]) -> Array:
    """(GRID) the block's loss in nats on later rows, of fits to earlier ones.

    Each minimises ½ β′Gβ − c′β, the likelihood's own quadratic approximation on the fold's training rows.
    `grams` has each fold's `common_gram`.
    """
    block, losses = _Block(targets, sources), np.zeros(len(GRID))
    for (train, test), common in zip(time_folds(len(sources.rows)), grams, strict=True):
        gram = _gram(block.design[:, train]) if common is None else common
        cross = sparse.csr_array(block.weights) @ gram + block.gradient(train) / block.seen[:, None]
        tested, gradient, n_rows = block.design[:, test], block.gradient(test), train.stop
        unit, weights = block.error_spread / block.seen / np.sqrt(n_rows), np.zeros_like(block.weights)
        for step, score in enumerate(GRID):
            for _ in range(2):
                factors = block.factors(weights, n_rows)
                weights = gram_lasso(gram, cross, score * unit, weights=factors, start=weights, tol=1e-2).coef
            change = weights - block.weights
            loss = block.seen * ((sparse.csr_array(change) @ tested) ** 2).mean(axis=1) / 2 - (
                change * gradient
            ).sum(axis=1)
            losses[step] += tested.shape[1] * (loss / block.noise).sum()
    return losses


def log_odds(targets: slice, sources: Moments) -> Array:
    """(target, lag · series) the log odds that each column is an edge."""
    block = _Block(targets, sources._replace(common=None), everything=True)
    slopes = block.weights @ block.design @ block.design.T
    slopes += len(sources.rows) * block.gradient() / block.seen[:, None]
    odds = [
        edge_log_odds(block.design, slope, np.flatnonzero(weights), noise)
        for slope, weights, noise in zip(slopes, block.weights, block.noise / block.seen, strict=True)
    ]
    return np.array(odds)
