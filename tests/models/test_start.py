"""A refit that goes on from an earlier fit."""

import numpy as np
import pytest

import glarp_dask as gd


@pytest.mark.parametrize(
    ("family", "penalty"),
    [("poisson", 0.02), ("gaussian", 0.02), ("negative_binomial", 0.02), ("poisson", "cv")],
)
def test_glarp_ends_where_a_fresh_fit_does(family, penalty):
    data = gd.simulate("glarp", family=family, n_series=8).data
    model = gd.GLARP(family=family, penalty=penalty)
    refit = model.fit(data, start=model.fit(data[:400]))
    np.testing.assert_allclose(refit.coef, model.fit(data).coef, atol=1e-4)


@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
def test_glarp_begins_at_the_earlier_weights():
    data = gd.simulate("glarp", family="poisson", n_series=8).data.copy()
    data[:, 2] = 0
    exact = gd.GLARP(family="poisson", penalty=0.02).fit(data)
    hurried = gd.GLARP(family="poisson", penalty=0.02, max_iter=1)
    assert abs(hurried.fit(data).coef - exact.coef).max() > 1e-3
    assert abs(hurried.fit(data, start=exact).coef - exact.coef).max() < 1e-5


@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
def test_lds_goes_on_from_the_earlier_maps():
    data = gd.simulate("lds", n_series=12, n_steps=300, n_states=3, design="paper").data
    options = {"n_states": 3, "penalty": 0, "ridge": 0, "rotation": "none"}
    earlier = gd.LDS(**options).fit(data[:290])
    hurried = gd.LDS(**options, max_iter=1)
    fresh, refit = (hurried.fit(data, start=start).objective_trace[-1] for start in (None, earlier))
    assert refit < fresh
    assert refit == pytest.approx(gd.LDS(**options).fit(data).objective_trace[-1].item(), rel=1e-3)


def test_a_start_that_does_not_suit_is_set_aside():
    data = gd.simulate("glarp", family="gaussian", n_series=6).data
    network, states = gd.GLARP(family="gaussian", penalty=0.1), gd.LDS(n_states=2, penalty=0, ridge=0)
    for model, start in [
        (network, network.fit(data[:, :5])),
        (network, network._replace(lags=2).fit(data)),
        (network, states.fit(data)),
        (states, states._replace(n_states=1).fit(data)),
        (gd.GEV(), gd.GEV().fit(data)),
    ]:
        with pytest.warns(gd.DataWarning, match="afresh"):
            refit = model.fit(data, start=start)
        assert refit._dataset.equals(model.fit(data)._dataset)
    with pytest.raises(gd.InputError, match="should be a fit"):
        network.fit(data, start="fit.zarr")
