import cvxpy as cp
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import glarp_dask as gd

LOSSES = {
    "gaussian": lambda x, eta: cp.square(x - eta) / 2,
    "poisson": lambda x, eta: cp.exp(eta) - cp.multiply(x, eta),
    "bernoulli": lambda x, eta: cp.logistic(eta) - cp.multiply(x, eta),
    "binomial": lambda x, eta: 4 * cp.logistic(eta) - cp.multiply(x, eta),
    "negative_binomial": lambda x, eta: (
        cp.multiply(x + 2, np.log(2) + cp.logistic(eta - np.log(2))) - cp.multiply(x, eta)
    ),
    "exponential": lambda x, eta: eta + cp.multiply(x, cp.exp(-eta)),
}
EXTRA = {"binomial": {"trials": 4}, "negative_binomial": {"dispersion": 2.0}}


@pytest.fixture(scope="module", autouse=True)
def several_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("glarp_dask.models.glarp.estimation.work._LEAST_CELLS_PER_TASK", 0)
        yield


@pytest.fixture(scope="module")
def counts():
    return gd.simulate("glarp", n_series=18, n_steps=300).data


@pytest.mark.parametrize("family", LOSSES)
@pytest.mark.parametrize("constrained", [False, True])
def test_the_objective_equals_cvxpys(family, constrained):
    x = gd.simulate("glarp", family=family, n_series=4, n_steps=150, **EXTRA.get(family, {})).data.values
    weights = np.random.default_rng(0).uniform(0.5, 2, (4, 4)) if constrained else np.ones((4, 4))
    options = {"penalty_weights": weights, "bounds": (-0.1, 0.15)} if constrained else {}
    model = gd.GLARP(
        family=family, lags=2, penalty=0.01, transform="identity", **options, **EXTRA.get(family, {})
    )
    a, b = cp.Variable(8), cp.Variable()
    loss = cp.mean(LOSSES[family](x[2:, 1], np.c_[x[1:-1], x[:-2]] @ a + b))
    objective = loss + 0.01 * np.tile(weights[1], 2) @ cp.abs(a)
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    best = cp.Problem(cp.Minimize(objective), [a >= -0.1, a <= 0.15] * constrained).solve("CLARABEL", **tight)
    fit = model.fit(x)
    a.value, b.value = fit.coef[:, 1].values.ravel(), fit.intercept.values[1]
    np.testing.assert_allclose([objective.value, fit.objective[1]], best, rtol=1e-7)


@given(
    st.permutations(range(18)),
    st.integers(40, 300),
    st.integers(1, 18),
    st.integers(1, 2),
    st.sampled_from(["cv", 0.02]),
)
def test_order_chunks_and_threads_do_not_matter(counts, order, rows, columns, threads, penalty):
    model = gd.GLARP(family="poisson", penalty=penalty)
    with dask.config.set(num_workers=threads):
        shuffled = model.fit(counts.isel(series=list(order)).chunk(time=rows, series=columns))
    xr.testing.assert_allclose(shuffled.coef.sortby(["target", "source"]), model.fit(counts).coef, atol=1e-5)


def test_worker_processes_give_the_same_fit(counts, on_workers):
    model = gd.GLARP(family="negative_binomial", lags=2)
    with on_workers():
        fit = model.fit(counts)
        scores = fit.scores()
    local = model.fit(counts)
    xr.testing.assert_allclose(fit.coef, local.coef, atol=1e-9)
    xr.testing.assert_allclose(scores, local.scores(), atol=1e-6)


@pytest.mark.parametrize("penalty", ["cv", "ebic"])
def test_tuning_finds_the_network_whatever_the_units(penalty):
    data, truth = gd.simulate("glarp", family="gaussian", n_series=10, n_steps=1500)
    units = 10.0 ** np.arange(-4, 6)
    plain, scaled = (gd.GLARP(family="gaussian", penalty=penalty).fit(x) for x in (data, data * units + 1e3))
    np.testing.assert_allclose(scaled.coef * units / units[:, None], plain.coef, atol=1e-4)
    assert (plain.coef.values[truth.coef.values != 0] != 0).all()
    assert np.abs(plain.coef - truth.coef).max() < 0.15


