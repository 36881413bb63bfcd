"""What the low-rank and the EM model must both do."""

from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.evaluate.scores import edge_auc
from glarp_dask.families import FAMILIES
from glarp_dask.models.glarp.drivers.panel import Panel

TUNED = {
    "convex": gd.LowRankGLARP,
    "greedy": partial(gd.LowRankGLARP, solver="greedy"),
    "EM": gd.HiddenGLARP,
}
QUICK = {
    "lowrank": partial(gd.LowRankGLARP, family="poisson", penalty=0.1, solver="greedy", rank=1),
    "hidden": partial(gd.HiddenGLARP, family="poisson", penalty=0.1, n_factors=1),
}
both = pytest.mark.parametrize("model", QUICK.values(), ids=QUICK)
pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.fixture(scope="module")
def data():
    return gd.simulate("hidden", n_series=10, n_steps=150).data


def assert_same(one, other, atol):
    for name in ("coef", "intercept", "hidden_impact", "drivers"):
        xr.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=atol)


@pytest.mark.slow
def test_hidden_drivers_no_longer_hide_the_edges():
    data, truth = gd.simulate("hidden", n_factors=3)
    area = {
        name: edge_auc(model(family="poisson").fit(data).scores(), truth.coef)
        for name, model in (TUNED | {"plain": gd.GLARP}).items()
    }
    assert min(area["convex"], area["greedy"]) > max(0.88, area["plain"]) and area["EM"] > 0.93


@pytest.mark.parametrize("model", TUNED.values(), ids=TUNED)
def test_without_drivers_none_are_found(model):
    data = gd.simulate("hidden", n_series=30, n_factors=0).data
    fit, plain = (
        model(family="poisson", penalty="ebic").fit(data),
        gd.GLARP(family="poisson", penalty="ebic").fit(data),
    )
    assert fit.drivers.shape == (500, 0) and "none" in repr(fit)
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-3)


@both
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_family(model, family):
    options = {"family": family} | ({"trials": 5} if family == "binomial" else {})
    data, truth = gd.simulate("hidden", n_series=12, n_steps=250, strength=0.8, **options)
    fit = model(**options).fit(data)
    assert (fit.status == "converged").all()
    # The COM-Poisson η scales with the fitted ν, and the true ν is 1.
    loadings = fit.loadings[:, 0] / (fit.dispersion if family == "com_poisson" else 1)
    assert abs(np.corrcoef(loadings, truth.loadings[:, 0])[0, 1]) > 0.7
    assert np.isfinite(fit.forecast(2, quantiles=[0.9], paths=50).quantiles).all()


@both
@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"bounds": (0, None)}, lambda fit: fit.coef.min() == 0 < fit.coef.max()),
        ({"allowed_edges": [(0, 1)]}, lambda fit: len(fit.edges().query("source != target")) <= 1),
        ({"penalty_weights": np.full((10, 10), 1e3)}, lambda fit: fit.edges().empty),
        ({"targets": [7, 2, 4, 5]}, lambda fit: list(fit.hidden_impact.series) == [7, 2, 4, 5]),
        ({"lags": 2, "group": True}, lambda fit: ((fit.coef[0] != 0) == (fit.coef[1] != 0)).all()),
        ({"intercept": 0.3}, lambda fit: (fit.intercept == 0.3).all()),
        ({"seasonal": 12, "activity": True}, lambda fit: fit.input_coef.shape == (10, 5)),
        ({"exposure": np.full(10, np.e**5)}, lambda fit: fit.intercept.max() < -2),
        ({"relax": True}, lambda fit: fit.edges().weight.abs().median() > 0.15),
        ({"l1_ratio": 0.5, "penalty": "cv", "folds": 2}, lambda fit: fit.penalty.std() > 0),
        ({"max_iter": 1, "tol": 1e-12}, lambda fit: (fit.status == "iteration cap").all()),
    ],
)
def test_inherited_options(model, data, options, holds):
    fit = model(**options).fit(data)
    assert holds(fit) and fit.drivers.shape == (150, 1)
    assert np.isfinite(fit.predict(data).predicted_mean[2:]).all() and np.isfinite(fit.scores()).all()


