"""The result of `SparseGEV`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import hold, map_blocks
from glarp_dask.families.gev import Peaks, from_gumbel
from glarp_dask.families.predictive import Predictive
from glarp_dask.models.core.fit import counted
from glarp_dask.models.core.forecasts import Future
from glarp_dask.models.core.lags import rows_with_history, values_before
from glarp_dask.models.core.network.neighbours import LocalNetworkFit
from glarp_dask.models.core.network.stability import spectral_radius, warn_if_unstable
from glarp_dask.models.core.screening import load_values
from glarp_dask.models.core.what_if import READ_AS_EVIDENCE
from glarp_dask.models.extremes.gev.fit import describe_range
from glarp_dask.models.extremes.gev.model import thresholds
from glarp_dask.models.extremes.sparse_gev.calibration import TERMS, Outlook, calibrated
from glarp_dask.models.extremes.sparse_gev.direct import Direct
from glarp_dask.models.extremes.sparse_gev.em import Network
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Noise, Variational
from glarp_dask.models.extremes.sparse_gev.forecaster import Forecaster
from glarp_dask.models.extremes.sparse_gev.regression import log_odds
from glarp_dask.solvers.gev.hidden_location import HiddenLocation
from glarp_dask.solvers.statespace.hidden_var import Autoregression

_MOST_NOISE = 0.9
FILTER_MEMORY = 200  # rows after which a filter has forgotten how it began


class SparseGEVFit(LocalNetworkFit):
    """`coef` and `intercept` are β and c of the hidden locations, in the data's units.

    `scores()` is −log P(no edge), in nats.
    """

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
        forecaster = self._forecaster(rows_with_history(data, self.model.lags))
        return self._distribution(forecaster.outlook(self._cells(load_values(data), data)))

    @property
    def _assumptions(self) -> str:
        return super()._assumptions + READ_AS_EVIDENCE

    def _ahead(self, future: Future) -> Predictive:
        horizon, lags = len(future.times), self.model.lags
        future.check_cost(self.status.size, seconds_a_cell=1e-8)
        values = values_before(self._dataset, future.history, lags, FILTER_MEMORY)
        if horizon > 1:
            warn_if_unstable(spectral_radius(self._weights, np.eye(lags)))
        forecaster = self._forecaster(np.arange(values.shape[1]) >= lags)
        outlook = forecaster.outlook(self._cells(values, future.history), horizon, future.paths, future.seed)
        return self._distribution(Outlook(*(part[-horizon:] for part in outlook)))

    def _scores(self, data: Any) -> Array:
        data = self._training_data(data)
        model = self._forecaster(rows_with_history(data, self.model.lags)).model
        cells = self._cells(load_values(data), data)
        found = Variational.of(cells).settled(model, self._noise)
        network = Network(model.has_history, model.lags, None, self._usable, self._spread)
        odds = np.concatenate(map_blocks(log_odds, network.blocks, hold(network.moments, model, found)))
        by_pair = np.logaddexp.reduce(odds.reshape(len(odds), model.lags, -1), axis=1)
        return (np.logaddexp(0, by_pair) * np.outer(self._usable, self._usable))[self._targets]

    @property
    def _scores_in_nats(self) -> bool:
        return True

    def _noise_share(self, data: xr.DataArray) -> Array | None:
        """The GEV noise's share of each variance. It is found from quantiles, since tails are heavy."""
        if "threshold" in self._dataset.coords:
            return None
        levels = np.array([0.1, 0.9])
        low, high = self.sigma.values * from_gumbel(
            -np.log(-np.log(levels))[:, None], np.nan_to_num(self.xi.values)
        )
        seen = pd.DataFrame(data.values).quantile(levels).diff().to_numpy()[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.minimum(np.nan_to_num((high - low) / seen, posinf=0) ** 2, _MOST_NOISE)

    def _cells(self, values: Array, source: xr.DataArray | None) -> Cells:
        """Values are censored at their own threshold, or failing one at that of the training data."""
        threshold = thresholds(
            source if source is not None and "threshold" in source.coords else self._dataset
        )
        values = np.where(self._usable[:, None], values, np.nan)
        return standard_cells(values, threshold, self._dataset["centre"].values, self._spread)

    def _distribution(self, outlook: Outlook) -> Predictive:
        mean, variance, noise, spread = outlook.mean, outlook.variance, self._noise, self._spread
        if "calibration" in self._dataset:
            terms = self._dataset["calibration"].reindex(calibration_term=list(TERMS), fill_value=0)
            mean, variance, noise = calibrated(terms.values.T, outlook, noise)
        location = np.where(
            self._usable, self._dataset["centre"].values + spread * (mean - noise.mean), np.nan
        )
        parts = location, variance * spread**2, noise.scale * spread, noise.xi
        maxima = HiddenLocation(*(part[..., self._targets] for part in parts))
        if "threshold" in self._dataset.coords:
            return Peaks(maxima, thresholds(self._dataset)[self._targets], spread[self._targets])
        return maxima

    def _forecaster(self, has_history: Array) -> Forecaster:
        """The model of the standardised hidden values."""
        spread, lags = self._spread, self.model.lags
        weights = sparse.diags_array(1 / spread) @ self._weights @ sparse.diags_array(np.tile(spread, lags))
        origin = self._dataset["centre"].values - spread * self._noise.mean
        intercept = (
            self._dataset["intercept"].values + self._weights @ np.tile(origin, lags) - origin
        ) / spread
        loadings = self._dataset["shock_loadings"].values / spread[:, None]
        noise = np.nan_to_num((self.tau.values / spread) ** 2 - (loadings**2).sum(axis=1), nan=1)
        model = Autoregression(
            sparse.csr_array(weights), np.nan_to_num(intercept), noise, loadings, has_history
        )
        return Forecaster(
            model, self._noise, self._dataset["inflation"].values, Direct.stored_in(self._dataset, lags)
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
        facts = {"model": f"{kind}, {counted(lags, 'lag')}"}
        if "objective_trace" in stored:
            facts["EM"] = f"{stored.sizes['iteration']} rounds, {self.model.e_step} E-step"
            tuned = stored.attrs.get("tuned_score")
            facts["penalty"] = f"{tuned:.3g} standard errors (by cv)" if tuned else f"{self.model.penalty:g}"
        spreads = {name: describe_range(stored[name].values) for name in ("sigma", "tau", "xi")}
        if count := stored.sizes["shock"]:
            spreads["shared shocks"] = str(count)
        if "calibration" in stored and (count := int(stored["calibration"][:, 0].count())):
            spreads["forecasts"] = f"calibrated to the training errors for {count:,} series"
        return facts | super()._facts() | spreads


def standard_cells(values: Array, threshold: Array, centre: Array, spread: Array) -> Cells:
    floor = threshold[:, None]
    return Cells((np.maximum(values, floor) - centre[:, None]) / spread[:, None], values <= floor)
