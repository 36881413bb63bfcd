"""Forecasts of standardised series: the filter, an allowance for estimation error, and the calibration."""

from typing import NamedTuple

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.lags import lagged
from glarp_dask.models.extremes.sparse_gev.calibration import Outlook, fit_terms, roughness
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Noise, series_parts
from glarp_dask.solvers.gev.moment_filter import filter_locations, look_ahead
from glarp_dask.solvers.statespace.hidden_var import Autoregression

_FREEDOM_PER_EDGE = 1.5  # one for its weight, and a half for having been picked out of many


class Forecaster(NamedTuple):
    model: Autoregression
    noise: Noise
    inflation: Array  # (series) the share by which errors on new rows exceed those on the training rows

    def outlook(self, cells: Cells, horizon: int = 0, paths: int = 0, seed: int = 0) -> Outlook:
        """For each row of `cells` given those before, and then for `horizon` further rows."""
        model, noise = self.model, self.noise
        mean, variance, belief = filter_locations(
            model, cells.values + noise.mean[:, None], cells.censored, *noise
        )
        mean[~model.has_history] = np.nan
        # Peaks over a threshold say too little of the size of the errors.
        readings = np.where(cells.censored.any(axis=1, keepdims=True), np.nan, cells.values)
        noise_variance = np.pi**2 / 6 * noise.scale**2
        rough = roughness(readings.T - mean, variance + noise_variance, horizon)
        extended = np.pad(readings, ((0, 0), (0, horizon)), constant_values=np.nan)
        if horizon:
            later = look_ahead(model, belief, horizon, paths, seed)
            mean, variance = np.r_[mean, later[0]], np.r_[variance, later[1]]
        variance = variance + self.inflation * (variance + noise_variance)
        return Outlook(mean, variance, rough, np.nan_to_num(self._unfiltered_forecast(extended) - mean))

    def _unfiltered_forecast(self, readings: Array) -> Array:
        """(time, series) c + B z with the readings as z; NaN where one is lacking."""
        lags, n_steps = self.model.lags, readings.shape[1]
        padded = np.pad(readings, ((0, 0), (lags, 0)), constant_values=np.nan)
        past = lagged(padded, lags + np.arange(n_steps), np.arange(lags * len(readings)))
        return self.model.intercept + (self.model.weights @ past).T

    def calibration(self, cells: Cells, known_xi: float | None) -> Array:
        outlook = self.outlook(cells)
        tasks = [
            (
                Cells(*(each[part] for each in cells)),
                Outlook(*(each[:, part] for each in outlook)),
                Noise(*(each[part] for each in self.noise)),
            )
            for part in series_parts(cells)
        ]
        return np.hstack(map_blocks(fit_terms, tasks, known_xi, label="Calibrating"))


def inflation(model: Autoregression, cells: Cells) -> Array:
    """(n + k)/(n − k) − 1 for n rows and k degrees of freedom, as in Akaike's final prediction error."""
    n_rows = np.maximum(np.isfinite(cells.values[:, model.has_history]).sum(axis=1), 1)
    freedom = np.minimum(2 + _FREEDOM_PER_EDGE * np.diff(model.weights.indptr), n_rows / 2)
    return 2 * freedom / (n_rows - freedom)
