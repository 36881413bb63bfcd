"""`SparseGEV`."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator
from scipy import sparse

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.options import Seed
from glarp_dask._core.types import Array
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.rounds import iterate
from glarp_dask.engine.tasks import fetch, hold, require_task_memory
from glarp_dask.models.core.lags import last_rows
from glarp_dask.models.core.model import AUTO, Positive, Strength
from glarp_dask.models.core.network.fit import network_dataset
from glarp_dask.models.core.network.neighbours import LocalNetwork
from glarp_dask.models.core.records import pack
from glarp_dask.models.core.screening import final_status
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.extremes.gev.model import thresholds
from glarp_dask.models.extremes.lagged_regression import screen_series
from glarp_dask.models.extremes.sparse_gev import shocks
from glarp_dask.models.extremes.sparse_gev.em import EM, Network, without_handles
from glarp_dask.models.extremes.sparse_gev.expectation import Cells, Particle, Variational
from glarp_dask.models.extremes.sparse_gev.fit import FILTER_MEMORY, SparseGEVFit, standard_cells
from glarp_dask.models.extremes.sparse_gev.forecaster import Forecaster, inflation
from glarp_dask.models.extremes.sparse_gev.regression import GRID

Shape = Annotated[float, Field(ge=-0.5, le=0.7)]

_MOST_FOR_PARTICLES = 20
_UNSETTLED = {
    "iteration cap": "EM had not settled by its last round. Raise `max_iter`, or the penalty.",
    "objective rose": "EM was stopped when its objective began to rise, a sign that the model does not "
    "suit the data. Fix `xi`, or for values that vary in proportion to their level try prepare='log'.",
}


class SparseGEV(LocalNetwork[SparseGEVFit]):
    """A sparse network of extremes: each value is GEV around a hidden location, and the locations interact.

    x_ti ~ GEV(μ_ti, σ_i, ξ_i) and μ_t = c + Σ_l β_l μ_{t−l} + N(0, τ²), fitted by EM. Each M-step minimises
    (1/2n) Σ_t E(μ_ti − c_i − β_i′μ_past)² + λ ‖β_i‖₁. Missing readings are bridged, and data read with
    `threshold` count as peaks over it.

    The model is that of Liu, Bahadori and Li (ICML 2012).

    - `penalty="auto"` tunes an adaptive lasso on folds in time order.
    - A fitted `sigma`, `tau` and `xi` differ by series, with σ/τ and ξ drawn towards their common values,
      which have weak priors. A fitted ξ stays within −0.45 to 0.6.
    - With `targets`, the other series follow their own past.
    - `shared_shocks` are factors that correlate the locations' noise between series. Without them, weather
      that reaches all stations on one day becomes false edges. 0 is the paper's model.
    - `calibrate` never changes the network.
    - `e_step="particle"` goes on from the variational fit with the paper's particle filter and backward
      sampling, for up to 20 series.

    - **The variational E-step** is a Gaussian posterior found by expectation propagation. Above 64 series ×
      (lags + 1), belief propagation gives the variances, and the cost follows the number of edges.
    - **Calibration.** A forecast's spread may follow its level and the size of recent errors. Its mean may
      follow the level, the recent errors and a lasso on the readings themselves, since the filter takes part
      of each flood for passing noise. These terms and the shape minimise the quantile loss at nine levels
      from 0.02 to 0.98: real errors are not exactly GEV, and their likelihood would serve calm steps at the
      cost of the upper tail. By a BIC on that loss, each series with at least 100 values takes its own terms,
      those that all series share, or none. Calibrated forecasts do not follow from `coef`, `sigma`, `tau` and
      `xi` alone.
    - **Peaks.** A step records only the largest point of the process above the threshold u, so its likelihood
      is exp(−Λ(x)) λ(x) for a peak and exp(−Λ(u)) for none. Forecasts are of max(x, u).
    - **Stopping.** EM has converged when the parameters stand still or the objective stops falling. Otherwise
      `status` is `iteration cap` or `objective rose`.
    - **Limits.** The values stay on the workers, and one worker smooths them, at about 200 bytes a cell. The
      coordinator holds the parameters, and 24 bytes a cell while it writes a checkpoint. If a worker dies,
      the E-steps so far may be redone. The data say little of how the variance divides between σ and τ: in
      short records σ comes out low, the more so under a large penalty.
    """

    _result = SparseGEVFit

    penalty: Literal["auto", "cv"] | Strength = Field(
        default="auto", description="The lasso's λ, or cross-validation in time order (auto or cv)."
    )
    xi: Shape | None = Field(
        default=None, description="A known shape: 0 is Gumbel, and positive the heavy tail. Default: fitted."
    )
    sigma: Positive | None = Field(default=None, description="A known GEV scale. Default: fitted.")
    tau: Positive | None = Field(
        default=None, description="A known standard deviation of the locations' noise. Default: fitted."
    )
    shared_shocks: Annotated[int | None, AUTO] = Field(
        default=None,
        ge=0,
        le=shocks.MOST,
        description="Shocks that series share within a step. Default (auto): as the data show; 0 with `tau`.",
    )
    calibrate: bool = Field(
        default=True,
        description="Refit the forecasts to the quantiles of the training errors, where that helps.",
    )
    e_step: Literal["variational", "particle"] = Field(
        default="variational", description="How the locations are inferred. Particles suit up to 20 series."
    )
    particles: int = Field(default=1000, ge=50, description="Number of particles of that E-step.")
    max_iter: int = Field(default=200, ge=1, description="Cap on the rounds of EM.")
    tol: Positive = Field(default=2e-3, description="EM stops when standardised parameters move less.")
    seed: Seed = 0

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.tau is not None and self.shared_shocks:
            raise ValueError("A known `tau` means independent noise. Leave out either it or `shared_shocks`.")
        return self

    def _settled(self, data: xr.DataArray) -> Self:
        super()._settled(data)
        # Gumbel logarithms are GEV values already. With a heavier tail those would have no mean.
        logged = any(step.startswith("log") or step.endswith("multiplicative") for step in self.prepare)
        return self._replace(xi=0.0) if logged and self.xi is None else self

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        return self._estimate(data, earlier)

    def _estimate(self, data: xr.DataArray, earlier: Earlier | None = None) -> xr.Dataset:
        self._check_size(data)
        _, has_history, unfitted = screened = screen_series(data, self.lags)
        values, threshold = screened.values(), thresholds(data)
        centre, spread = fetch(hold(_units, values, threshold, screened.usable))
        cells = hold(standard_cells, values, threshold, centre, spread)
        # A source acts through its hidden location, which is inferred from its own past.
        allowed = self._allowed(data, own_past_of_others=True)
        network = Network(has_history, self.lags, allowed, screened.usable, spread)
        state = self._run(network, cells, earlier)
        if state["status"] != "converged":
            warn(_UNSETTLED[state["status"]])

        model, noise = network.parameters(state)
        forecaster = Forecaster(model, noise, fetch(hold(inflation, model, cells)))
        recent, n_exact = fetch(hold(_kept, values, cells, last_rows(data, FILTER_MEMORY + self.lags)))
        weights = (
            sparse.diags_array(spread) @ model.weights @ sparse.diags_array(1 / np.tile(spread, self.lags))
        )
        origin = centre - spread * noise.mean
        fitted = np.where(screened.usable, 1, np.nan)
        dataset = sparse_gev_dataset(
            weights,
            fitted * (spread * model.intercept + origin - weights @ np.tile(origin, self.lags)),
            final_status(unfitted, state["status"]),
            sigma=fitted * spread * noise.scale,
            tau=fitted * spread * np.sqrt(model.total_noise),
            inflation=forecaster.inflation,
            xi=fitted * noise.xi,
            penalty=fitted * spread * state["penalty"],
            centre=centre,
            spread=spread,
            recent=recent,
        )
        dataset["target_position"] = ("target", self._target_positions(data))
        dataset["shock_loadings"] = (("series", "shock"), spread[:, None] * model.loadings)
        if self.calibrate:
            dataset.update(forecaster.calibration(cells, network, self.xi))
        in_own_units = n_exact @ np.log(spread) / has_history.sum()
        dataset["objective_trace"] = ("iteration", state["trace"] + in_own_units)
        if isinstance(self.penalty, str):
            dataset.attrs["tuned_score"] = float(state["score"])
        if "tuning_loss" in state:
            dataset["tuning_loss"] = xr.DataArray(state["tuning_loss"], {"tuning_penalty": GRID})
        return dataset

    def _run(self, network: Network, cells: Any, earlier: Earlier | None) -> State:
        sigma, tau, xi = np.array([self.sigma, self.tau, self.xi], dtype=float)
        known = np.c_[np.log([sigma, tau] / network.spread[:, None]), np.full(len(network.spread), xi)]
        penalty = None if isinstance(self.penalty, str) else self.penalty
        shared = self.shared_shocks if self.tau is None else 0
        kept = _kept_state(earlier, network, known) if earlier else {}
        if earlier and shared is None:
            shared = earlier.stored.sizes.get("shock", 0)
        em = EM(network, known, penalty, shared, self.tol, tunes=penalty is None and "score" not in kept)
        step = partial(em.step, expect=Variational(cells, (len(known), len(network.has_history))))
        state = iterate("EM", lambda: em.start() | kept, step, self.max_iter, saved=without_handles)
        if self.e_step == "variational":
            return state
        # Particles go on from there, until the changes are within their Monte Carlo error.
        floor = 10 / np.sqrt(self.particles * network.has_history.sum())
        em = replace(em, tol=max(self.tol, floor), tunes=False)
        step = partial(em.step, expect=Particle(cells, self.particles, self.seed))
        begun = {name: value for name, value in state.items() if name not in ("status", "iteration")}
        return iterate("EM with particles", lambda: begun, step, self.max_iter, saved=without_handles)

    def _check_size(self, data: xr.DataArray) -> None:
        n_series = data.sizes["series"]
        if self.e_step == "particle":
            if n_series > _MOST_FOR_PARTICLES:
                raise InputError(
                    f"A particle filter collapses beyond {_MOST_FOR_PARTICLES} series, and the data have "
                    f"{n_series:,}. Use the variational `e_step`."
                )
            size = 8 * self.particles * ((self.lags + 3) * data.size + self.particles)
            require_task_memory(size, "The particles", "Use fewer `particles`, or the variational `e_step`.")
        if self.max_distance is None and self.allowed_edges is None:
            size = 48 * (n_series * self.lags) ** 2
            require_task_memory(size, "Allowing an edge between any two series", "Give `max_distance`.")


def sparse_gev_dataset(
    weights: Any, intercept: Array, status: Any, *, spread: Array, recent: Array, **by_series: Array
) -> xr.Dataset:
    """The variables that a `SparseGEVFit` stands on. `recent` is (series, time)."""
    by_series |= {"source_scale": spread, "target_scale": spread}
    variables = {name: ("series", values) for name, values in by_series.items()}
    return network_dataset(weights, intercept, status).assign(
        {**variables, "recent": (("recent_time", "series"), recent.T)}
    )


def _kept_state(earlier: Earlier, network: Network, known: Array) -> State:
    """EM's tuned score and, if the same series can be fitted, its start: the earlier fit, standardised."""
    stored = earlier.stored
    state: State = {"score": stored.attrs["tuned_score"]} if "tuned_score" in stored.attrs else {}
    if not (earlier.same_series and np.array_equal(np.isfinite(stored["sigma"]), network.usable)):
        return state
    units = stored["source_scale"].values
    weights = (
        sparse.diags_array(1 / units)
        @ earlier.fit._weights
        @ sparse.diags_array(np.tile(units, network.lags))
    )
    loadings = stored["shock_loadings"].values if "shock_loadings" in stored else np.zeros((len(units), 0))
    own = np.sqrt(np.maximum(stored["tau"].values ** 2 - (loadings**2).sum(axis=1), 1e-12 * units**2))
    spreads = np.c_[np.log(stored["sigma"].values / units), np.log(own / units), stored["xi"].values]
    state["spreads"] = np.where(np.isnan(known), np.nan_to_num(spreads), known)
    return state | pack("weights", sparse.csr_array(weights)) | {"loadings": loadings / units[:, None]}


def _kept(values: Array, cells: Cells, recent: slice) -> tuple[Array, Array]:
    """The recent values, and how many values of each series are known exactly."""
    return values[:, recent].copy(), (np.isfinite(values) & ~cells.censored).sum(axis=1)


def _units(values: Array, threshold: Array, usable: Array) -> tuple[Array, Array]:
    """Each series' mean and standard deviation. For peaks, those of the Gumbel with their rate and excess."""
    centre, spread = np.zeros(len(values)), np.ones(len(values))
    maxima, peaks = usable & np.isinf(threshold), usable & np.isfinite(threshold)
    centre[maxima], spread[maxima] = np.nanmean(values[maxima], axis=1), np.nanstd(values[maxima], axis=1)
    excess = values[peaks] - threshold[peaks, None]
    count = np.maximum((excess > 0).sum(axis=1), 1)
    scale = np.nansum(np.maximum(excess, 0), axis=1) / count
    centre[peaks] = threshold[peaks] + scale * (
        np.euler_gamma + np.log(count / np.isfinite(excess).sum(axis=1))
    )
    spread[peaks] = np.where(scale > 0, scale * np.pi / np.sqrt(6), 1)
    return centre, spread