def test_the_papers_penalty(counts):
    np.testing.assert_allclose(
        gd.GLARP(family="poisson", penalty="paper").fit(counts).penalty, 0.1 / np.sqrt(299)
    )


@pytest.mark.parametrize(
    ("family", "dispersion"),
    [("negative_binomial", 3), ("gaussian", 2), ("gumbel", 0.5), ("com_poisson", 1.5)],
)
def test_dispersion_is_recovered(family, dispersion):
    data = gd.simulate(
        "glarp", family=family, dispersion=dispersion, n_series=4, n_steps=3000, intercept=1
    ).data
    fit = gd.GLARP(family=family).fit(data)
    assert (fit.status == "converged").all()
    np.testing.assert_allclose(fit.dispersion, dispersion, rtol=0.25)


def test_a_subset_of_targets_gives_those_rows(counts):
    whole, part = (gd.GLARP(family="poisson", targets=targets).fit(counts) for targets in (None, [7, 2]))
    xr.testing.assert_allclose(part.coef, whole.coef.sel(target=[7, 2]), atol=1e-5)
    xr.testing.assert_allclose(part.forecast(1), whole.forecast(1).sel(series=[7, 2]), atol=1e-4)
    with pytest.raises(gd.InputError, match="not among the `targets`"):
        part.forecast(2)


def test_allowed_edges_as_matrix_or_list(counts):
    allowed = np.eye(18, dtype=bool)
    allowed[3, 5] = allowed[0, 1] = True
    listed = pd.DataFrame({"source": [5, 1], "target": [3, 0]})
    for form in (allowed, listed, [(5, 3), (1, 0)]):
        np.testing.assert_array_equal(
            gd.GLARP(family="poisson", penalty=0, allowed_edges=form).fit(counts).coef[0] != 0, allowed
        )


def test_listed_penalty_weights_leave_other_pairs_at_one(counts):
    matrix = np.ones((18, 18))
    matrix[3, 5], matrix[0, 1] = 0, 7
    listed = pd.DataFrame({"source": [5, 1], "target": [3, 0], "weight": [0, 7]})
    fits = [
        gd.GLARP(family="poisson", penalty=0.05, penalty_weights=form).fit(counts)
        for form in (matrix, listed)
    ]
    xr.testing.assert_allclose(fits[0].coef, fits[1].coef)
    assert fits[1].coef[0, 3, 5] != 0


def test_a_group_keeps_a_pairs_lags_together(counts):
    chosen = gd.GLARP(family="poisson", lags=3, group=True).fit(counts).coef != 0
    assert chosen.any() and not chosen.all()
    assert (chosen.any("lag") == chosen.all("lag")).all()


def test_elastic_net_matches_scikit_learn(counts):
    from sklearn.linear_model import ElasticNet

    peer = ElasticNet(0.1, l1_ratio=0.3, tol=1e-12).fit(counts.values[:-1], counts.values[1:])
    fit = gd.GLARP(family="gaussian", penalty=0.1, l1_ratio=0.3).fit(counts)
    np.testing.assert_allclose(fit.coef[0], peer.coef_, atol=1e-6)


def test_a_relaxed_fit_is_least_squares_on_the_chosen_edges(counts):
    row = gd.GLARP(family="gaussian", penalty=0.1, relax=True).fit(counts).coef.values[0, 0]
    x = counts.values
    expected = np.linalg.lstsq(np.c_[x[:-1, row != 0], np.ones(299)], x[1:, 0])[0]
    assert row.any()
    np.testing.assert_allclose(row[row != 0], expected[:-1], atol=1e-6)


