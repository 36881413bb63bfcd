"""ARIMA series with known weights: white noise and random walks among them."""

from typing import Self

import numpy as np
import xarray as xr
from pydantic import Field, FiniteFloat, model_validator

from glarp_dask._core.errors import InputError
from glarp_dask.data.prepare.calendar import Calendar
from glarp_dask.data.series import as_series
from glarp_dask.models.arima.dataset import arima_dataset, process_of
from glarp_dask.models.arima.fit import ARIMAFit
from glarp_dask.models.arima.model import ARIMA
from glarp_dask.models.arima.options import Order, SeasonalOrder
from glarp_dask.models.core.simulation import Simulation, Simulator
from glarp_dask.solvers.arma.filters import predictions
from glarp_dask.solvers.arma.polynomials import continued, is_stationary


class ARIMASimulator(Simulator):
    """Independent ARIMA series. The order 0,0,0 is white noise, and 0,1,0 is a random walk."""

    order: Order | None = Field(
        default=None, description="p,d,q. Default: to suit 'ar' and 'ma', else 1,0,1."
    )
    seasonal_order: SeasonalOrder = Field(default=(0, 0, 0, 0), description="P,D,Q,s; its weights are drawn.")
    ar: tuple[FiniteFloat, ...] = Field(default=(), description="AR weights. Default: drawn for each series.")
    ma: tuple[FiniteFloat, ...] = Field(default=(), description="MA weights. Default: drawn for each series.")
    mean: FiniteFloat = Field(default=0.0, description="The mean, or the level that differences start from.")
    slope: FiniteFloat = Field(default=0.0, description="The rise of a linear trend in one step.")
    variance: FiniteFloat = Field(default=1.0, gt=0, description="The variance of the innovations.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, weights, count in (("ar", self.ar, self._order[0]), ("ma", self.ma, self._order[2])):
            if weights and len(weights) != count:
                raise InputError(f"'{name}' has {len(weights)} weights, but 'order' asks for {count}.")
        if not is_stationary(np.array(self.ar)):
            raise InputError("The weights 'ar' are not stationary. Ask for a unit root as d in 'order'.")
        return self

    @property
    def _order(self) -> tuple[int, int, int]:
        return self.order or ((len(self.ar), 0, len(self.ma)) if self.ar or self.ma else (1, 0, 1))

    def _draw(self) -> Simulation:
        model = ARIMA(
            order=self._order, seasonal_order=self.seasonal_order, trend="linear" if self.slope else "mean"
        )
        rng, orders, shape = np.random.default_rng(self.seed), model._widest, (self.n_series, self.n_steps)
        weights = orders.from_partials(rng.uniform(-0.8, 0.8, (self.n_series, orders.size)))
        for part, given in zip(orders.split(weights), (self.ar, self.ma), strict=False):
            part[:] = given or part
        draws = np.c_[weights, np.tile([self.mean, self.slope, self.variance], (self.n_series, 1))][:, None]
        process = process_of(model, draws, np.full(self.n_series, self._order[1]))

        ticks, noise = np.arange(self.n_steps), rng.standard_normal(shape)
        ar, ma, no_differences = (
            process.ar[:, 0].copy(),
            process.ma[:, 0].copy(),
            np.zeros((self.n_series, 0)),
        )
        means, variances = predictions(noise[:, None], ticks == 0, ar, ma, no_differences, 0)
        memory = process.delta.shape[1]
        path = np.r_[np.zeros((memory, self.n_series)), (means[:, 0] + np.sqrt(variances) * noise).T]
        for step in range(self.n_steps if memory else 0):
            path[memory + step] += continued(path[step : memory + step], process.delta, 1)[0]
        values = np.sqrt(self.variance) * path[memory:] + self.mean + self.slope * ticks[:, None]

        data = as_series(xr.DataArray(values, dims=("time", "series")))
        unknown = np.full(self.n_series, np.nan)
        found = {
            "draws": draws,
            "standard_error": np.zeros((self.n_series, orders.size + 2)),
            "order": np.tile(self._order, (self.n_series, 1)),
            "status": np.full(self.n_series, "given", object),
            "log_likelihood": unknown,
            "aic": unknown,
        } | process.ending(values, ticks == 0, ticks)._asdict()
        calendar = Calendar.of(data)._replace(last_tick=self.n_steps - 1)
        return Simulation(data, ARIMAFit._of(model, arima_dataset(model, found, calendar), data))
