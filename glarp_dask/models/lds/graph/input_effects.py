"""Tests of B in x_t = A x_{t−1} + B u_t + w_t, from the stored states and without a penalty."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from glarp_dask._core.types import Array
from glarp_dask.models.lds.graph.state_regression import Pairs, runs_by_subject, state_pairs
from glarp_dask.solvers.edges.p_values import q_values
from glarp_dask.solvers.edges.unshrunken import SPARE_ROWS


def input_effects(stored: xr.Dataset) -> pd.DataFrame:
    """A row for each input and state, clearest first. Several subjects get a t test of their mean."""
    noise, blur = stored["forecast_innovation"].values, _measurement_error(stored)
    found = [
        _of_subject(state_pairs(stored, runs), transition, noise, blur)
        for runs, transition in zip(runs_by_subject(stored), stored["transition"].values, strict=True)
        if runs
    ]
    effect, variance, freedom = found[0] if len(found) == 1 else _mean_of([each[0] for each in found])
    error = np.sqrt(variance)
    margin, p_value = stats.t.isf(0.025, freedom) * error, 2 * stats.t.sf(np.abs(effect / error), freedom)
    q_value, tested = np.full(p_value.shape, np.nan), np.isfinite(p_value)
    q_value[tested] = q_values(p_value[tested], int(tested.sum()))
    columns = {"effect": effect, "lower": effect - margin, "upper": effect + margin}
    columns |= {"p_value": p_value, "q_value": q_value}
    pairs = pd.MultiIndex.from_product([stored.indexes["input"], stored.indexes["state"]])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, pairs).reset_index()
    return table.sort_values("p_value", kind="stable", ignore_index=True)


def _measurement_error(stored: xr.Dataset) -> Array:
    """(C′R⁻¹C)⁻¹: the covariance of the states' error when they are read from one frame."""
    noise = stored["noise_variance"].values
    whitened = stored["loadings"].values[noise > 0] / np.sqrt(noise[noise > 0, None])
    return np.linalg.inv(whitened.T @ whitened + 1e-9 * np.eye(whitened.shape[1]))


def _of_subject(pairs: Pairs, transition: Array, noise: Array, blur: Array) -> tuple[Array, Array, Array]:
    """(input, state): the effects, their variances and degrees of freedom. NaN if they are not determined.

    An effect is Σ g_t x_t, with g from least squares. Its variance is Σ_l (Σ_t g_t g_{t+l}) γ(l), for the
    autocovariance γ of the errors. Smoothing hides a part of the errors of faint states, so the variance is
    never less than under the model, where they are w_t + v_t − A v_{t−1} with Cov(v) = `blur`.
    """
    size, n_inputs = len(transition), pairs.inputs.shape[1]
    design, responses = pairs.centred()
    freedom = len(design) - design.shape[1] - len(np.unique(pairs.run))
    effect, variance = np.full((2, n_inputs, size), np.nan)
    if freedom < SPARE_ROWS:
        return effect, variance, variance
    sizes = np.linalg.norm(design, axis=0)
    sizes[sizes <= 1e-10 * np.linalg.norm(np.c_[pairs.past, pairs.inputs], axis=0)] = np.inf
    inverse = np.linalg.pinv(design / sizes, 1e-6) / sizes[:, None]
    determined = np.einsum("kt,tk->k", inverse, design)[size:] > 1 - 1e-6
    errors, g = responses - design @ (inverse @ responses), inverse[size:]

    lags = np.arange(int(np.sqrt(freedom)) + 1)
    of_g, of_errors = (_lagged_products(values, pairs.run, lags) for values in (g.T, errors))
    taper = np.where(lags, 2, 1) * np.minimum(1, 2 * (1 - lags / len(lags)))
    observed = (of_g.T * taper) @ of_errors / freedom
    passed_on = transition @ blur
    modelled = np.outer(of_g[0], (noise + blur + passed_on @ transition.T).diagonal())
    modelled -= 2 * np.outer(of_g[1], passed_on.diagonal())
    effect[determined] = (g @ responses)[determined]
    variance[determined] = np.maximum(observed, modelled)[determined]
    return effect, variance, np.full(effect.shape, freedom)


def _lagged_products(values: Array, run: Array, lags: Array) -> Array:
    """(lag, column): Σ_t v_t v_{t+lag} within runs."""
    ends = len(run) - lags
    return np.array(
        [
            (run[lag:] == run[:end]) @ (values[lag:] * values[:end])
            for lag, end in zip(lags, ends, strict=True)
        ]
    )


def _mean_of(effects: list[Array]) -> tuple[Array, Array, Array]:
    """The mean over the subjects who have an estimate, its variance, and the degrees of freedom."""
    known = np.ma.masked_invalid(effects)
    count = known.count(axis=0)
    variance = known.var(axis=0) / np.ma.masked_less(count - 1, 1)
    return known.mean(axis=0).filled(np.nan), variance.filled(np.nan), np.where(count > 1, count - 1, np.nan)
