"""The calibration of Sparse-GEV's forecasts, and the two regressions that it stands on."""

import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.linear_model import LinearRegression

import glarp_dask as gd
from glarp_dask.evaluate import scores
from glarp_dask.models.extremes.sparse_gev.direct import fit_direct
from glarp_dask.models.extremes.sparse_gev.em import Network
from glarp_dask.solvers.gev.quantile_regression import GUMBEL_SPREAD, QuantileProblem

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.fixture(scope="module")
def floods():
    """Heavy-tailed rain, all of which flows on to the next gauge."""
    rain = stats.genextreme(-0.3).rvs((1500, 3), random_state=np.random.default_rng(0)) + 2
    flow = rain.copy()
    for t in range(1, len(flow)):
        flow[t] += 0.3 * flow[t - 1] + 0.6 * np.r_[0, flow[t - 1, :-1]]
    return flow


@pytest.mark.parametrize("floor", [-np.inf, 0.5])
def test_quantile_regression_finds_the_quantiles_of_draws_from_scipy(floor):
    rng, n = np.random.default_rng(0), 20_000
    gev = stats.genextreme(-0.2, scale=np.sin(1.1) / GUMBEL_SPREAD)
    errors = gev.rvs(n, random_state=rng) - gev.mean() + np.cos(1.1) * rng.standard_normal(n)
    design = np.c_[np.ones(n), rng.standard_normal(n)]
    mean, spread = design @ [0.5, 0.3], np.exp(design @ [-0.2, 0.25])
    response = np.maximum(mean + spread * errors, floor)
    problem = QuantileProblem(response, np.full(n, floor), design, design, np.zeros(n))
    fit = problem.solve((-0.45, 0.6))
    true = mean + np.outer(np.quantile(errors, problem.levels), spread)
    misses = np.maximum(problem.quantiles(fit), floor) - np.maximum(true, floor)
    assert np.abs(misses).mean() < 0.04
    assert fit.xi == pytest.approx(0.2, abs=0.06)


def test_the_direct_forecast_is_near_least_squares_and_keeps_to_the_allowed_edges(floods):
    readings = ((floods - floods.mean(axis=0)) / floods.std(axis=0)).T
    allowed = sparse.csr_array(np.eye(3, dtype=bool) | np.eye(3, k=-1, dtype=bool))
    network = Network(np.arange(1500) > 0, 1, allowed, np.ones(3, bool), np.ones(3))
    direct, held_out = fit_direct(readings, np.full(3, 0.7), network)
    peer = LinearRegression().fit(readings[1:, :-1].T, readings[2, 1:])
    np.testing.assert_allclose(direct.weights.toarray()[2, 1:], peer.coef_, atol=0.05)
    assert not direct.weights.toarray()[~allowed.toarray()].any()
    errors = [np.nanmean((each - readings.T) ** 2) for each in (direct.forecast(readings), held_out)]
    assert errors[0] < errors[1] < 1.05 * errors[0]


@pytest.mark.slow
def test_calibration_improves_forecasts_of_floods_and_leaves_the_network_alone(floods, tmp_path):
    plain, fit = (gd.SparseGEV(calibrate=calibrate).fit(floods[:1000]) for calibrate in (False, True))
    np.testing.assert_array_equal(fit.coef, plain.coef)
    before, after = (each._predictive(floods[1000:])[0] for each in (plain, fit))
    assert scores.quantile_loss(after, floods[1000:]) < scores.quantile_loss(before, floods[1000:])
    assert scores.coverage(after, floods[1000:]) == pytest.approx(0.9, abs=0.03)

    fit.save(tmp_path / "fit.zarr")
    ahead = gd.load(tmp_path / "fit.zarr").forecast(50, [0.95])
    np.testing.assert_allclose(
        ahead["quantiles"][0, 0], fit.predict(floods, [0.95])["quantiles"][0, 1000], rtol=1e-3
    )
    np.testing.assert_allclose(ahead["predicted_mean"][-1], floods.mean(axis=0), rtol=0.1)


@pytest.mark.slow
def test_data_from_the_model_itself_keep_its_own_forecast():
    fit = gd.SparseGEV().fit(gd.simulate("sparse-gev", n_steps=400).data)
    assert fit._dataset["calibration"].isnull().all()
