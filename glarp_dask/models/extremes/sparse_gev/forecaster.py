"""Forecasts of standardised series: the filter, an allowance for estimation error, and the calibration."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import hold
from glarp_dask.models.extremes.sparse_gev.calibration import TERMS, Outlook, drift, roughness
from glarp_dask.models.extremes.sparse_gev.calibration_fit import FEWEST_ROWS, fit_terms
from glarp_dask.models.extremes.sparse_gev.direct import Direct, fit_direct
from glarp_dask.models.extremes.sparse_gev.em import Network
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Noise
from glarp_dask.solvers.gev.moment_filter import filter_locations, look_ahead
from glarp_dask.solvers.gev.quantile_regression import GUMBEL_SPREAD
from glarp_dask.solvers.statespace.hidden_var import Autoregression

_FREEDOM_PER_EDGE = 1.5  # one for its weight, and a half for having been picked out of many


class Forecaster(NamedTuple):
    model: Autoregression
    noise: Noise
    inflation: Array  # (series) the share by which errors on new rows exceed those on the training rows
    direct: Direct | None = None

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
        errors = readings.T - mean
        rough, recent = roughness(errors, variance + noise_variance, horizon), drift(errors, horizon)
        if horizon:
            later = look_ahead(model, belief, horizon, paths, seed)
            mean, variance = np.r_[mean, later[0]], np.r_[variance, later[1]]
        variance = variance + self.inflation * (variance + noise_variance)
        ahead = ((0, 0), (0, horizon))
        if self.direct is None:  # as in the earliest stores: the network's own weights, on the readings
            unfiltered = Direct(model.weights, model.intercept)
            second = unfiltered.forecast(np.pad(readings, ahead, constant_values=np.nan))
        else:
            second = self.direct.forecast(_filled(np.pad(cells.values, ahead, constant_values=np.nan), mean))
        return Outlook(mean, variance, rough, np.nan_to_num(second - mean), recent)

    def calibration(self, cells: Any, network: Network, known_xi: float | None) -> xr.Dataset:
        """The variables that hold the terms, and the direct forecast of the series that have any.

        `cells` is a handle.
        """
        terms, stored = np.full((len(TERMS), len(self.inflation)), np.nan), xr.Dataset()
        if (n_rows := network.has_history.sum()) >= FEWEST_ROWS:
            outlook = hold(self.outlook, cells)
            direct, held_out = fit_direct(
                hold(_readings, cells, outlook), hold(_error_spread, outlook, self.noise), network
            )
            outlook = hold(_with_second, outlook, held_out)
            terms = fit_terms(cells, outlook, self.noise, self.inflation, known_xi, n_rows)
            stored = direct.variables(~np.isnan(terms[0]))
        labels = {"calibration_term": list(TERMS)}
        return stored.assign(calibration=xr.DataArray(terms.T, labels, ("series", "calibration_term")))


def _readings(cells: Cells, outlook: Outlook) -> Array:
    return _filled(cells.values, outlook.mean)


def _error_spread(outlook: Outlook, noise: Noise) -> Array:
    return np.sqrt(np.median(outlook.variance, axis=0) + (GUMBEL_SPREAD * noise.scale) ** 2)


def _with_second(outlook: Outlook, second: Array) -> Outlook:
    return outlook._replace(discounted=np.nan_to_num(second - outlook.mean))


def _filled(values: Array, mean: Array) -> Array:
    """(series, time) values, with the filter's (time, series) forecasts in the gaps."""
    return np.where(np.isnan(values), np.nan_to_num(mean.T), values)


def inflation(model: Autoregression, cells: Cells) -> Array:
    """(n + k)/(n − k) − 1 for n rows and k degrees of freedom, as in Akaike's final prediction error."""
    n_rows = np.maximum(np.isfinite(cells.values[:, model.has_history]).sum(axis=1), 1)
    freedom = np.minimum(2 + _FREEDOM_PER_EDGE * np.diff(model.weights.indptr), n_rows / 2)
    return 2 * freedom / (n_rows - freedom)
