import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import glarp_dask as gd
from benchmarks.lds_accuracy import lds_error, real_scans, recovery, svd_var_error
from glarp_dask.models.lds.spectrum import profile_elbow

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def covered(forecast, values):
    low, high = forecast["quantiles"].values
    return ((low < values) & (values < high))[~np.isnan(low)].mean()


def test_defaults_recover_the_test_scan():
    data, truth = gd.simulate("lds")
    fit = gd.LDS().fit(data)
    assert abs(fit.loadings.sizes["state"] - 20) <= 2
    maps, auc = recovery(fit, truth)
    assert maps >= 0.95
    assert auc >= 0.98
    assert (np.diff(np.linalg.norm(fit.loadings, axis=0)) <= 0).all()
    assert (fit.loadings.max("series") > -fit.loadings.min("series")).all()
    assert fit._dataset["tuning_loss"].idxmin() == fit._dataset["penalty"]


@pytest.mark.parametrize("shape", [(300, 12), (60, 500), (2500, 30)])
def test_the_number_of_states_is_found(two_states, shape):
    assert gd.LDS().fit(two_states(*shape)).loadings.sizes["state"] == 2


def test_the_profile_likelihood_finds_the_elbow(two_states):
    assert profile_elbow(np.array([10, 9, 8.5, 2, 1.5, 1, 0.5])) == 3
    assert gd.LDS(n_states="profile").fit(two_states(100, 60)).loadings.sizes["state"] in (1, 2)


def test_edges_point_from_source_to_target():
    data, truth = gd.simulate("lds", n_series=1000, n_states=5)
    fit = gd.LDS(n_states=5, penalty=100).fit(data)
    order = np.abs(truth.loadings.values.T @ fit.loadings.values).argmax(axis=1)
    np.testing.assert_allclose(fit.transition.values[np.ix_(order, order)], truth.transition, atol=0.2)
    edges = fit.edges()
    assert list(edges) == ["source", "target", "lag", "weight"]
    assert 5 < len(edges) < 25
    np.testing.assert_array_equal(fit.transition.values[edges["target"], edges["source"]], edges["weight"])
    assert (fit.scores() > 0).all()


@pytest.mark.parametrize("memory", [0, 0.7])
def test_bands_are_calibrated(memory):
    data, truth = gd.simulate("lds", n_series=343, n_steps=1600, n_states=3, seed=1)
    noise = np.random.default_rng(0).standard_normal(data.shape)
    signal = truth.states.values @ truth.loadings.values.T
    data = data.copy(data=signal + lfilter([1], [1, -memory], noise, axis=0) + 50)
    fit = gd.LDS(n_states=3).fit(data[:400])
    assert fit._dataset["noise_memory"].mean() == pytest.approx(memory, abs=0.05)
    assert 0.87 < covered(fit.predict(data[400:], (0.05, 0.95)), data.values[400:]) < 0.93
    slabs = {slab: np.arange(49 * slab, 49 * slab + 49) for slab in range(7)}
    series, regions = [], []
    for end in range(420, 1590, 40):
        history, future = data[end - 20 : end], data.values[end : end + 6]
        series.append(covered(fit.forecast(6, (0.05, 0.95), history), future))
        regions.append(
            covered(fit.forecast(6, (0.05, 0.95), history, regions=slabs), future.reshape(6, 7, 49).mean(2))
        )
    assert 0.87 < np.mean(series) < 0.93
    assert 0.85 < np.mean(regions) < 0.95


@pytest.mark.parametrize("runs", [1, 2])
def test_forecasts_use_only_the_past_and_agree(two_states, runs):
    def scan(seed):
        lingering = lfilter([1], [1, -0.8], np.random.default_rng(seed).standard_normal((90, 30)), axis=0)
        return two_states(90, 30, seed) + lingering + 20 * seed

    fit, new = gd.LDS(n_states=2).fit([scan(seed) for seed in range(runs)]), scan(0)
    new[39, 3] = np.nan
    whole = fit.predict([new], (0.9,))
    assert whole["predicted_mean"][0].isnull().all()
    ahead = fit.forecast(1, (0.9,), history=[new[:40]])
    np.testing.assert_allclose(ahead["predicted_mean"][0], whole["predicted_mean"][40])
    np.testing.assert_allclose(ahead["quantiles"][0, 0], whole["quantiles"][0, 40], atol=0.03)
    again = fit.forecast(3, history=[scan(seed) for seed in range(runs)])
    np.testing.assert_allclose(fit.forecast(3)["predicted_mean"], again["predicted_mean"], atol=0.02)


def test_raw_runs_with_dead_series(two_states):
    runs = [1e4 + 300 * seed + 7 * two_states(80, 20, seed) for seed in range(4)]
    for run in runs:
        run[:, 0], run[:, 1] = 0.1, np.nan
    with pytest.warns(gd.DataWarning) as caught:
        fit = gd.LDS(n_states=2).fit(runs[:3])
    assert ["constant" in str(caught[0].message), "missing" in str(caught[1].message)] == [True, True]
    assert list(fit.status.values[:3]) == ["constant", "missing", "converged"]
    clean = gd.LDS(n_states=2).fit([(run[:, 2:] - run[:, 2:].mean(axis=0)) / 7 for run in runs[:3]])
    np.testing.assert_allclose(fit.loadings[2:], 7 * clean.loadings.values, atol=1e-5)
    far = fit.forecast(300, (0.1,))["predicted_mean"][-1]
    np.testing.assert_allclose(far, runs[2].mean(axis=0), rtol=1e-6)
    error = (fit.predict(runs[3])["predicted_mean"].values - runs[3])[5:, 2:]
    assert np.sqrt(np.mean(error**2)) < runs[3][:, 2:].std(axis=0).mean()
    regions = fit.forecast(2, (0.9,), regions={"a": [0, 1, 2], "gone": [1]})["predicted_mean"]
    np.testing.assert_allclose(
        regions.sel(series="a"), fit.forecast(2)["predicted_mean"][:, [0, 2]].mean("series")
    )
    assert regions.sel(series="gone").isnull().all()


