"""Exponential smoothing whose weights all series share. It is private: only `Auto` tries it.

A series' past, net of its usual level and season, is smoothed at several memories. For each lead h, one
regression over all series turns these into the forecast:

    η_{t+h} = usual level + season_{t+h} + scale · (middle memory_t + Σ_k weight_hk · column_kt)

The columns are each other memory's distance from the middle one: of the series itself, of the panel on
average, and of the series times its roughness. So a damped trend, a random walk and a return to the mean
are all special cases. Counts are negative binomial with the log link, and other values are Gaussian.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.data.series import segment_starts
from glarp_dask.evaluate.auto.leads import later_values, lead_shares
from glarp_dask.evaluate.auto.seasons import seasonal_amplitudes, seasonal_basis
from glarp_dask.families import FAMILIES
from glarp_dask.families.base import varies
from glarp_dask.families.predictive import Conditional, Predictive
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.forecasts import Future, normal
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.screening import load_values
from glarp_dask.solvers.stats.exponential_smoothing import smoothed

_DECAYS = (0.75, 0.0, 0.5, 0.9, 0.97, 0.999)  # the middle memory comes first
_LEADS = np.array([1, 2, 4, 8, 16, 32, 64])
_PSEUDO_COUNT = 0.3
_CELLS_REGRESSED, _FEWEST_ORIGINS = 30_000, 24
_SMALLEST_PANEL = 5
_PRIOR_PRECISION = 16.0  # a weight is unlikely to move by much more than 1/4
_INDEPENDENT_SERIES = 10
_PRIOR_CELLS = 10  # what the panel's dispersion counts for in that of a series
_POWERS = np.linspace(0, -1, 11)
_SCORING_ROUNDS = 5
_LARGEST_STEP = 3.0  # on the log scale, so that a forecast of counts cannot run away


class Past(NamedTuple):
    """What a forecast needs to know of the rows up to its origin."""

    memories: Array
    """(memory, origin, series), on the scale of η and in units of each series' `scale`."""
    staleness: Array
    """(origin, series): the steps since the series was last observed."""


class SharedSmoothingFit(Fit["SharedSmoothing"]):
    """The fit of the exponential smoothing that `Auto` tries."""

    def _one_step(self, data: xr.DataArray) -> Predictive:
        past = self._past(data, np.maximum(np.arange(len(data)) - 1, 0))
        unknown = np.where(segment_starts(data), np.nan, 0)[:, None]
        return self._from(past, 1, self._season(data.indexes["time"]) + unknown)

    def _ahead(self, future: Future) -> Predictive:
        past = Past(self._dataset["memories"].values[:, None], self._dataset["staleness"].values[None])
        if future.history is not None:
            past = self._past(future.history, np.array([len(future.history) - 1]))
        return self._from(past, np.arange(1, len(future.times) + 1)[:, None], self._season(future.times))

    def _season(self, times: pd.Index) -> Array:
        return self.model._season(self._dataset, times, xr.DataArray(attrs=self._dataset.attrs["data"]))

    def _past(self, data: xr.DataArray, origins: Array) -> Past:
        season = self._season(data.indexes["time"])
        return self.model._past(self._dataset, load_values(data).T, season, ages(data), origins)

    def _from(self, past: Past, lead: Array | int, season: Array) -> Conditional:
        """A series that has not been seen lately is forecast from its last value, at a longer lead."""
        stored, leads = self._dataset, self._dataset["lead"].values
        distances, which = np.unique(lead + past.staleness, return_inverse=True)
        shares = lead_shares(distances, leads)
        weights = shares @ stored["weights"].values
        columns = _columns(past.memories, stored["roughness"].values)
        step = sum(weight[which] * column for weight, column in zip(weights.T, columns, strict=True))

        # Beyond the last lead, the variance goes on growing as it did before, at most like a random walk's.
        log_excess = np.log(stored["excess"].values)
        growth = np.clip(np.diff(log_excess, axis=0)[-1] / np.log(2), 0, 1) if len(leads) > 1 else 1.0
        log_excess = shares @ log_excess + np.log(np.maximum(distances / leads[-1], 1))[:, None] * growth
        excess = np.exp(np.take_along_axis(log_excess, which, axis=0))
        usual, scale = stored["usual"].values, stored["scale"].values
        if not self.model.counts:
            return normal(usual + season + scale * (past.memories[0] + step), scale**2 * excess)
        eta = usual + season + past.memories[0] + np.clip(step, -2 * _LARGEST_STEP, _LARGEST_STEP)
        return Conditional(FAMILIES["negative_binomial"], eta, 1 / excess)


