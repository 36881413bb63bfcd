"""The result of `SparseGEV`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from glarp_dask._errors import warn
from glarp_dask._typing import Array
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.families.gev import Peaks
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.forecasts import Future
from glarp_dask.models.gev.fit import describe_range
from glarp_dask.models.gev.model import thresholds
from glarp_dask.models.network.fit import NetworkFit
from glarp_dask.models.network.lagged import by_pair, check_history, last_rows, load_values, rows_with_history
from glarp_dask.models.network.stability import spectral_radius
from glarp_dask.models.sparse_gev.em import Network
from glarp_dask.models.sparse_gev.expectation import Cavities, Cells, Noise, Variational
from glarp_dask.models.sparse_gev.regression import squared_scores
from glarp_dask.solvers.gev_filter import Belief, filter_locations, look_ahead
from glarp_dask.solvers.gev_hidden import HiddenLocation
from glarp_dask.solvers.hidden_var import Autoregression

FILTER_MEMORY = 200  # rows after which a filter has forgotten how it began


class SparseGEVFit(NetworkFit):
    """`coef` and `intercept` are β and c of the hidden locations, in the data's units."""

    @property
    def sigma(self) -> xr.DataArray:
        """(series): the scale of the GEV around the hidden location."""
        return self._dataset["sigma"]

    @property
    def tau(self) -> xr.DataArray:
        """(series): the standard deviation of the hidden location, given its past."""
        return self._dataset["tau"]

    @property
    def xi(self) -> xr.DataArray:
        """(series): the shape. Positive is the heavy tail."""
        return self._dataset["xi"]

    @property
    def penalty(self) -> xr.DataArray:
        """(target): λ. A tuned one acts on each weight times its source's spread, and less on clear edges."""
        return self._by_target("penalty")

    def _one_step(self, data: xr.DataArray) -> Predictive:
        model = self._autoregression(rows_with_history(data, self.model.lags))
        means, variances, _ = self._filter(model, self._cells(load_values(data), data))
        return self._distribution(np.where(model.has_history[:, None], means, np.nan), variances)

    def _ahead(self, future: Future) -> Predictive:
        values, source = self._dataset["recent"].values.T, future.history
        if source is not None:
            values = last_rows(load_values(source), source, FILTER_MEMORY + self.model.lags)
        check_history(values, self.model.lags)
        model = self._autoregression(np.arange(values.shape[1]) >= self.model.lags)
        if len(future.times) > 1 and (radius := spectral_radius(model.weights, np.eye(model.lags))) > 1:
            warn(f"The model is unstable (spectral radius {radius:.3g}), so far forecasts grow without end.")
        belief = self._filter(model, self._cells(values, source))[2]
        return self._distribution(*look_ahead(model, belief, len(future.times), future.paths, future.seed))

    def _scores(self, data: Any) -> Array:
        data = self._training_data(data)
        model = self._autoregression(rows_with_history(data, self.model.lags))
        cells = self._cells(load_values(data), data)
        found = Variational(cells).settled(model, self._noise, Cavities.blank(cells.values.shape))
        network = Network(model.has_history, model.lags, None, self._usable, self._spread)
        blocks, sources = network.tasks(model, found.posterior)
        squares = np.concatenate(map_blocks(squared_scores, blocks, sources))
        return by_pair(squares, model.lags) * np.outer(self._usable, self._usable)

    def _filter(self, model: Autoregression, cells: Cells) -> tuple[Array, Array, Belief]:
        return filter_locations(model, cells.values + self._noise.mean[:, None], cells.censored, *self._noise)

    def _cells(self, values: Array, source: xr.DataArray | None) -> Cells:
        """Values are censored at their own threshold, or failing one at that of the training data."""
        threshold = thresholds(
            source if source is not None and "threshold" in source.coords else self._dataset
        )
        values = np.where(self._usable[:, None], values, np.nan)
        return standard_cells(values, threshold, self._dataset["centre"].values, self._spread)

    def _distribution(self, means: Array, variances: Array) -> Predictive:
        """From (time, series) moments of the standardised hidden values."""
        location = self._dataset["centre"].values + self._spread * (means - self._noise.mean)
        location = np.where(self._usable, location, np.nan)
        maxima = HiddenLocation(location, variances * self._spread**2, self.sigma.values, self._noise.xi)
        if "threshold" in self._dataset.coords:
            return Peaks(maxima, thresholds(self._dataset), self._spread)
        return maxima

    def _autoregression(self, has_history: Array) -> Autoregression:
        """The model of the standardised hidden values."""
        spread, lags = self._spread, self.model.lags
        weights = sparse.diags_array(1 / spread) @ self._weights @ sparse.diags_array(np.tile(spread, lags))
        origin = self._dataset["centre"].values - spread * self._noise.mean
        intercept = (self.intercept.values + self._weights @ np.tile(origin, lags) - origin) / spread
        noise = (self.tau.values / spread) ** 2
        return Autoregression(
            sparse.csr_array(weights), np.nan_to_num(intercept), np.nan_to_num(noise, nan=1), has_history
        )

    @cached_property
    def _noise(self) -> Noise:
        return Noise(np.nan_to_num(self.sigma.values / self._spread, nan=1), np.nan_to_num(self.xi.values))

    @property
    def _spread(self) -> Array:
        return self._dataset["source_scale"].values

    @property
    def _usable(self) -> Array:
        return ~np.isnan(self.sigma.values)

    def _facts(self) -> dict[str, str]:
        stored, lags = self._dataset, self.model.lags
        kind = "peaks over a threshold" if "threshold" in stored.coords else "block maxima"
        facts = {"model": f"{kind}, {lags} lag{'s' * (lags > 1)}"}
        if "objective_trace" in stored:
            facts["EM"] = f"{stored.sizes['iteration']} rounds, {self.model.e_step} E-step"
            tuned = stored.attrs.get("tuned_score")
            facts["penalty"] = f"{tuned:.3g} standard errors (by cv)" if tuned else f"{self.model.penalty:g}"
        spreads = {name: describe_range(stored[name].values) for name in ("sigma", "tau", "xi")}
        return facts | super()._facts() | spreads


def standard_cells(values: Array, threshold: Array, centre: Array, spread: Array) -> Cells:
    floor = threshold[:, None]
    return Cells((np.maximum(values, floor) - centre[:, None]) / spread[:, None], values <= floor)