def test_a_series_that_is_mostly_missing_gets_its_full_loadings(two_states):
    data = two_states(400, 300)
    whole = gd.LDS(n_states=2).fit(data)
    data[np.arange(400) % 8 > 0, :3] = np.nan
    patchy = gd.LDS(n_states=2).fit(data)
    np.testing.assert_allclose(patchy.loadings[:3], whole.loadings[:3], atol=0.2)
    np.testing.assert_allclose(patchy.noise_variance[:3], 0.25, atol=0.12)


def test_as_many_states_as_series_still_leave_noise():
    rng = np.random.default_rng(0)
    data = lfilter([1], [1, -0.95], rng.standard_normal((1500, 1)), axis=0) + 2 * rng.standard_normal(
        (1500, 1)
    )
    fit = gd.LDS(n_states=1, penalty=0, tol=1e-7).fit(data)
    peer = SARIMAX(data - data.mean(), order=(1, 0, 0), measurement_error=True).fit([0.9, 3, 1], disp=False)
    found = [fit.transition.item(), fit.noise_variance.item(), fit.loadings.item() ** 2]
    np.testing.assert_allclose(found, peer.params, rtol=0.03)


def test_infinities_count_as_missing(two_states):
    data = two_states(60, 5)
    data[3, 4] = np.inf
    with pytest.warns(gd.DataWarning, match="infinite values.*'4'"):
        fit = gd.LDS(n_states=2).fit(data)
    assert fit.loadings.equals(gd.LDS(n_states=2).fit(np.where(np.isinf(data), np.nan, data)).loadings)


def test_subjects_share_maps_but_not_dynamics(two_states):
    decays = [(0.9, 0.5), (-0.6, 0.2), (0.9, 0.5)]
    runs = [two_states(400, 30, seed, decay=decay) for seed, decay in enumerate(decays)]
    fit = gd.LDS(n_states=2, penalty=1, subjects=["a", "b", "a"]).fit(runs)
    assert fit.transition.dims == ("subject", "target", "source")
    for subject, decay in zip("ab", decays, strict=False):
        found = np.sort(np.linalg.eigvals(fit.transition.sel(subject=subject)).real)
        np.testing.assert_allclose(found, sorted(decay), atol=0.1)
    assert set(fit.edges()["subject"]) == {"a", "b"}
    assert lds_error(fit, fit._training) < 0.8 * lds_error(gd.LDS(n_states=2).fit(runs), fit._training)


def test_a_stored_fit_forecasts_alike(two_states, tmp_path):
    times = pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/London")
    data = pd.DataFrame(two_states(60, 6), times, list("abcdef"))
    fit = gd.LDS(n_states=2, subjects=["x"], prepare=["diff"]).fit(data.cumsum())
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    assert loaded.forecast(4, (0.1, 0.9)).equals(fit.forecast(4, (0.1, 0.9)))
    assert loaded.edges().equals(fit.edges())
    assert repr(loaded) == repr(fit)


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y[:, :1],
        lambda y: y[:8],
        lambda y: np.c_[y, y, 2 * y],
        lambda y: np.outer(np.sin(np.arange(60)), np.arange(1, 6)),
        lambda y: y * 10.0 ** np.arange(-12, 13, 6),
        lambda y: (3 * y).astype(np.int16),
        lambda y: y + 1.2 ** np.arange(60)[:, None],
        lambda y: [y[:1], y[1:3], y[3:]],
        lambda y: np.random.default_rng(0).standard_normal(y.shape),
    ],
)
@pytest.mark.parametrize("rotation", ["varimax", "none"])
@pytest.mark.slow
def test_awkward_data_give_finite_fits(two_states, change, rotation):
    data = change(two_states(60, 5))
    fit = gd.LDS(
        n_states="auto" if len(data) == 8 or np.shape(data[0]) == (1,) else 2, rotation=rotation
    ).fit(data)
    assert set(fit.status.values) <= {"converged", "iteration cap"}
    assert np.isfinite(fit.forecast(3, (0.1,))["quantiles"]).all()


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"n_states": 6}, 60, "6 states but only 5 series"),
        ({"n_states": 4}, 7, "too short: 7 observed steps"),
        ({"smoothness": 1}, 60, "no neighbours"),
        ({"subjects": ["a", "b"]}, 60, "2 names, but the data have 1 run"),
        ({"penalty": -1}, 60, "penalty"),
    ],
)
def test_bad_requests_are_refused(two_states, options, rows, message):
    with pytest.raises(gd.InputError, match=message):
        gd.LDS(**options).fit(two_states(rows, 5))


def test_the_papers_design():
    data, truth = gd.simulate("lds", design="paper", n_series=300, n_steps=100, n_states=10)
    assert (truth.transition == 0).mean() == pytest.approx(0.2, abs=0.05)
    assert np.abs(np.linalg.eigvals(truth.transition)).max() < 1
    assert (abs(np.sign(truth.loadings.diff("series")).mean("series")) == 1).all()
    assert 0.87 < covered(truth.predict(data, (0.05, 0.95)), data.values) < 0.93


def test_forecasts_of_real_scans_beat_svd_and_var(real_data):
    for training, test in real_scans().values():
        assert lds_error(gd.LDS(n_states=11).fit(training), test) < svd_var_error(training, test, 11)