class SharedSmoothing(Model[SharedSmoothingFit]):
    """Exponential smoothing with shared weights for each lead, and seasons shrunk toward the panel's."""

    _result = SharedSmoothingFit

    counts: bool = False
    seasons: tuple[tuple[str | int, float], ...] = ()
    """The name of each season, and its length in steps."""

    def _identity(self) -> str:
        """It has no name in the registry, and no tables among its options."""
        return repr(self)

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        values, age = load_values(data).T, ages(data)
        stored = self._levels_and_seasons(values, data)
        season = self._season(stored, data.indexes["time"], data)
        n_origins = max(_CELLS_REGRESSED // values.shape[1], _FEWEST_ORIGINS)
        # Drawn at random, since even spacing could fall in step with a season.
        origins = np.sort(np.random.default_rng(0).permutation(len(values) - 1)[:n_origins])
        past = self._past(stored, values, season, age, np.r_[origins, len(values) - 1])
        memories, fresh = past.memories[:, :-1], (past.staleness[:-1] == 0) & varies(values, 0)
        stored["roughness"] = "series", _roughness(memories, fresh)
        columns = np.stack(np.broadcast_arrays(*_columns(memories, stored["roughness"].values)), axis=-1)

        log_levels = np.nan_to_num(stored["usual"].values) if self.counts else None
        leads, fits = _LEADS[: np.searchsorted(_LEADS, max(age.max() / 3, 1), "right")], []
        for lead in leads:
            target, level = (
                later_values(each, age, origins, lead[None])[:, 0]
                for each in (values, stored["usual"].values + season)
            )
            target = np.where(fresh, target, np.nan)
            if not self.counts:
                target, level = (target - level) / stored["scale"].values, 0 * level
            fits.append(_regression(target, level + memories[0], columns, lead, log_levels))
        weights, excess = map(np.array, zip(*fits, strict=True))
        return stored.assign(
            weights=(("lead", "column"), weights),
            excess=(("lead", "series"), excess),
            memories=(("memory", "series"), past.memories[:, -1]),
            staleness=("series", past.staleness[-1]),
            status=("series", np.full(values.shape[1], "converged")),
        ).assign_coords(lead=leads)

    def _levels_and_seasons(self, values: Array, data: xr.DataArray) -> xr.Dataset:
        usual, scale = mean_of_known(values), np.ones(values.shape[1])
        if self.counts:
            usual = np.log(usual + _PSEUDO_COUNT / len(values))
            linked = np.log(values + _PSEUDO_COUNT)
        else:
            changes = np.sqrt(mean_of_known(np.diff(pd.DataFrame(values).ffill(), axis=0) ** 2))
            scale = np.where(changes > 0, changes, 1e-12 * np.abs(usual) + 1e-100)
            linked = values
        # Series in other units can share a pattern only in units of their own spread.
        unit = 1 if self.counts or self.prepare else scale
        amplitudes = unit * seasonal_amplitudes(linked / unit, self.seasons, data)
        return xr.Dataset(
            {
                "usual": ("series", usual),
                "scale": ("series", scale),
                "cosines": (("harmonic", "series"), amplitudes.real),
                "sines": (("harmonic", "series"), -amplitudes.imag),
            }
        )

    def _season(self, stored: xr.Dataset, times: pd.Index, clock: xr.DataArray) -> Array:
        """(time, series), on the scale of η."""
        basis = seasonal_basis(self.seasons, times, clock)
        return basis.real @ stored["cosines"].values + basis.imag @ stored["sines"].values

    def _past(self, stored: xr.Dataset, values: Array, season: Array, age: Array, origins: Array) -> Past:
        known, level = np.isfinite(values), stored["usual"].values + season
        if self.counts and (values < 0).any():
            raise InputError("The model was fitted to counts, but some of these values are negative.")

        def sums(cells: Array, decay: float) -> Array:
            start = np.zeros(values.shape[1])
            cells = np.ascontiguousarray(np.where(known, cells, np.nan))
            return smoothed(cells, age == 0, start, start + decay)[origins + 1]

        def memory(decay: float) -> Array:
            weight = np.maximum(sums(np.ones(()), decay), 1e-300)
            if not self.counts:
                return sums(values - level, decay) / weight / stored["scale"].values
            seen, expected = (sums(each, decay) / weight + _PSEUDO_COUNT for each in (values, np.exp(level)))
            return np.log(seen / expected)

        row = np.arange(len(values))[:, None]
        last_seen = np.maximum.accumulate(np.where(known, row, -1), axis=0)
        staleness = np.minimum(row - last_seen, age[:, None] + 1)[origins]
        return Past(np.nan_to_num([memory(decay) for decay in _DECAYS]), staleness)


def _columns(memories: Array, roughness: Array) -> list[Array]:
    """The regression's columns, each of which broadcasts to (origin, series)."""
    own = list(memories[1:] - memories[0])
    if memories.shape[2] < _SMALLEST_PANEL:
        return [*own, np.ones(())]
    panel = [np.clip(each, -10, 10).mean(axis=1, keepdims=True) for each in own]
    return [*own, *(each * roughness for each in own), roughness, *panel, np.ones(())]


def _roughness(memories: Array, fresh: Array) -> Array:
    """(series): how far the short memories move beside the long ones, as a logarithm centred on zero.

    A series that is mostly noise is rough, and wants a longer memory than one that wanders.
    """
    short, long = (
        mean_of_known(np.where(fresh, (memories[first] - memories[second]) ** 2, np.nan))
        for first, second in ((1, 2), (0, 4))
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.log(short / long)
    ratio[np.isinf(ratio)] = np.nan
    return np.nan_to_num(np.clip(ratio - mean_of_known(ratio), -2, 2))


def _regression(
    target: Array, offset: Array, columns: Array, lead: int, log_levels: Array | None
) -> tuple[Array, Array]:
    """The shared weights (column), by Fisher scoring, and each series' `excess`.

    `target` and `offset` are (origin, series), and `columns` is (origin, series, column). The excess is the
    variance of a Gaussian value, or 1/size of a count. Only counts have `log_levels` (series).
    """
    counts = log_levels is not None
    used = np.isfinite(target + offset)
    x, offset, design, series = target[used], offset[used], columns[used], np.nonzero(used)[1]
    excess, n_own = np.ones(target.shape[1]), len(_DECAYS) - 1
    # The weights are drawn toward plain smoothing with the best single memory.
    singles = np.eye(n_own + 1, design.shape[1], k=-1)
    etas = offset + singles @ design.T
    losses = FAMILIES["negative_binomial"].loss(x, etas, 2.0) if counts else np.abs(x - etas)
    weights = plain = singles[losses.sum(axis=1).argmin()]
    # Forecasts from neighbouring origins overlap, and series drift together, so there are far fewer
    # independent errors than cells. That matters most for the columns that all series have in common.
    crowding = max(target.shape[1] / _INDEPENDENT_SERIES, 1)
    common = (columns == columns[:, :1]).all(axis=(0, 1))
    ridge = _PRIOR_PRECISION * np.diag(np.where(common, lead * crowding, 1 + (lead - 1) * crowding))

    def moments() -> tuple[Array, Array, Array]:
        """The mean, its slope in η, and the variance."""
        eta = offset + np.clip(
            design @ weights, *((-2 * _LARGEST_STEP, _LARGEST_STEP) if counts else (None, None))
        )
        if not counts:
            return eta, np.ones(len(x)), excess[series]
        mean = np.exp(eta)
        return mean, mean, mean + excess[series] * mean**2

    for _ in range(_SCORING_ROUNDS):
        mean, slope, variance = moments()
        information = (design.T * (slope**2 / variance)) @ design + ridge
        errors = np.clip((x - mean) / np.sqrt(variance), -10, 10)
        gradient = design.T @ (errors * slope / np.sqrt(variance)) - ridge @ (weights - plain)
        weights = weights + np.linalg.solve(information, gradient)
        mean, slope, variance = moments()
        # A cell speaks of the excess as far as its variance is not that of a Poisson count.
        share = excess[series] * slope**2 / variance
        squares = np.minimum((x - mean) ** 2 / variance, 100)
        surplus, evidence = (
            np.bincount(series, each, len(excess)) for each in (share * (squares - 1), share**2)
        )
        totals, prior = excess * (evidence + surplus), _PRIOR_CELLS * np.sqrt(lead)
        usual = _usual_excess(totals, evidence, log_levels)
        excess = np.maximum((totals + prior * usual) / (evidence + prior), usual / 10)
    return weights, excess


def _usual_excess(totals: Array, evidence: Array, log_levels: Array | None) -> Array:
    """(series): the panel's excess, given each series' own as `totals` / `evidence`.

    For counts it is a power of the level, since large counts are steadier for their size. The power is the
    one of greatest gamma likelihood, which is the one that needs the least constant.
    """
    centred = (
        0 * totals if log_levels is None else log_levels - np.average(log_levels, weights=evidence + 1e-9)
    )
    factors = np.exp(_POWERS[:, None] * centred)
    constants = np.maximum(((totals / factors).sum(axis=1) + 1e-3) / (evidence.sum() + 1e-3), 1e-4)
    best = constants.argmin()
    return constants[best] * factors[best]