@both
@pytest.mark.parametrize(("gaps", "unknown_rows"), [("drop", [0, 41, 90]), ("fill", [0, 90])])
def test_gaps_segments_and_flat_series(model, data, gaps, unknown_rows):
    values = data.values.astype(float)
    values[:, 0], values[:, 1], values[40, 2] = 0, np.nan, np.nan
    parts = [values[:90], values[90:]]
    fit = model(gaps=gaps).fit(parts)
    assert list(fit.status[:3]) == ["silent", "missing", "converged"] and not fit.hidden_impact[:2].any()
    unknown = np.isnan(fit.predict(parts, quantiles=[0.5]).quantiles[0, :, 3])
    assert list(np.flatnonzero(unknown)) == unknown_rows


@both
def test_a_saved_fit_forecasts_the_same(model, data, tmp_path):
    frame = pd.DataFrame(data.values, pd.date_range("2020-01-01", periods=150, tz="Europe/Paris"))
    fit = model().fit(frame)
    fit.save(tmp_path / "fit.zarr")
    loaded = gd.load(tmp_path / "fit.zarr")
    assert_same(fit, loaded, 0)
    xr.testing.assert_allclose(fit.forecast(3), loaded.forecast(3))
    xr.testing.assert_allclose(fit.scores(), loaded.scores(frame))


@both
@settings(max_examples=3)
@given(order=st.permutations(range(10)), width=st.integers(2, 5))
def test_order_and_blocks_do_not_matter(model, data, order, width):
    wanted = model(tol=1e-8).fit(data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("glarp_dask.models.glarp.estimation.work._CELLS_PER_TASK", 150 * width)
        fit = model(tol=1e-8).fit(data[:, order].chunk({"time": 40}))
    np.testing.assert_allclose(fit.coef, wanted.coef[:, order][:, :, order], atol=2e-3)
    np.testing.assert_allclose(fit.drivers, wanted.drivers, atol=2e-2)


@pytest.mark.slow
@both
def test_workers_give_the_same(model, data, on_workers, monkeypatch):
    monkeypatch.setattr("glarp_dask.models.glarp.estimation.work._CELLS_PER_TASK", 150 * 5)
    wanted = model(tol=1e-3).fit(data)
    with on_workers():
        fit = model(tol=1e-3).fit(data)
        forecast = fit.predict(data)
    assert_same(fit, wanted, 1e-8)
    xr.testing.assert_allclose(forecast, wanted.predict(data))


@both
def test_an_interrupted_fit_resumes(model, data, tmp_path, monkeypatch):
    refit, calls = Panel.refit, []

    def counted(*arguments, **options):
        calls.append(1)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return refit(*arguments, **options)

    monkeypatch.setattr(Panel, "refit", counted)
    stop = 0
    wanted, whole = model(tol=1e-5).fit(data), len(calls)
    stop = 2 * whole - 1
    with dask.config.set({"glarp.checkpoint-seconds": 0}):
        with checkpoints_in(tmp_path), pytest.raises(KeyboardInterrupt):
            model(tol=1e-5).fit(data)
        with checkpoints_in(tmp_path):
            assert_same(model(tol=1e-5).fit(data), wanted, 1e-10)
    assert len(calls) - stop <= 3 < whole


@pytest.mark.parametrize("name", QUICK)
def test_command_line(glarp, name, tmp_path):
    data, result = tmp_path / "data.zarr", tmp_path / "fit.zarr"
    assert (
        glarp(
            "simulate",
            name,
            "--n-series",
            15,
            "--n-factors",
            1,
            "-o",
            data,
            "--truth",
            tmp_path / "truth.zarr",
        )[0]
        == 0
    )
    assert glarp("fit", name, data, "--family", "poisson", "--penalty", "ebic", "-o", result)[0] == 0
    assert gd.load(result).drivers.size and gd.load(tmp_path / "truth.zarr").n_factors == 1
    status, out, _ = glarp("forecast", result, "--horizon", 2)
    assert status == 0 and len(out.splitlines()) == 31
