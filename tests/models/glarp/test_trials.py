"""Stimuli that repeat in trials, inputs at rates of their own, and splines."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.models.core.inputs.tables import as_inputs
from glarp_dask.models.glarp.splines import trial_splines

N_TRIALS, N_BINS, WIDTH = 60, 100, 0.01


def stimulus(seconds):
    return np.exp(-(((seconds - 0.3) / 0.06) ** 2)) + 0.7 * np.exp(-(((seconds - 0.7) / 0.1) ** 2))


def spike_log(seed):
    """Six cells under one stimulus. The only connection is from cell 0 to cell 1."""
    rng, counts = np.random.default_rng(seed), np.zeros((N_BINS, N_TRIALS, 6), int)
    for step in range(N_BINS):
        eta = np.full((N_TRIALS, 6), -2.5 + 2.5 * stimulus((step + 0.5) * WIDTH))
        eta[:, 1] += 0.6 * np.log1p(counts[step - 1, :, 0])
        counts[step] = rng.poisson(np.exp(eta))
    step, trial, unit = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
    return pd.DataFrame({"trial": trial, "unit": unit, "time": (step + rng.random(len(step))) * WIDTH})


@pytest.fixture(scope="module")
def spikes(tmp_path_factory):
    spike_log(0).to_csv(path := tmp_path_factory.mktemp("trials") / "spikes.csv", index=False)
    return gd.read(path, segment="trial", every="10ms")


def pairs(fit):
    edges = fit.edges(fdr=0.1)
    return {
        (source, target)
        for source, target in zip(edges.source, edges.target, strict=True)
        if source != target
    }


def test_an_ignored_stimulus_makes_false_edges(spikes):
    assert len(pairs(gd.GLARP(family="poisson", lags=1, splines={}).fit(spikes))) > 15


FINE = np.arange(1000) / 1000


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 1, "penalty": 0.01, "splines": "segment_time=20"},
        {"lags": 1, "inputs": pd.DataFrame({"segment_time": FINE, "light": stimulus(FINE)})},
    ],
    ids=["default", "splines", "inputs"],
)
def test_only_the_connection_is_left(spikes, options):
    found = pairs(gd.GLARP(family="poisson", **options).fit(spikes))
    assert ("0", "1") in found and len(found) <= 2


def test_additive_means_that_reach_zero_make_no_edges(tmp_path):
    """In this draw, the tests' unpenalised refits take a mean to 0 at a step or two."""
    spike_log(9).to_csv(tmp_path / "spikes.csv", index=False)
    data = gd.read(tmp_path / "spikes.csv", segment="trial", every="10ms")
    assert pairs(gd.GLARP(family="poisson", link="additive", pool=False).fit(data)) == {("0", "1")}


def test_the_default_memory_leaves_most_of_each_trial_to_fit(spikes):
    assert gd.GLARP(family="poisson")._settled(spikes).lags == N_BINS // 8


def test_a_stimulus_of_one_trial_must_name_its_clock(spikes):
    with pytest.raises(gd.InputError, match="segment_time"):
        gd.GLARP(family="poisson", inputs=pd.Series(stimulus(FINE), FINE)).fit(spikes)


def test_the_command_line_takes_trials_a_stimulus_and_splines(glarp, tmp_path):
    spike_log(0).to_csv(log := tmp_path / "spikes.csv", index=False)
    pd.DataFrame({"segment_time": FINE, "light": stimulus(FINE)}).to_csv(light := tmp_path / "light.csv")
    options = ["--segment", "trial", "--every", "10ms", "--family", "poisson", "--penalty", "0.01"]
    options += ["--inputs", str(light), "--splines", "light=4", "-o", str(tmp_path / "fit.zarr")]
    status, _, error = glarp("fit", "glarp", str(log), *options)
    assert status == 0, error
    fit = gd.load(tmp_path / "fit.zarr")
    assert "averaged into the bins" in repr(fit) and "spline 5 of light" in fit.input_coef["input"]
    assert pairs(fit) == {("0", "1")}


