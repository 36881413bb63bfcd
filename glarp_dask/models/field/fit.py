"""The result of `FieldModel`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.limits import require_memory
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.engine.blocks import series_blocks
from glarp_dask.families.predictive import Predictive, Simulated
from glarp_dask.models.core.fit import Fit, counted
from glarp_dask.models.core.forecasts import ForecastOptions, Future, label_forecast, normal
from glarp_dask.models.core.lags import earlier_rows
from glarp_dask.models.core.screening import UNFITTED
from glarp_dask.models.core.what_if import READ_AS_EVIDENCE
from glarp_dask.models.field.modes import Modes, evidence_in, filtered_states
from glarp_dask.solvers.statespace.field_sampler import Evidence, Parameters
from glarp_dask.solvers.stats.chain_mixing import mixing

_DRAWS_IN_FORECASTS = 250
_MATRIX = ("chain", "draw", "to_mode", "from_mode")

States = tuple[Array, Array]
"""Means (time, mode) and covariances (time, mode, mode)."""


def field_dataset(
    modes: Modes, draws: dict[str, Array], evidence: Evidence, data: xr.DataArray, lead: int
) -> xr.Dataset:
    """`draws` holds each parameter as (chain, draw, ...)."""
    size = modes.patterns.shape[1]
    centre = Parameters(*(draws[name].mean(axis=(0, 1)) for name in Parameters._fields))
    means, covariances = _last(filtered_states(evidence, earlier_rows(data, lead), centre), data, lead)
    pairs = [(row, column) for row in range(1, size + 1) for column in range(1, size + 1)]
    names = [f"{name}[{row},{column}]" for name in Parameters._fields[:2] for row, column in pairs]
    flat = np.concatenate([each.reshape(*each.shape[:2], -1) for each in draws.values()], axis=2)
    r_hat, effective = mixing(flat) if flat.shape[1] > 1 else np.full((2, flat.shape[2]), np.nan)
    return xr.Dataset(
        {
            "mean": ("series", modes.mean),
            "patterns": (("series", "mode"), modes.patterns),
            "explained": ("mode", (modes.patterns**2).sum(axis=0) * len(data) / evidence.squares),
            **{name: (_MATRIX[: values.ndim], values) for name, values in draws.items()},
            "r_hat": ("parameter", r_hat),
            "effective_draws": ("parameter", effective),
            "last_mean": (("last_step", "mode"), means),
            "last_covariance": (("last_step", *_MATRIX[2:]), covariances),
        },
        {"parameter": [*names, "noise_variance"]}
        | dict.fromkeys(("mode", *_MATRIX[2:]), np.arange(1, size + 1)),
    )


class FieldFit(Fit):
    """Forecasts are Gaussian, with the mean and variance that the posterior gives them.

    `status` is `converged` if every R-hat is at most 1.05, and else `not mixed`; idle cells are `constant` or
    `missing`.
    """

    @property
    def patterns(self) -> xr.DataArray:
        """(series, mode): the EOFs, as the anomaly that one standard deviation of each mode makes."""
        return self._dataset["patterns"]

    @property
    def explained(self) -> xr.DataArray:
        """(mode): its share of the variance of the training data."""
        return self._dataset["explained"]

    @property
    def posterior(self) -> xr.Dataset:
        """By chain and draw: `transition` M, `innovation_covariance` Σ and `noise_variance` σ²."""
        return self._dataset[list(Parameters._fields)].drop_attrs()

    def diagnostics(self) -> pd.DataFrame:
        """`parameter, r_hat, effective_draws`, the worst first.

        `r_hat` is the split R-hat of the chains.
        """
        table = (
            self._dataset[["r_hat", "effective_draws"]].reset_coords(drop=True).to_dataframe().reset_index()
        )
        return table.sort_values("r_hat", ascending=False, ignore_index=True)

    def predict_average(self, data: Any, region: Any, quantiles: Sequence[float] = ()) -> xr.Dataset:
        """As `predict`, for the average over a region, whose band is narrower than the average band.

        `region` has a boolean or a weight for each series. The result also holds the `observed` average.
        """
        if any(
            not step.startswith(("fill", "trend", "seasonal")) or "mult" in step
            for step in self.model.prepare
        ):
            raise InputError(
                "Averages can only undo the steps fill, trend and seasonal, in their additive form."
            )
        weights, modes, series = self._weights_of(region), self._modes, self._conform(data)
        inside, prepared = weights > 0, self._prepared(series)
        means, covariances = self._predicted_states(prepared)
        pattern, level = weights @ modes.patterns, np.tile(modes.mean[inside], (len(means), 1))
        if preparation := self._preparation:
            own = preparation.of_series(np.flatnonzero(inside))
            level = own.undo(normal(level, 0 * level), series[:, inside]).mean()
        variance = covariances @ pattern @ pattern + weights**2 @ self._cell_noise
        average = normal((level @ weights[inside] + means @ pattern)[:, None], variance[:, None])
        wanted = ForecastOptions(horizon=1, quantiles=quantiles)
        result = label_forecast(average, series["time"].coords, {"series": [0]}, wanted).squeeze(
            "series", drop=True
        )
        return result.assign(observed=("time", series[:, inside].values @ weights[inside]))

    def _weights_of(self, region: Any) -> Array:
        labels = self._dataset.indexes["series"]
        if isinstance(region, xr.DataArray) and region.dims == ("series",) and "series" in region.coords:
            region = region.to_series()
        given = np.asarray(region.reindex(labels, fill_value=0) if isinstance(region, pd.Series) else region)
        if given.shape != labels.shape or given.dtype.kind not in "biuf" or not (given >= 0).all():
            raise InputError(
                f"`region` should have a boolean, or a weight from 0 up, for each of {len(labels):,} series."
            )
        weights = given * ~np.isnan(self._modes.mean)
        if not weights.any():
            raise InputError(f"`region` holds no series with data. The series are {name_some(labels)}.")
        return weights / weights.sum()

    @property
    def _modes(self) -> Modes:
        patterns = self.patterns.values
        return Modes(self._dataset["mean"].values, patterns, ~np.isin(self.status.values, list(UNFITTED)))

    @property
    def _cell_noise(self) -> Array:
        return self._dataset["noise_variance"].values.mean() * self._modes.varying

    @property
    def _draws(self) -> Parameters:
        """Evenly spread over the chains, each parameter as (draw, ...)."""
        pooled = [np.concatenate(self._dataset[name].values) for name in Parameters._fields]
        return Parameters(*(each[:: max(1, len(each) // _DRAWS_IN_FORECASTS)] for each in pooled))

    def _filtered(self, data: xr.DataArray, earlier: Array) -> States:
        centre = Parameters(*(self._dataset[name].values.mean(axis=(0, 1)) for name in Parameters._fields))
        return filtered_states(evidence_in(series_blocks(data.data), self._modes), earlier, centre)

    def _transitions(self, states: States) -> Iterator[States]:
        """The states after one transition, two, and so on, each pooled over the posterior."""
        transition, innovation, _ = self._draws
        power, added = transition, innovation
        while True:
            means, seconds = np.zeros_like(states[0]), np.zeros_like(states[1])
            moments = states[1] + states[0][:, :, None] * states[0][:, None]
            for matrix in power:
                means += states[0] @ matrix.T / len(power)
                seconds += matrix @ moments @ matrix.T / len(power)
            yield means, seconds + added.mean(axis=0) - means[:, :, None] * means[:, None]
            power, added = transition @ power, transition @ added @ transition.mT + innovation

    def _predicted_states(self, data: xr.DataArray) -> States:
        earlier = earlier_rows(data, self.model.lead)
        means, covariances = next(self._transitions(self._filtered(data, earlier)))
        return np.where(earlier[:, None] < 0, np.nan, means[earlier]), covariances[earlier]

    def _last_states(self, history: xr.DataArray | None) -> States:
        if history is None:
            return self._dataset["last_mean"].values, self._dataset["last_covariance"].values
        lead = self.model.lead
        return _last(self._filtered(history, earlier_rows(history, lead)), history, lead)

    def _on_cells(self, means: Array, covariances: Array) -> Predictive:
        mean, patterns, _ = self._modes
        spread = np.array(
            [np.einsum("si,si->s", patterns @ covariance, patterns) for covariance in covariances]
        )
        return normal(mean + means @ patterns.T, np.maximum(spread, 0) + self._cell_noise)

    def _one_step(self, data: xr.DataArray) -> Predictive:
        return self._on_cells(*self._predicted_states(data))

    @property
    def _assumptions(self) -> str:
        return super()._assumptions + READ_AS_EVIDENCE

    def _ahead(self, future: Future) -> Predictive:
        horizon = len(future.times)
        require_memory(48 * horizon * len(self.status), "This forecast", "Ask for fewer steps.")
        rounds = self._transitions(self._last_states(future.history))
        later = [next(rounds) for _ in range(0, horizon, self.model.lead)]
        return self._on_cells(*(np.concatenate(part)[:horizon] for part in zip(*later, strict=True)))

    def _paths_ahead(self, future: Future) -> Simulated:
        horizon, (mean, patterns, _) = len(future.times), self._modes
        future.require_room_for_paths(len(mean))
        rng, (last, spread) = np.random.default_rng(future.seed), self._last_states(future.history)
        transition, innovation, _ = self._draws
        which = np.arange(future.paths) % len(transition)
        transition, root = transition[which], np.linalg.cholesky(innovation)[which]
        states = (
            last + (np.linalg.cholesky(spread) @ rng.standard_normal((future.paths, *last.shape, 1)))[..., 0]
        )
        rounds = []
        for _ in range(0, horizon, self.model.lead):
            states = states @ transition.mT + rng.standard_normal(states.shape) @ root.mT
            rounds.append(states)
        fields = mean + np.concatenate(rounds, axis=1)[:, :horizon] @ patterns.T
        noise = np.sqrt(self._cell_noise) * rng.standard_normal(fields.shape)
        return Simulated(normal(fields, self._cell_noise), fields + noise)

    def _facts(self) -> dict[str, str]:
        stored, lead = self._dataset, self.model.lead
        radius = np.abs(np.linalg.eigvals(self._draws.transition.mean(axis=0))).max()
        facts = {
            "modes": f"{stored.sizes['mode']}, with {self.explained.sum().item():.0%} of the variance",
            "dynamics": f"lead {counted(lead, 'step')}, spectral radius {radius:.2f}",
        }
        if stored.sizes["draw"] > 1:
            fewest = stored["effective_draws"].min().item()
            facts["mixing"] = (
                f"{stored.sizes['chain']} × {stored.sizes['draw']:,} draws, R-hat at most "
                f"{stored['r_hat'].max().item():.3f}, at least {fewest:,.0f} effective"
            )
        return super()._facts() | facts


def _last(states: States, data: xr.DataArray, lead: int) -> States:
    """The last `lead` states. Those from before a short last segment have no mean."""
    back, age = np.arange(lead)[::-1], ages(data)[-1]
    rows = -1 - np.minimum(back, age)
    return np.where(back[:, None] > age, np.nan, states[0][rows]), states[1][rows]
