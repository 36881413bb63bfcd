import numpy as np
import pytest
import xarray as xr

import glarp_dask as gd


def small(family, seed=1):
    return gd.simulate("lowrank", family=family, n_series=6, n_steps=80, n_factors=2, seed=seed).data


@pytest.mark.parametrize(("family", "lags"), [("gaussian", 2), ("poisson", 1), ("poisson", 2), ("gumbel", 1)])
def test_convex_objective_equals_cvxpy(family, lags):
    pytest.importorskip("cvxpy")
    from benchmarks.hidden_peer import cvxpy_problem

    data = small(family)
    fit = gd.LowRankGLARP(family=family, lags=lags, penalty=0.08, rank_penalty=0.15).fit(data)
    wanted = cvxpy_problem(data.values, family, lags, 0.08, 0.15, fit.dispersion.values).solve("CLARABEL")
    assert fit.rank > 0 and len(fit.edges()) > 0

    # From the public results alone, so that the stored factors are checked too.
    low = xr.dot(fit.factors["loadings"], fit.factors["weights"], dim="factor").transpose("lag", ...).values
    forecast = fit._predictive(data)[0]
    losses = forecast.family.loss(data.values, forecast.eta, fit.dispersion.values)
    norms = 0.08 * np.abs(fit.coef.values).sum() + 0.15 * np.linalg.svd(low, compute_uv=False).sum()
    assert norms + losses[lags:].mean(axis=0).sum() == pytest.approx(wanted, rel=1e-6)
    assert float(fit.objective.sum()) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gumbel"])
@pytest.mark.parametrize("solver", ["convex", "greedy"])
def test_a_huge_rank_penalty_gives_the_plain_model(family, solver):
    data = small(family)
    fit = gd.LowRankGLARP(family=family, penalty=0.05, rank_penalty=1e6, solver=solver).fit(data)
    plain = gd.GLARP(family=family, penalty=0.05).fit(data)
    assert fit.rank == 0 and not fit.hidden_impact.any()
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-4)
    np.testing.assert_allclose(fit.intercept, plain.intercept, atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gumbel"])
def test_the_greedy_objective_falls_at_every_step(family):
    data = gd.simulate("lowrank", family=family, n_series=25, n_steps=300, n_factors=3).data
    fit = gd.LowRankGLARP(family=family, solver="greedy", rank=3, penalty=0.1).fit(data)
    assert fit.rank == 3 and len(fit.objective_trace) > 3
    assert (np.diff(fit.objective_trace) < 0).all()


def test_factors_drivers_and_impact_agree_with_forecasts():
    data = gd.simulate("lowrank", n_series=12, n_steps=300).data
    fit = gd.LowRankGLARP(family="poisson", lags=4, kernels="exponential", n_kernels=2, rank=2).fit(data)
    low = xr.dot(fit.factors["loadings"], fit.factors["weights"], dim="factor").transpose("lag", ...).values
    past = np.log1p(data.values)
    hidden, direct = (
        sum(past[4 - lag : -lag] @ part[lag - 1].T for lag in range(1, 5)) for part in (low, fit.coef.values)
    )
    assert fit.rank > 0
    np.testing.assert_allclose(fit.drivers.values[4:] @ fit.loadings.values.T, hidden, atol=1e-9)
    np.testing.assert_allclose(
        np.log(fit.predict(data).predicted_mean[4:]), fit.intercept.values + direct + hidden, atol=1e-9
    )
    np.testing.assert_allclose(fit.hidden_impact, low.sum(axis=0) @ past.mean(axis=0))


def test_several_steps_need_every_source_as_a_target():
    fit = gd.LowRankGLARP(family="poisson", penalty=10.0, rank_penalty=0.1, targets=[0, 1]).fit(
        small("poisson")
    )
    assert fit.forecast(1).predicted_mean.shape == (1, 2)
    with pytest.raises(gd.InputError, match="targets"):
        fit.forecast(2)


def test_data_too_short_to_tune_get_no_low_rank_part():
    with pytest.warns(gd.DataWarning, match="Too few rows"):
        assert gd.LowRankGLARP(family="gaussian", penalty="ebic").fit(small("gaussian")[:10]).rank == 0


def test_rounds_do_not_magnify_rounding_errors():
    """Or the answer would depend on the kind of processor."""
    data = gd.simulate("lowrank", family="gaussian", n_series=24, n_steps=200).data
    model = gd.LowRankGLARP(family="gaussian", penalty=0.05, rank_penalty=0.1)
    one, other = (
        model.fit(data * (1 + 1e-15 * np.random.default_rng(seed).standard_normal(data.shape)))
        for seed in range(2)
    )
    assert one.rank > 10
    np.testing.assert_allclose(one.coef, other.coef, atol=1e-8)