def test_forecasts_go_on_within_the_trial(spikes, tmp_path):
    fit = gd.GLARP(family="poisson", lags=1, penalty=0.01, splines={"segment_time": 20}).fit(spikes[:-75])
    fit.save(tmp_path / "fit.zarr")
    stored, wanted = gd.load(tmp_path / "fit.zarr"), fit.predict(spikes).predicted_mean
    np.testing.assert_allclose(stored.forecast(1).predicted_mean[0], wanted[-75])
    np.testing.assert_allclose(stored.forecast(1, history=spikes[:130]).predicted_mean[0], wanted[130])
    assert "segment_time (20 knots)" in repr(stored) and len(stored.simulate(5)) == 5


def test_slow_trials_that_share_nothing_get_no_splines():
    rng = np.random.default_rng(0)
    walks = [rng.standard_normal((40, 4)).cumsum(axis=0) for _ in range(12)]
    assert trial_splines(as_series(walks)) == {}
    assert trial_splines(as_series([walk + 9 * np.sin(np.arange(40) / 3)[:, None] for walk in walks]))


def seen_inputs(inputs, times):
    """The column that a model makes of the inputs, and what it says of them."""
    data = as_series(pd.DataFrame({"x": np.arange(len(times))}, times))
    model = gd.GLARP(family="gaussian", penalty=0.0, inputs=inputs)._settled(data)
    return model._covariates(times, data.indexes["series"], data).columns[0], model.inputs.attrs["alignment"]


def test_finer_inputs_are_averaged_as_pandas_would():
    daily = pd.Series(np.random.default_rng(0).random(365), pd.date_range("2021", periods=365))
    monthly = daily.resample("MS").mean()
    values, said = seen_inputs(daily, monthly.index)
    np.testing.assert_allclose(values, monthly)
    assert "averaged" in said


def test_coarser_inputs_are_held_but_not_over_gaps():
    values, said = seen_inputs(pd.Series([1, 2, 3, 4], [0, 0.2, 0.4, 1.0]), pd.Index(np.arange(13) * 0.1))
    np.testing.assert_array_equal(values, [1, 1, 2, 2, 3, 3, 3, np.nan, np.nan, np.nan, 4, 4, np.nan])
    assert "held" in said


def test_inputs_at_the_same_rate_keep_their_gaps():
    values, said = seen_inputs(pd.Series([1, 2, 3, 4], [0, 0.1, 0.3, 0.4]), pd.Index(np.arange(5) * 0.1))
    np.testing.assert_array_equal(values, [1, 2, np.nan, 3, 4])
    assert "matched" in said


def test_older_fits_keep_to_the_rows_that_match():
    model = gd.GLARP(family="gaussian", inputs=as_inputs(pd.Series(np.arange(6.0), np.arange(6) / 2)))
    columns = model._covariates(pd.RangeIndex(3), pd.Index(["x"]), xr.DataArray(attrs={"step": 1})).columns
    assert columns.tolist() == [[0, 2, 4]]


def test_a_spline_follows_a_tuning_curve():
    rng = np.random.default_rng(0)
    speed = pd.DataFrame({"speed": rng.uniform(-3, 3, 600)})
    data = np.sin(speed.to_numpy()) + 0.1 * rng.standard_normal((600, 2))
    fit = gd.GLARP(family="gaussian", penalty=1.0, inputs=speed, splines={"speed": 6}).fit(data)
    ahead = fit.forecast(3, inputs=pd.DataFrame({"speed": [-1.5, 0.5, 50]})).predicted_mean[:, 0]
    np.testing.assert_allclose(ahead, np.sin([-1.5, 0.5, 3]), atol=0.1)


@pytest.mark.parametrize(
    ("splines", "message"), [("sped=4", "no column"), ("speed", "knots"), (3, "map names")]
)
def test_bad_splines_are_refused(splines, message):
    with pytest.raises(gd.InputError, match=message):
        gd.GLARP(family="gaussian", inputs=pd.DataFrame({"speed": range(50)}), splines=splines).fit(
            np.eye(50, 2)
        )
