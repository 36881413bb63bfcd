"""The result of `ARIMA`."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import Calendar
from glarp_dask.engine.blocks import SeriesBlock, series_blocks, series_slices
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.arima.dataset import process_of, stored_draws
from glarp_dask.models.arima.options import ARIMAOptions
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import Future, normal
from glarp_dask.models.core.records import join_blocks
from glarp_dask.solvers.arma.process import Ending, Process


class ARIMAFit(Fit[ARIMAOptions]):
    """Weights beyond a series' own order are zero. For the method 'bayes', estimates are posterior means.

    Predictions and residuals are missing at the start of a segment and until the differences can be taken.
    Bands are Gaussian, and only those of `bayes` include the uncertainty of the parameters.

    `status` is `converged`, `iteration cap`, `no unique fit`, `not stationary`, `not mixed`, `constant`,
    `too few values` or `missing`.
    """

    @property
    def ar(self) -> xr.DataArray:
        """(series, lag)."""
        return self._weights("ar")

    @property
    def ma(self) -> xr.DataArray:
        """(series, lag), with a plus sign as in R."""
        return self._weights("ma")

    @property
    def seasonal_ar(self) -> xr.DataArray:
        """(series, lag), with lags counted in seasons."""
        return self._weights("seasonal_ar")

    @property
    def seasonal_ma(self) -> xr.DataArray:
        """(series, lag), with lags counted in seasons."""
        return self._weights("seasonal_ma")

    @property
    def mean(self) -> xr.DataArray:
        """(series): what R calls the intercept. At the first row if there is a slope; 0 after differences."""
        return self._dataset["mean"]

    @property
    def intercept(self) -> xr.DataArray:
        """(series): the constant of the equation, mean · (1 − Σ ar)(1 − Σ seasonal_ar)."""
        return (self.mean * (1 - self.ar.sum("lag")) * (1 - self.seasonal_ar.sum("lag"))).rename("intercept")

    @property
    def slope(self) -> xr.DataArray:
        """(series): the rise of a linear trend in one step."""
        return self._dataset["slope"]

    @property
    def variance(self) -> xr.DataArray:
        """(series): of the innovations e_t."""
        return self._dataset["variance"]

    @property
    def standard_error(self) -> xr.DataArray:
        """(series, term), for terms such as "ar1" and "mean". For 'bayes', the posterior's spread."""
        return self._dataset["standard_error"]

    @property
    def order(self) -> xr.DataArray:
        """(series, order_part): p, d and q."""
        return self._dataset["order"]

    @property
    def log_likelihood(self) -> xr.DataArray:
        """(series): at its maximum."""
        return self._dataset["log_likelihood"]

    @property
    def aic(self) -> xr.DataArray:
        """(series)."""
        return self._dataset["aic"]

    @property
    def posterior(self) -> xr.Dataset:
        """For 'bayes': `draws(series, draw, parameter)`, and the worst `r_hat` and `effective_draws`."""
        if "draws" not in self._dataset:
            raise InputError("This fit has no posterior. Fit with method='bayes'.")
        return self._dataset[["draws", "r_hat", "effective_draws"]].drop_attrs()

    def residuals(self, data: Any = None) -> xr.DataArray:
        """(time, series): the one-step errors on `data` or the training data, after any preparation.

        They are missing at the start of a segment, and until the differences can be taken.
        """
        values = self._training_data(data)
        return values.copy(data=values.values - self._one_step(values).mean()).rename("residual")

    def _weights(self, name: str) -> xr.DataArray:
        if name in self._dataset:
            return self._dataset[name].rename({f"{name}_lag": "lag"})
        return self.mean.expand_dims(lag=np.arange(0), axis=1).rename(name)

    @cached_property
    def _process(self) -> Process:
        return process_of(self.model, stored_draws(self._dataset), self.order.values[:, 1])

    @property
    def _calendar(self) -> Calendar:
        return Calendar(**self._dataset.attrs["calendar"])

    def _one_step(self, data: xr.DataArray) -> Predictive:
        means, variances = zip(*self._over_blocks(Process.one_step, data)[0], strict=True)
        return normal(np.hstack(means), np.hstack(variances))

    def _ahead(self, future: Future) -> Predictive:
        mean, variance = self._process.ahead(*self._start_of(future))
        if (lost := np.isnan(mean).any(axis=0) & self.variance.notnull().values).any():
            warn(
                f"{name_some(self.status['series'].values[lost])} have too few recent values to undo their "
                "differences, so forecasts of them are missing."
            )
        return normal(mean, variance)

    def _paths_ahead(self, future: Future) -> Simulated:
        future.require_room_for_paths(len(self.mean))
        # Mirrored pairs of paths make the mean of a linear forecast exact.
        shape = ((future.paths + 1) // 2, len(future.times), len(self.mean))
        half = np.random.default_rng(future.seed).standard_normal(shape)
        noise = np.concatenate([half, -half])
        means, spreads = self._process.along_paths(*self._start_of(future), noise)
        return Simulated(normal(means, spreads**2), means + spreads * noise)

    def _start_of(self, future: Future) -> tuple[Ending, Array]:
        """The state at the end of the past, and the positions of the future steps on the calendar."""
        calendar = self._calendar
        ending = Ending(self._dataset["upcoming"].values, self._dataset["gaps"].values)
        if future.history is not None:
            endings, calendar = self._over_blocks(Process.ending, future.history)
            ending = join_blocks(endings)
        return ending, calendar.following(len(future.times)).tick

    def _over_blocks(self, method: Any, data: xr.DataArray) -> tuple[list[Any], Calendar]:
        """A method of `Process` on each block of `data`, and the calendar at their end."""
        rows = self._calendar.rows(data, timed=self.model.trend == "linear")
        processes = [self._process.of_series(columns) for columns in series_slices(data.shape)]
        tasks = list(zip(series_blocks(data.data), processes, strict=True))
        results = map_blocks(_on_block, tasks, method, rows.age == 0, rows.tick)
        return results, self._calendar._replace(last_tick=int(rows.tick[-1]))

    def _facts(self) -> dict[str, str]:
        *seasonal, period = self.model.seasonal_order
        season = "({},{},{})[{}]".format(*seasonal, period) if any(seasonal) else ""
        orders = Counter(map(tuple, self.order.values[self.variance.notnull().values].tolist())).most_common()
        names = [
            "({},{},{})".format(*order) + (f" × {count:,}" if len(orders) > 1 else "")
            for order, count in orders
        ]
        facts = {"model": f"{', '.join(names[:4])}{', ...' * (len(names) > 4)}{season}, {self.model.method}"}
        if self.model.order == "auto":
            facts["model"] += f", chosen by {self.model.criterion}"
        point = pd.DataFrame(stored_draws(self._dataset).mean(axis=1))
        point.columns = pd.Index([*self.standard_error["term"].values, "variance"])
        typical = point.dropna().median()
        if shown := [f"{name} {value:.4g}" for name, value in typical.dropna().items() if value]:
            facts["estimates" if len(point) == 1 else "median estimates"] = ", ".join(shown)
        if len(point) == 1:
            facts["log-likelihood"] = f"{self.log_likelihood.item():.2f} (AIC {self.aic.item():.2f})"
        if "r_hat" in self._dataset:
            worst, fewest = self._dataset["r_hat"].max().item(), self._dataset["effective_draws"].min().item()
            facts["mixing"] = f"R-hat at most {worst:.3f}, at least {fewest:,.0f} effective draws"
        return super()._facts() | facts


def _on_block(task: tuple[SeriesBlock, Process], method: Any, first: Array, ticks: Array) -> Any:
    block, process = task
    return method(process, block.load(float), first, ticks)
