"""The rounds of EM, on standardised series."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._typing import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share, sum_blocks
from glarp_dask.models.sparse_gev import regression, spreads
from glarp_dask.models.sparse_gev.expectation import Cavities, Expectations, Noise
from glarp_dask.solvers.hidden_var import Autoregression, Posterior

_TARGETS_PER_BLOCK = 128
_TUNING_ROUNDS = (1, 6, 14)
_FIRST_SPREADS = np.array([np.log(0.35), np.log(0.9), 0.0])


@dataclass(frozen=True)
class Network:
    """What is fixed throughout a fit."""

    has_history: Array
    lags: int
    allowed: Any
    usable: Array
    spread: Array

    def tasks(self, model: Autoregression, posterior: Posterior) -> tuple[list[regression.Targets], Any]:
        """Blocks of targets, and what they share."""
        rows = np.flatnonzero(self.has_history)
        sources = regression.Sources(
            posterior.mean, posterior.lagged_covariance, rows, self.allowed, self.usable, self.spread
        )
        slices = cut(len(self.usable), _TARGETS_PER_BLOCK)
        return regression.split_targets(slices, model, posterior), share(sources)

    def parameters(self, state: State) -> tuple[Autoregression, Noise]:
        n, theta = len(self.usable), state["spreads"]
        weights = sparse.csr_array(
            (state["weight"], state["column"], state["start"]), shape=(n, n * self.lags)
        )
        model = Autoregression(weights, state["intercept"], np.exp(2 * theta[:, 1]), self.has_history)
        return model, Noise(np.exp(theta[:, 0]), theta[:, 2])


@dataclass(frozen=True)
class EM:
    network: Network
    expect: Callable[[Autoregression, Noise, Cavities], Expectations]
    known: Array  # (series, 3): log σ, log τ and ξ, NaN where they are to be estimated
    penalty: float | None
    tol: float
    tunes: bool

    def start(self) -> State:
        n = len(self.known)
        return {
            **_entries(sparse.csr_array((n, 1))),
            **Cavities.blank((n, len(self.network.has_history)))._asdict(),
            "intercept": np.zeros(n),
            "spreads": np.where(np.isnan(self.known), _FIRST_SPREADS, self.known),
            "last_step": np.zeros((n, 3)),
            "pace": np.ones(n),
            "score": np.sqrt(2 * np.log(2 * n * self.network.lags)),
            "trace": np.zeros(0),
        }

    def step(self, state: State) -> State:
        model, noise = self.network.parameters(state)
        found = self.expect(model, noise, Cavities(*(state[name] for name in Cavities._fields)))
        blocks, sources = self.network.tasks(model, found.posterior)
        if self.tunes and state["iteration"] in _TUNING_ROUNDS:
            losses = sum_blocks(regression.held_out_losses, blocks, sources)
            state = state | {"score": regression.GRID[losses.argmin()], "tuning_loss": losses - losses.min()}
        score = float(state["score"]) if self.penalty is None else None
        updates = map_blocks(regression.update_block, blocks, sources, score, self.penalty)
        weights = sparse.vstack([update.weights for update in updates], format="csr")
        change, fall, paid, penalty = (
            np.concatenate(parts) for parts in list(zip(*updates, strict=True))[1:]
        )

        n_rows = model.has_history.sum()
        objective = (paid / model.noise).sum() - found.posterior.log_evidence / n_rows
        moved = self._move_spreads(state, model, found, np.vstack([block.errors for block in blocks]), fall)
        squares = (weights - model.weights).power(2).sum() + (change**2).sum()
        squares += ((_sizes(moved["spreads"]) - _sizes(state["spreads"])) ** 2).sum()
        size = np.sqrt(squares / self.network.usable.sum())
        if os.environ.get("DBG"):
            print(
                state["iteration"],
                f"{objective:.4f} {size:.4f} {float(state['score']):.2f}",
                weights.nnz,
                np.exp(moved["spreads"]).mean(0),
                moved["pace"].min(),
            )
        state = state | _entries(weights) | found.cavities._asdict() | moved
        state |= {"intercept": model.intercept + change, "penalty": penalty}
        state["trace"] = np.append(state["trace"], objective)
        if size < self.tol and state["iteration"] > (_TUNING_ROUNDS[-1] if self.tunes else 1):
            state["status"] = "converged"
        return state

    def _move_spreads(
        self, state: State, model: Autoregression, found: Expectations, errors: Array, fall: Array
    ) -> State:
        """`fall` is what the M-step has just added to each E e²."""
        by_log_tau = np.zeros(found.posterior.mean.shape)
        squares = errors**2 + (found.posterior.error_variance + fall)[:, None]
        by_log_tau[:, model.has_history] = squares / model.noise[:, None] - 1
        usable, free = self.network.usable, np.isnan(self.known)
        scores = np.array([found.noise_scores[0], by_log_tau, found.noise_scores[1]])[:, usable]
        step = np.zeros(free.shape)
        step[usable] = spreads.scoring_step(state["spreads"][usable], scores, free[usable])
        # A series whose steps turn back has overshot.
        turned = (step * state["last_step"]).sum(axis=1) < 0
        pace = np.minimum(state["pace"] * np.where(turned, 0.5, 1.2), 1)
        moved = np.clip(state["spreads"] + pace[:, None] * step, spreads.LOWEST, spreads.HIGHEST)
        return {"spreads": np.where(free, moved, self.known), "last_step": step, "pace": pace}


def _sizes(theta: Array) -> Array:
    return np.c_[np.exp(theta[:, :2]), theta[:, 2]]


def _entries(weights: Any) -> State:
    return {"weight": weights.data, "column": weights.indices, "start": weights.indptr}
