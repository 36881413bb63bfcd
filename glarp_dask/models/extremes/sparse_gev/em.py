"""The rounds of EM, on standardised series."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.blocks import cut, cut_by_work
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import fetch, hold, hold_blocks, map_blocks, share, sum_blocks
from glarp_dask.models.core.convergence import em_outcome
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.records import join_blocks, pack, unpack
from glarp_dask.models.extremes.sparse_gev import regression, scales, shocks
from glarp_dask.models.extremes.sparse_gev.expectation import (
    Cavities,
    Expectations,
    Noise,
    Particle,
    Variational,
    cavities_of,
)
from glarp_dask.solvers.statespace.hidden_var import Autoregression, Posterior

_TARGETS_PER_BLOCK = 128
_TUNING_ROUNDS = (1, 6, 14)
_TUNING_SECONDS = 5e-8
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

    @property
    def blocks(self) -> list[slice]:
        return cut(len(self.usable), _TARGETS_PER_BLOCK)

    def blocks_for(self, seconds_a_cell: float) -> list[slice]:
        """For paths of lassos, which take so long for each row, target and column that it may use."""
        n = len(self.usable)
        pairs = n * n if self.allowed is None else self.allowed.nnz
        seconds = seconds_a_cell * pairs * self.lags * self.has_history.sum()
        return cut_by_work(n, seconds, least=4, most=_TARGETS_PER_BLOCK)

    def moments(self, model: Autoregression, found: Expectations) -> regression.Moments:
        rows, posterior, common = np.flatnonzero(self.has_history), found.posterior, None
        if self.allowed is None:
            common = regression.Columns.of(
                posterior.mean, rows, np.flatnonzero(np.tile(self.usable, self.lags))
            )
        errors = model.errors(posterior.mean)[:, rows]
        sources = posterior.mean, posterior.lagged_covariance, rows, self.allowed, self.usable, self.spread
        targets = model.weights, errors, posterior.error_covariance, model.total_noise
        return regression.Moments(*sources, *targets, common)

    def parameters(self, state: State) -> tuple[Autoregression, Noise]:
        weights, theta = unpack("weights", sparse.csr_array, state), state["spreads"]
        model = Autoregression(
            weights, state["intercept"], np.exp(2 * theta[:, 1]), state["loadings"], self.has_history
        )
        return model, Noise(np.exp(theta[:, 0]), theta[:, 2])


@dataclass(frozen=True)
class EM:
    network: Network
    known: Array  # (series, 3): log σ, log τ and ξ, NaN where they are to be estimated
    penalty: float | None
    shared_shocks: int | None
    tol: float
    tunes: bool

    def start(self) -> State:
        n = len(self.known)
        return {
            **pack("weights", sparse.csr_array((n, n * self.network.lags))),
            "cavities": hold(Cavities.blank, (n, len(self.network.has_history))),
            "intercept": np.zeros(n),
            "spreads": np.where(np.isnan(self.known), _FIRST_SPREADS, self.known),
            "loadings": np.zeros((n, 0)),
            "directions": shocks.first_directions(n),
            "last_step": np.zeros((n, 3)),
            "step_size": np.ones(n),
            "score": np.sqrt(2 * np.log(2 * n * self.network.lags)),
            "trace": np.zeros(0),
            "progress": np.zeros(0),
            "penalty_so_far": 0.0,
        }

    def step(self, state: State, expect: Variational | Particle) -> State:
        """The state's "cavities" are a handle, unless it comes from a checkpoint."""
        network, (model, noise) = self.network, self.network.parameters(state)
        cavities = state["cavities"] if "cavities" in state else share(unpack("cavities", Cavities, state))
        state = {name: value for name, value in state.items() if not name.startswith("cavities")}
        found = expect(model, noise, cavities)
        moments, moved = hold(network.moments, model, found), hold(self._moved, state, model, found)
        n_rows, before = int(network.has_history.sum()), _sizes(state)
        if self.tunes and state["iteration"] in _TUNING_ROUNDS:
            grams = hold_blocks(regression.common_gram, [train for train, _ in time_folds(n_rows)], moments)
            blocks = network.blocks_for(_TUNING_SECONDS)
            losses = sum_blocks(regression.held_out_losses, blocks, moments, grams)
            state = state | {"score": regression.GRID[losses.argmin()], "tuning_loss": losses - losses.min()}
        score = float(state["score"]) if self.penalty is None else None
        updates = map_blocks(regression.update_block, network.blocks, moments, score, self.penalty)
        weights, change, cost_before, cost_after, penalty = join_blocks(updates)

        spreads, log_evidence = fetch(moved)
        misfit = -log_evidence / n_rows
        state = state | spreads | pack("weights", weights) | {"cavities": hold(cavities_of, found)}
        state |= {"intercept": model.intercept + change, "penalty": penalty}
        state["trace"] = np.append(state["trace"], misfit + cost_before.sum())
        # The penalty's scale moves with τ. To judge progress, count only its changes due to the weights.
        state["progress"] = np.append(state["progress"], misfit + state["penalty_so_far"])
        state["penalty_so_far"] = state["penalty_so_far"] + (cost_after - cost_before).sum()
        squares = (
            (weights - model.weights).power(2).sum() + change @ change + ((_sizes(state) - before) ** 2).sum()
        )
        size = np.sqrt(squares / self.network.usable.sum())
        return state | self._outcome(state, size, n_rows)

    def _moved(self, state: State, model: Autoregression, found: Expectations) -> tuple[State, float]:
        """The new spreads and shocks, and the log evidence."""
        errors = model.errors(found.posterior.mean)[:, model.has_history]
        moved = self._move_spreads(state, model, found, errors)
        return moved | self._move_shocks(state | moved, found.posterior, errors), found.posterior.log_evidence

    def _outcome(self, state: State, size: float, n_rows: int) -> State:
        """EM has converged when the parameters stand still, or the objective has for three rounds."""
        first = _TUNING_ROUNDS[-1] if self.tunes else 1
        if state["iteration"] <= first:
            return {}
        if size < self.tol:
            return {"status": "converged"}
        trace = state["progress"][first:] / self.network.usable.sum()
        return em_outcome(trace, _NATS_PER_TOL * self.tol / n_rows, rounds=3, most_rise=_CLEAR_RISE)

    def _move_shocks(self, state: State, posterior: Posterior, errors: Array) -> State:
        count, held = self.shared_shocks, state["loadings"].shape[1]
        if count is None and state["iteration"] > _TUNING_ROUNDS[-1]:
            count = held  # otherwise a marginal shock could enter and leave for ever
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
        step[usable] = scales.scoring_step(state["spreads"][usable], scores, free[usable])
        # A series whose step changes direction has overshot.
        reverses = (step * state["last_step"]).sum(axis=1) < 0
        step_size = np.minimum(state["step_size"] * np.where(reverses, 0.5, 1.2), 1)
        moved = np.clip(state["spreads"] + step_size[:, None] * step, scales.LOWEST, scales.HIGHEST)
        return {"spreads": np.where(free, moved, self.known), "last_step": step, "step_size": step_size}


def without_handles(state: State) -> State:
    """For a checkpoint."""
    rest = {name: value for name, value in state.items() if name != "cavities"}
    return rest | pack("cavities", fetch(state["cavities"])) if "cavities" in state else rest


def _sizes(state: State) -> Array:
    """(series, 3): σ, τ and ξ."""
    log_sigma, log_own, xi = state["spreads"].T
    return np.c_[np.exp(log_sigma), np.sqrt(np.exp(2 * log_own) + (state["loadings"] ** 2).sum(axis=1)), xi]