@pytest.mark.parametrize(
    "kernels", ["exponential", "cosine", np.array([[3.0, 2, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])]
)
@pytest.mark.parametrize("rate", [0.02, 2])
def test_kernels_expand_to_lags(kernels, rate):
    x = np.random.default_rng(0).poisson(rate, (2000, 3))
    fit = gd.GLARP(family="poisson", lags=6, kernels=kernels, penalty=1e-4, bounds=(-9, 9)).fit(x)
    eta = fit.intercept.values + sum(
        np.log1p(x[6 - lag : -lag]) @ fit.coef.sel(lag=lag).values.T for lag in range(1, 7)
    )
    mean = fit.predict(x).predicted_mean
    np.testing.assert_allclose(mean[6:], np.exp(eta), rtol=1e-9)
    np.testing.assert_allclose(fit.forecast(1, history=x[:-1]).predicted_mean[0], mean[-1])
    np.testing.assert_allclose(fit.edges()["weight"].abs().sum(), np.abs(fit.coef).max("lag").sum())


def test_inputs_exposure_and_a_known_intercept_match_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    heat, exposure = rng.standard_normal(403), rng.uniform(1, 5, (403, 2))
    x = rng.poisson(exposure * np.exp(0.2 + 0.4 * heat[:, None]))[:400]
    model = gd.GLARP(
        family="poisson", penalty=0, intercept=0.2, inputs=pd.DataFrame({"heat": heat}), exposure=exposure
    )
    fit = model.fit(x)
    columns, offset = np.c_[np.log1p(x), heat[1:401]], 0.2 + np.log(exposure[1:401, 0])
    peer = sm.GLM(x[1:, 0], columns[:-1], sm.families.Poisson(), offset[:-1]).fit()
    np.testing.assert_allclose(np.r_[fit.coef[0, 0], fit.input_coef[0]], peer.params, atol=1e-6)
    np.testing.assert_allclose(
        fit.forecast(3).predicted_mean[0, 0], np.exp(columns[-1] @ peer.params + offset[-1]), rtol=1e-5
    )
    with pytest.raises(gd.InputError, match="one row for each"):
        fit.forecast(4)
    assert fit.forecast(4, inputs=np.zeros(4), exposure=np.ones((4, 2))).sizes["time"] == 4


def test_activity_is_the_same_in_forecasts_and_predictions(counts):
    fit = gd.GLARP(family="poisson", lags=2, activity=True, seasonal=7).fit(counts)
    ahead = fit.forecast(1, history=counts[:-1]).predicted_mean
    np.testing.assert_allclose(ahead[0], fit.predict(counts).predicted_mean[-1])


def test_simulated_bands_match_the_closed_form():
    fit = gd.GLARP.from_coefficients([[0.8]], 1.0, family="gaussian", dispersion=2.0)
    upper = fit.forecast(4, (0.975,), history=[5.0], paths=40_000).quantiles[0, :, 0]
    np.testing.assert_allclose(upper, 5 + 1.96 * 2 * np.sqrt(np.cumsum(0.64 ** np.arange(4))), rtol=0.015)


def test_an_explosive_linear_model_is_reported():
    with pytest.warns(gd.DataWarning, match="spectral radius 1.1"):
        gd.GLARP.from_coefficients([[1.1]], family="gaussian").forecast(5, history=[1.0])


def test_influence_ranks_the_hub_first():
    coef = np.diag([0.9, 0, 0, 0])
    coef[[0, 1, 3], 2] = 0.2
    first = gd.GLARP.from_coefficients(coef, family="gaussian").influence().iloc[0]
    assert (first["series"], first["drives"], first["influence"]) == (2, 3, pytest.approx(0.6))


def test_a_large_coef_is_lazy():
    truth = gd.simulate("glarp", n_series=5000, n_steps=2, burn_in=0).truth
    assert truth.coef.chunks is not None
    assert np.count_nonzero(truth.coef[0, 4999].values) == 3


def test_a_fit_survives_saving(counts, tmp_path):
    data = (
        counts.to_pandas()
        .rename(columns="s{}".format)
        .set_axis(pd.date_range("2021-03-20", periods=300, freq="h", tz="Europe/Paris"))
    )
    heat = pd.DataFrame(
        {"heat": np.sin(np.arange(310.0))}, pd.date_range(data.index[0], periods=310, freq="h")
    )
    pairs = [("s1", "s2"), ("s4", "s3")]
    fit = gd.GLARP(family="poisson", lags=2, bounds=(0, np.inf), inputs=heat, allowed_edges=pairs).fit(data)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.edges(), fit.edges())
    xr.testing.assert_equal(loaded.forecast(3, (0.9,)), fit.forecast(3, (0.9,)))
    xr.testing.assert_equal(loaded.scores(data), fit.scores())
    assert xr.open_zarr(tmp_path / "fit.zarr", consolidated=False).attrs["format_version"] == 2
    with pytest.raises(gd.InputError, match="Give them as `data`"):
        loaded.scores()
