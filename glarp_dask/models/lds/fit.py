"""A fitted linear dynamical system."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._errors import InputError
from glarp_dask._limits import require_memory
from glarp_dask._typing import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.families import FAMILIES
from glarp_dask.families.predictive import Conditional, Predictive, Simulated
from glarp_dask.models.fit import Fit
from glarp_dask.models.forecasts import ForecastOptions, Future, label_forecast
from glarp_dask.models.lds.baselines import Level, across_runs, follow_level
from glarp_dask.models.lds.maps import project
from glarp_dask.models.lds.scan import survey
from glarp_dask.models.lds.summary import run_names
from glarp_dask.solvers.kalman import Dynamics, Filtered, Matrices, kalman_filter


class LDSFit(Fit):
    """y_t = mean + C x_t + N(0, R) and x_{t+1} = A x_t + N(0, I)."""

    @property
    def transition(self) -> xr.DataArray:
        """A (target, source), or (subject, target, source) if the model has `subjects`."""
        transition = self._dataset["transition"]
        return transition if self._is_group else transition.isel(subject=0, drop=True)

    @property
    def loadings(self) -> xr.DataArray:
        """C (series, state): the maps, largest first. They are zero for constant and missing series."""
        return self._dataset["loadings"]

    @property
    def noise_variance(self) -> xr.DataArray:
        """R (series)."""
        return self._dataset["noise_variance"]

    @property
    def states(self) -> xr.DataArray:
        """(time, state): the mean of the states given all of the data."""
        return self._dataset["states"]

    @property
    def objective(self) -> xr.DataArray:
        """(iteration): the penalised negative log-likelihood after each EM step, `rotated` or not."""
        return self._dataset["objective"]

    @property
    def log_likelihood(self) -> float:
        """log p(Y) of the centred training data, without penalties."""
        return float(self._dataset["log_likelihood"])

    def edges(self) -> pd.DataFrame:
        """The non-zero weights between states as `source, target, lag, weight`, strongest first.

        A model with `subjects` has a column `subject` too.
        """
        weights = self._dataset["transition"].values
        subject, target, source = np.nonzero(weights)
        table = pd.DataFrame(
            {"source": source, "target": target, "lag": 1, "weight": weights[subject, target, source]}
        )
        if self._is_group:
            table["subject"] = self._dataset["subject"].values[subject]
        return table.sort_values("weight", key=np.abs, ascending=False, kind="stable", ignore_index=True)

    def scores(self, data: Any = None) -> xr.DataArray:
        """(target, source): the size of the z statistic of every weight, as a root mean square over subjects.

        The scores are stored with the fit, so `data` is not needed.
        """
        return self._dataset["score"]

    def forecast(
        self,
        horizon: int,
        quantiles: Sequence[float] = (),
        history: Any = None,
        *,
        regions: Mapping[Any, Sequence[Any]] | str | PathLike[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Forecast `horizon` steps past the training data, or past `history`, in the form of `predict`.

        With `regions`, an atlas file or a mapping of names to series, forecast each region's average.
        """
        if regions is None:
            return super().forecast(horizon, quantiles, history, **options)
        from glarp_dask.data.images.geometry import region_weights

        if self.model.prepare:
            raise InputError(
                "The steps of `prepare` are undone series by series, so there is no forecast of `regions`. "
                "Clean the data while reading them instead (detrend, standardize, high_pass)."
            )
        wanted = ForecastOptions(horizon=horizon, quantiles=quantiles, **options)
        series = self._dataset["series"]
        names, weights = region_weights(series, self._dataset.attrs["data"], regions)
        averaged = _RegionFit(self.model, self._dataset, weights=weights)
        predictive, times = averaged._predictive_ahead(wanted, history)
        return label_forecast(predictive, {"time": times}, {"series": list(names)}, wanted)

    def _one_step(self, data: xr.DataArray) -> Predictive:
        self._require_room(data.sizes["time"], data.sizes["series"])
        mean, variance = np.empty(data.shape), np.empty(data.shape)
        for run, level, _, filtered in self._filter(data):
            mean[run] = level.mean[:-1] + filtered.predicted_means @ self.loadings.values.T
            mean[run.start] = np.nan
            table, row = filtered.predicted_covariances
            table = table + self._dataset["forecast_innovation"].values - np.eye(table.shape[1])
            variance[run] = _variances(self.loadings.values, table)[row] + level.variance[:-1]
        return _gaussian(mean, variance + self._dataset["forecast_noise"].values)

    def _ahead(self, future: Future) -> Predictive:
        baseline, transition, state, covariance = self._origin(future.history)
        baseline, loadings, noise = self._observed(baseline)
        self._require_room(len(future.times), len(noise))
        mean, variance = np.empty((2, len(future.times), len(noise)))
        innovation = self._dataset["forecast_innovation"].values
        for step in range(len(mean)):
            state, covariance = transition @ state, transition @ covariance @ transition.T + innovation
            if not np.trace(covariance) < 1e150:
                raise InputError(
                    f"The fitted dynamics are unstable, and the forecast overflows at step {step + 1:,}. "
                    "Use a shorter horizon, or remove the trend from the data."
                )
            mean[step], variance[step] = loadings @ state, _variances(loadings, covariance[None])[0]
        return _gaussian(baseline + mean, variance + noise)

    def _paths_ahead(self, future: Future) -> Simulated:
        baseline, transition, state, covariance = self._origin(future.history)
        baseline, loadings, noise = self._observed(baseline)
        self._require_room(future.paths * len(future.times), len(noise))
        rng, innovation = np.random.default_rng(future.seed), self._dataset["forecast_innovation"].values
        states = rng.multivariate_normal(0 * state, innovation, (future.paths, len(future.times)))
        previous = rng.multivariate_normal(state, covariance, future.paths)
        for step in range(len(future.times)):
            states[:, step] += previous @ transition.T
            previous = states[:, step]
        mean = baseline + states @ loadings.T
        return Simulated(_gaussian(mean, noise), mean + np.sqrt(noise) * rng.standard_normal(mean.shape))

    def _origin(self, history: xr.DataArray | None) -> tuple[Array, Array, Array, Array]:
        """The last run's baseline and transition matrix, and the mean and covariance of its last state."""
        if history is None:
            last = (self._dataset[name].values for name in ("last_state", "last_covariance"))
            return (*self._for_run(str(self._dataset["run"].values[-1])), next(last), next(last))
        ((_, level, transition, filtered),) = self._filter(history.isel(time=segment_slices(history)[-1]))
        return level.mean[-1], transition, filtered.means[-1], filtered.covariances.at(-1)

    def _observed(self, baseline: Array) -> tuple[Array, Array, Array]:
        """The baseline, loadings and noise variance of what is to be forecast."""
        return baseline, self.loadings.values, self._dataset["forecast_noise"].values

    def _filter(self, data: xr.DataArray) -> list[tuple[slice, Level, Array, Filtered]]:
        """Each run of new data, with its level, transition matrix and filtered states."""
        runs = segment_slices(data)
        priors, transitions = zip(*map(self._for_run, run_names(data, runs)), strict=True)
        between, within = (
            across_runs(self._dataset["baseline"].values)[1],
            self._dataset["series_variance"].values,
        )
        if (between > 1e-8 * within).any():
            self._require_room(*data.shape)
            values = np.array(data.values, dtype=float)
            levels = [
                follow_level(values[run], prior, between, within)
                for run, prior in zip(runs, priors, strict=True)
            ]
            for run, level in zip(runs, levels, strict=True):
                values[run] -= level.mean[1:]
            data, baselines = data.copy(data=values), np.zeros(np.shape(priors))
        else:
            levels, baselines = (
                [Level(np.array([prior] * 2), np.zeros((2, 1))) for prior in priors],
                np.array(priors),
            )
        noise = self.noise_variance.values
        scan = survey(data, np.zeros(len(runs), dtype=int), baselines, noise > 0)
        maps = project(scan, self.loadings.values, np.where(scan.alive, noise, 1.0))
        size, spread = len(maps.strength), self._dataset["state_covariance"].values
        results = []
        for run, level, transition in zip(runs, levels, transitions, strict=True):
            dynamics = Dynamics(transition, np.eye(size), np.zeros(size), spread)
            filtered = kalman_filter(
                dynamics, Matrices(maps.information, scan.pattern[run]), maps.projected[run]
            )
            results.append((run, level, transition, filtered))
        return results

    def _for_run(self, name: str) -> tuple[Array, Array]:
        """The baseline and transition matrix of the training run of that name; for any other, the average."""
        stored = self._dataset
        baselines, transitions = stored["baseline"].values, stored["transition"].values
        average = across_runs(baselines)[0]
        if not (found := np.flatnonzero(stored["run"].values == name)).size:
            return average, transitions.mean(axis=0)
        own = baselines[found[-1]]
        return np.where(np.isnan(own), average, own), transitions[stored["run_subject"].values[found[-1]]]

    @property
    def _is_group(self) -> bool:
        return self.model.subjects is not None

    @staticmethod
    def _require_room(n_steps: int, n_series: int) -> None:
        what = f"a forecast of {n_steps:,} steps of {n_series:,} series"
        require_memory(48 * n_steps * n_series, what, "Ask for fewer steps, or for `regions`.")

    def _facts(self) -> dict[str, str]:
        stored = self._dataset
        weights, alive = stored["transition"].values, self.noise_variance.values > 0
        between = np.count_nonzero(weights) - np.count_nonzero(np.einsum("sjj->sj", weights))
        left = np.mean(self.noise_variance.values[alive] / stored["series_variance"].values[alive])
        facts = {
            "states": f"{weights.shape[1]:,}, explaining {max(0, 1 - left):.0%} of the average series",
            "edges": f"{between:,} between states"
            + (f" in {len(weights):,} subjects" if self._is_group else ""),
        }
        if "objective" in stored:
            names = ("penalty", "ridge", "smoothness")
            facts["penalties"] = ", ".join(f"{name} {float(stored[name]):.3g}" for name in names)
            facts["EM steps"] = f"{stored.sizes['iteration']:,}"
        return super()._facts() | facts


@dataclass(frozen=True, repr=False, eq=False)
class _RegionFit(LDSFit):
    """Forecasts the averages that sparse `weights` (region, series) make of the series that were observed."""

    weights: Any = None

    def _observed(self, baseline: Array) -> tuple[Array, Array, Array]:
        baseline, loadings, noise = super()._observed(baseline)
        known = np.flatnonzero(~np.isnan(noise))
        weights = self.weights[:, known]
        total = np.where(weights.sum(axis=1) > 0, weights.sum(axis=1), np.nan)
        return (
            weights @ baseline[known] / total,
            weights @ loadings[known] / total[:, None],
            weights.power(2) @ noise[known] / total**2,
        )


def _variances(loadings: Array, covariances: Array) -> Array:
    """(k, series): c_i′ P_k c_i."""
    return np.array([np.einsum("ik,ik->i", loadings @ covariance, loadings) for covariance in covariances])


def _gaussian(mean: Array, variance: Array) -> Predictive:
    """A constant series gets a spread at the level of rounding, which keeps its density finite."""
    least = np.maximum(1e-15 * np.abs(mean), 1e-100)
    return Conditional(FAMILIES["gaussian"], mean, np.maximum(np.sqrt(np.maximum(variance, 0)), least))
