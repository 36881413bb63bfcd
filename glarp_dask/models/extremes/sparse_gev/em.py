"""The rounds of EM, on standardised series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share, sum_blocks
from glarp_dask.models.extremes.sparse_gev import regression, shocks, spreads
from glarp_dask.models.extremes.sparse_gev.expectation import (
    Cavities,
    Expectations,
    Noise,
    Particle,
    Variational,
)
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior

_TARGETS_PER_BLOCK = 128
_TUNING_ROUNDS = (1, 6, 14)
_NATS_PER_TOL = 20  # for each series
_CLEAR_RISE = 0.02  # nats a cell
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
        model = Autoregression(
            weights, state["intercept"], np.exp(2 * theta[:, 1]), state["loadings"], self.has_history
        )
        return model, Noise(np.exp(theta[:, 0]), theta[:, 2])


@dataclass(frozen=True)
class EM:
    network: Network
    expect: Variational | Particle
    known: Array  # (series, 3): log σ, log τ and ξ, NaN where they are to be estimated
    penalty: float | None
    shared_shocks: int | None
    tol: float
    tunes: bool

    def start(self) -> State:
        n = len(self.known)
        return {
            **_entries(sparse.csr_array((n, 1))),
            **Cavities.blank((n, len(self.network.has_history)))._asdict(),
            "intercept": np.zeros(n),
            "spreads": np.where(np.isnan(self.known), _FIRST_SPREADS, self.known),
            "loadings": np.zeros((n, 0)),
            "directions": shocks.first_directions(n),
            "last_step": np.zeros((n, 3)),
            "pace": np.ones(n),
            "score": np.sqrt(2 * np.log(2 * n * self.network.lags)),
            "trace": np.zeros(0),
            "progress": np.zeros(0),
            "charged": 0.0,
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
        change, paid, paid_after, penalty = (
            np.concatenate(parts) for parts in list(zip(*updates, strict=True))[1:]
        )

        errors, before = np.vstack([block.errors for block in blocks]), _sizes(state)
        misfit = -found.posterior.log_evidence / errors.shape[1]
        state = state | self._move_spreads(state, model, found, errors)
        state |= (
            self._move_shocks(state, found.posterior, errors) | _entries(weights) | found.cavities._asdict()
        )
        state |= {"intercept": model.intercept + change, "penalty": penalty}
        state["trace"] = np.append(state["trace"], misfit + paid.sum())
        # The penalty's own scale moves with τ. Progress leaves that out, and charges only changes of weights.
        state["progress"] = np.append(state["progress"], misfit + state["charged"])
        state["charged"] = state["charged"] + (paid_after - paid).sum()
        squares = (
            (weights - model.weights).power(2).sum() + change @ change + ((_sizes(state) - before) ** 2).sum()
        )
        size = np.sqrt(squares / self.network.usable.sum())
        status = self._status(state, size, errors.shape[1])
        return state | {"status": status} if status else state

    def _status(self, state: State, size: float, n_rows: int) -> str | None:
        """EM has converged when the parameters stand still, or the objective has for three rounds."""
        first = _TUNING_ROUNDS[-1] if self.tunes else 1
        if state["iteration"] <= first:
            return None
        trace = state["progress"][first:] / self.network.usable.sum()
        if size < self.tol:
            return "converged"
        if len(trace) > 3 and (trace[-4] - trace[-1]) * n_rows < _NATS_PER_TOL * self.tol:
            return "objective rose" if trace[-1] - trace.min() > _CLEAR_RISE else "converged"
        return None

    def _move_shocks(self, state: State, posterior: Posterior, errors: Array) -> State:
        count, held = self.shared_shocks, state["loadings"].shape[1]
        if count is None and state["iteration"] > _TUNING_ROUNDS[-1]:
            count = held  # or one at the margin could come and go for ever
        if count == 0:
            return {}
        noise = np.exp(2 * state["spreads"][:, 1])
        loadings, directions = shocks.update_loadings(
            errors, posterior, noise, state["directions"], count, held
        )
        return {"loadings": loadings * self.network.usable[:, None], "directions": directions}

    def _move_spreads(self, state: State, model: Autoregression, found: Expectations, errors: Array) -> State:
        by_log_tau = np.zeros(found.posterior.mean.shape)
        by_log_tau[:, model.has_history] = shocks.by_log_spread(model, errors, found.posterior)
        usable, free = self.network.usable, np.isnan(self.known)
        scores = np.array([found.noise_scores[0], by_log_tau, found.noise_scores[1]])[:, usable]
        step = np.zeros(free.shape)
        step[usable] = spreads.scoring_step(state["spreads"][usable], scores, free[usable])
        # A series whose steps turn back has overshot.
        turned = (step * state["last_step"]).sum(axis=1) < 0
        pace = np.minimum(state["pace"] * np.where(turned, 0.5, 1.2), 1)
        moved = np.clip(state["spreads"] + pace[:, None] * step, spreads.LOWEST, spreads.HIGHEST)
        return {"spreads": np.where(free, moved, self.known), "last_step": step, "pace": pace}


def _sizes(state: State) -> Array:
    """(series, 3): σ, τ and ξ."""
    log_sigma, log_own, xi = state["spreads"].T
    return np.c_[np.exp(log_sigma), np.sqrt(np.exp(2 * log_own) + (state["loadings"] ** 2).sum(axis=1)), xi]


def _entries(weights: Any) -> State:
    return {"weight": weights.data, "column": weights.indices, "start": weights.indptr}
