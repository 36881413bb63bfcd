"""Forecasts from what a fit stores: C x plus the run's level plus the decaying last residual."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.forecasts import Future, normal
from glarp_dask.models.core.subjects import run_names
from glarp_dask.models.lds.baselines import Level, across_runs, follow_level
from glarp_dask.models.lds.dataset import for_new_data
from glarp_dask.models.lds.inputs import LaterInputs
from glarp_dask.models.lds.maps import project
from glarp_dask.models.lds.scan import survey
from glarp_dask.solvers.statespace.kalman import Filtered, Matrices, kalman_filter


class _Motion(NamedTuple):
    """A run's A and B, and the level (input) from which its inputs count."""

    transition: Array
    effects: Array
    input_level: Array

    def drift(self, inputs: Array) -> Array:
        """B u_t (time, state). An unknown input stands at its level."""
        return np.nan_to_num(inputs - self.input_level) @ self.effects.T


class _Run(NamedTuple):
    frames: slice
    level: Level
    motion: _Motion
    filtered: Filtered


class _Origin(NamedTuple):
    """Where the last run stands at its last frame. `residual` is NaN where that is not known."""

    level: Array
    level_variance: Array
    motion: _Motion
    state: Array
    covariance: Array
    residual: Array


@dataclass(frozen=True)
class LDSForecaster:
    stored: xr.Dataset
    inputs: LaterInputs

    def __getitem__(self, name: str) -> Array:
        return self.stored[name].values

    @property
    def _state_noise(self) -> Array:
        """Q, which older stores lack."""
        return self["state_noise"] if "state_noise" in self.stored else np.eye(self.stored.sizes["state"])

    def one_step(self, data: xr.DataArray) -> Predictive:
        _require_room(*data.shape)
        loadings, memory = self["loadings"], self["noise_memory"]
        data = data.compute() if memory.any() else data
        mean, variance = np.empty(data.shape), np.empty(data.shape)
        inputs = self.inputs.of(data)
        for frames, level, _, filtered in self._filter(data, inputs):
            table, row = filtered.predicted_covariances
            table = table + self["forecast_innovation"] - self._state_noise
            mean[frames] = level.mean[:-1] + filtered.predicted_means @ loadings.T
            variance[frames] = _variances(loadings, table)[row] + level.variance[:-1] + self["forecast_noise"]
            mean[frames.start] = np.nan
            if memory.any():
                residuals = (data.values[frames] - level.mean[1:] - filtered.means @ loadings.T)[:-1]
                known = np.isfinite(residuals)
                mean[frames][1:] += memory * np.where(known, residuals, 0)
                variance[frames][1:] -= known * memory**2 * self["forecast_noise"]
        mean[np.isnan(inputs).any(axis=1)] = np.nan
        return normal(mean, variance)

    def ahead(self, future: Future, regions: Any = None) -> Predictive:
        """For each series, or for the averages that the sparse matrix `regions` (region, series) makes."""
        level, level_variance, motion, state, covariance, residual = self._origin(future.history)
        transition, drift = motion.transition, motion.drift(self.inputs.ahead(future))
        loadings, noise, memory = self["loadings"], self["forecast_noise"], self["noise_memory"]
        unknown = ~np.isfinite(residual)
        residual, spread = np.where(unknown, 0, residual), unknown * noise
        if regions is not None:
            regions = regions.multiply(~np.isnan(noise)).tocsr()
            shares = regions.sum(axis=1)
            regions = regions.multiply(1 / np.where(shares > 0, shares, np.nan)[:, None]).tocsr()
            level, noise, spread = (np.nan_to_num(part) for part in (level, noise, spread))
            loadings, squared = regions @ loadings, regions.power(2)
        _require_room(len(future.times), len(loadings))
        mean, variance = np.empty((2, len(future.times), len(loadings)))
        for step in range(len(mean)):
            state = transition @ state + drift[step]
            covariance = transition @ covariance @ transition.T + self["forecast_innovation"]
            if not np.trace(covariance) < 1e150:
                raise InputError(
                    f"The fitted dynamics are unstable, and the forecast overflows at step {step + 1:,}. "
                    "Use a shorter horizon, or remove the trend from the data."
                )
            residual, spread = memory * residual, noise + memory**2 * (spread - noise)
            own = (level + residual, level_variance + spread)
            own = own if regions is None else (regions @ own[0], squared @ own[1])
            mean[step] = own[0] + loadings @ state
            variance[step] = own[1] + _variances(loadings, covariance[None])[0]
        return normal(mean if regions is None else np.where(shares > 0, mean, np.nan), variance)

    def paths(self, future: Future) -> Simulated:
        level, _, motion, state, covariance, residual = self._origin(future.history)
        transition, drift = motion.transition, motion.drift(self.inputs.ahead(future))
        loadings, memory = self["loadings"], self["noise_memory"]
        _require_room(future.paths * len(future.times), len(level))
        rng, innovation_variance = (
            np.random.default_rng(future.seed),
            self["forecast_noise"] * (1 - memory**2),
        )
        state, residual = rng.multivariate_normal(state, covariance, future.paths), np.nan_to_num(residual)
        mean, drawn = np.empty((2, future.paths, len(future.times), len(level)))
        for step in range(len(future.times)):
            state = (
                state @ transition.T
                + drift[step]
                + rng.multivariate_normal(0 * state[0], self["forecast_innovation"], len(state))
            )
            mean[:, step] = level + state @ loadings.T + memory * residual
            innovation = np.sqrt(innovation_variance) * rng.standard_normal((len(state), len(level)))
            drawn[:, step], residual = mean[:, step] + innovation, memory * residual + innovation
        return Simulated(normal(mean, innovation_variance), drawn)

    def _origin(self, history: xr.DataArray | None) -> _Origin:
        if history is None:
            level, motion = self._for_run(str(self["run"][-1]))
            last = (self[f"last_{name}"] for name in ("state", "covariance", "residual"))
            return _Origin(level, np.zeros(1), motion, *last)
        frames = segment_slices(history)[-1]
        (run,) = self._filter(history.isel(time=frames), self.inputs.of_history(history)[frames])
        level, state = run.level.mean[-1], run.filtered.means[-1]
        residual = (
            history[-1].values - level - self["loadings"] @ state if self["noise_memory"].any() else 0 * level
        )
        return _Origin(
            level, run.level.variance[-1], run.motion, state, run.filtered.covariances.at(-1), residual
        )

    def _filter(self, data: xr.DataArray, inputs: Array) -> list[_Run]:
        runs = segment_slices(data)
        priors, motions = zip(*map(self._for_run, run_names(data, runs)), strict=True)
        between, within = across_runs(self["baseline"])[1], self["series_variance"]
        if between.sum() > 1e-8 * within.sum():
            _require_room(*data.shape)
            values, levels = np.array(data.values, dtype=float), []
            for run, prior in zip(runs, priors, strict=True):
                levels.append(follow_level(values[run], prior, between, within))
                values[run] -= levels[-1].mean[1:]
            data, baselines = data.copy(data=values), np.zeros(np.shape(priors))
        else:
            levels, baselines = (
                [Level(np.array([prior] * 2), np.zeros((2, 1))) for prior in priors],
                np.array(priors),
            )
        scan = survey(data, np.zeros(len(runs), dtype=int), baselines, self["noise_variance"] > 0)
        maps = project(scan, self["loadings"], np.where(scan.usable, self["noise_variance"], 1.0))
        results = []
        for run, level, motion in zip(runs, levels, motions, strict=True):
            dynamics = for_new_data(motion.transition, self._state_noise, self["state_covariance"])
            filtered = kalman_filter(
                dynamics,
                Matrices(maps.information, scan.pattern[run]),
                maps.projected[run],
                drift=motion.drift(inputs[run]),
            )
            results.append(_Run(run, level, motion, filtered))
        return results

    def _for_run(self, name: str) -> tuple[Array, _Motion]:
        """The level and motion of the training run of that name; for any other, the average."""
        average, transitions = across_runs(self["baseline"])[0], self["transition"]
        effects, levels = transitions[..., :0], self["baseline"][:, :0]
        if "input_coef" in self.stored:
            effects, levels = self["input_coef"], self["input_level"]
        if not (found := np.flatnonzero(self["run"] == name)).size:
            return average, _Motion(transitions.mean(axis=0), effects.mean(axis=0), levels.mean(axis=0))
        own, subject = self["baseline"][found[-1]], self["run_subject"][found[-1]]
        motion = _Motion(transitions[subject], effects[subject], levels[found[-1]])
        return np.where(np.isnan(own), average, own), motion


def _require_room(n_steps: int, n_series: int) -> None:
    what = f"a forecast of {n_steps:,} steps of {n_series:,} series"
    require_memory(64 * n_steps * n_series, what, "Ask for fewer steps, or for `regions`.")


def _variances(loadings: Array, covariances: Array) -> Array:
    """(k, series): c_i′ P_k c_i."""
    return np.array([np.einsum("ik,ik->i", loadings @ covariance, loadings) for covariance in covariances])
