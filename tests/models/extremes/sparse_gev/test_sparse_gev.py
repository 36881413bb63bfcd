import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.evaluate import scores
from glarp_dask.models.extremes.sparse_gev.em import EM


def error(fit, truth):
    return np.linalg.norm(fit.coef - truth.coef) / np.linalg.norm(truth.coef)


def coverage(fit, data):
    forecast, observed = fit._predictive(data)
    return scores.coverage(forecast, observed.values)


def test_it_beats_lasso_granger_under_noise():
    data, truth = gd.simulate("sparse-gev", n_steps=200)
    fit = gd.SparseGEV().fit(data)
    assert (fit.status == "converged").all()
    assert scores.edge_auc(fit.scores(), truth.coef) > 0.95
    assert error(fit, truth) < 0.75 * error(gd.GLARP(family="gaussian", lags=2).fit(data), truth)
    assert fit._dataset["objective_trace"][-1] < fit._dataset["objective_trace"][0]
    assert fit._dataset.sizes["shock"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("xi", [-0.25, 0.25])
def test_shape_and_spreads_are_recovered_through_gaps(xi):
    data, truth = gd.simulate("sparse-gev", n_series=5, n_steps=2500, xi=xi)
    fit = gd.SparseGEV().fit(data.where(np.random.default_rng(0).random(data.shape) > 0.15))
    assert fit.xi.mean() == pytest.approx(xi, abs=0.08)
    assert (fit.sigma.mean(), fit.tau.mean()) == pytest.approx((0.3, 0.316), abs=0.05)
    assert fit.intercept.values == pytest.approx(truth.intercept.values, abs=0.08)
    assert error(fit, truth) < 0.25


def test_a_given_penalty_is_the_m_steps_lambda_in_the_datas_units():
    """With next to no GEV noise the locations are the data, and the M-step is Lasso-Granger."""
    data = gd.simulate("sparse-gev", n_series=4, n_steps=150, sigma=1e-3).data * np.array([1, 2, 3, 0.5])
    fit = gd.SparseGEV(penalty=0.03, sigma=1e-3, xi=0, shared_shocks=0).fit(data)
    lasso = gd.GLARP(family="gaussian", lags=2, penalty=0.03).fit(data)
    assert fit.coef.values == pytest.approx(lasso.coef.values, abs=2e-3)
    assert fit.sigma.values == pytest.approx(1e-3)
    assert gd.SparseGEV(penalty=0.03, tau=0.4).fit(data).tau.values == pytest.approx(0.4)


@pytest.mark.slow
def test_shared_shocks_do_not_become_edges():
    data, truth = gd.simulate("sparse-gev", n_steps=800, correlation=0.7, sigma=0.15)
    fit, without = gd.SparseGEV().fit(data), gd.SparseGEV(shared_shocks=0).fit(data)
    assert fit._dataset.sizes["shock"] in (1, 2)
    assert error(fit, truth) < 0.5 * error(without, truth)


@pytest.mark.slow
def test_particles_stay_near_the_variational_fit():
    data = gd.simulate("sparse-gev", n_series=3, n_steps=80).data
    model = gd.SparseGEV(xi=0, penalty=0.02)
    fit, sampled = model.fit(data), model._replace(e_step="particle", particles=400).fit(data)
    assert 0 < np.abs(fit.coef - sampled.coef).max() < 0.1
    with pytest.raises(gd.InputError, match="collapses"):
        gd.SparseGEV(e_step="particle").fit(np.ones((50, 30)))


@pytest.mark.slow
def test_peaks_give_the_network_and_calibrated_chances():
    data, truth = gd.simulate("sparse-gev", n_series=5, n_steps=2500, sigma=0.15)
    threshold = data.quantile(0.8, "time").values
    peaks = np.maximum(data, threshold).assign_coords(threshold=("series", threshold))
    fit = gd.SparseGEV(xi=0).fit(peaks[:1500])
    assert scores.edge_auc(fit.scores(), truth.coef) > 0.9
    assert 0.87 < coverage(fit, peaks[1500:]) < 0.93
    assert (fit.forecast(2, [0.05]).quantiles >= threshold).all()


@pytest.mark.slow
def test_many_series_with_local_edges():
    data, truth = gd.simulate("sparse-gev", n_series=144, n_steps=300, grid=True)
    model = gd.SparseGEV(max_distance=1.5)
    fit = model.fit(data[:200])
    assert error(fit, truth) < 0.45
    assert 0.87 < coverage(fit, data[200:]) < 0.93
    bands = [each.forecast(8, [0.05, 0.95]).quantiles[:, -1].diff("quantile").mean() for each in (fit, truth)]
    assert bands[0].item() == pytest.approx(bands[1].item(), rel=0.1)
    with pytest.warns(gd.DataWarning, match="not settled"):
        assert (model._replace(max_iter=2).fit(data[:200]).status == "iteration cap").all()


def test_far_forecasts_reach_the_stationary_distribution():
    data, truth = gd.simulate("sparse-gev", n_series=4, n_steps=20_000, xi=0.1, correlation=0.5)
    far = truth.forecast(150, [0.05, 0.95]).quantiles[:, -1]
    assert far.values == pytest.approx(np.quantile(data, [0.05, 0.95], axis=0), abs=0.07)


@pytest.mark.slow
def test_calibration_follows_errors_that_grow_with_the_level():
    data = np.exp(gd.simulate("sparse-gev", n_series=3, n_steps=1500, sigma=0.05, weights=(0.6, 0.7)).data)
    losses = []
    for calibrate in (True, False):
        forecast, observed = gd.SparseGEV(calibrate=calibrate, xi=0).fit(data[:1000])._predictive(data[1000:])
        losses.append(scores.log_score(forecast, observed.values))
    assert losses[0] < losses[1] - 0.03


def test_an_interrupted_fit_resumes_to_the_same_result(tmp_path, monkeypatch):
    import dask

    data, rounds, step = gd.simulate("sparse-gev", n_series=4, n_steps=80).data, [], EM.step
    expected = gd.SparseGEV().fit(data)

    def failing_once(self, state, expect):
        rounds.append(int(state["iteration"]))
        if len(rounds) == 9:
            raise KeyboardInterrupt
        return step(self, state, expect)

    monkeypatch.setattr(EM, "step", failing_once)
    with dask.config.set({"glarp.checkpoint-seconds": 0}), checkpoints_in(tmp_path):
        with pytest.raises(KeyboardInterrupt):
            gd.SparseGEV().fit(data)
        assert gd.SparseGEV().fit(data).coef.equals(expected.coef)
    assert rounds.count(0) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
def test_bands_cover_the_danubes_weekly_maxima(real_data):
    data = gd.read(real_data / "danube/discharge_daily_9_stations.csv", every="W", agg="max")
    assert 0.87 < coverage(gd.SparseGEV().fit(data[:-590]), data[-590:]) < 0.93
