"""What the three networks for extremes have in common."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.evaluate import scores

pytestmark = pytest.mark.parametrize("name", ["SparseGEV", "CopulaGranger", "TransferEntropy"])


def small(n_steps=150):
    return gd.simulate("sparse-gev", n_series=5, n_steps=n_steps, sigma=0.1)


def test_edges_and_bands(name):
    data, truth = small(900)
    fit = getattr(gd, name)().fit(data[:300])
    assert scores.edge_auc(fit.scores(), truth.coef) > 0.85
    forecast, observed = fit._predictive(data[300:])
    assert 0.87 < scores.coverage(forecast, observed.values) < 0.93


@settings(max_examples=2)
@given(order=st.permutations(range(5)), power=st.integers(-6, 6))
def test_series_order_and_units_do_not_matter(name, order, power):
    data, model = small().data, getattr(gd, name)()
    fit, other = model.fit(data), model.fit((data[:, order] + 3) * 10.0**power)
    assert other.coef.reindex_like(fit.coef).values == pytest.approx(fit.coef.values, abs=1e-3)


@pytest.mark.slow
def test_workers_and_chunks_do_not_matter(name, on_workers):
    data, model = small().data, getattr(gd, name)()
    with on_workers():
        fit = model.fit(data.chunk(time=40, series=2))
    assert fit.coef.values == pytest.approx(model.fit(data).coef.values, abs=1e-9)


@pytest.mark.slow
def test_many_blocks_on_workers_store_what_one_block_does(name, on_workers, monkeypatch, tmp_path):
    data, model = small().data.copy(), getattr(gd, name)()
    data[::17, 1], data[:, 4] = np.nan, 1.0
    with pytest.warns(gd.DataWarning, match="constant"):
        monkeypatch.setattr("glarp_dask.engine.blocks._TASK_SECONDS", 1e9)
        wanted = model.fit(data)
        monkeypatch.setattr("glarp_dask.engine.blocks._TASK_SECONDS", 1e-9)
        with on_workers(), dask.config.set({"glarp.checkpoint-seconds": 0}), checkpoints_in(tmp_path):
            fit = model.fit(data.chunk(series=2))
            found = fit.scores()
    xr.testing.assert_allclose(fit._dataset, wanted._dataset, atol=1e-8)
    xr.testing.assert_allclose(found, wanted.scores(), atol=1e-6)


def test_forecasts_use_only_the_past_and_survive_saving(name, tmp_path):
    data = small().data
    fit = getattr(gd, name)().fit(data[:-1])
    fit.save(tmp_path / "fit.zarr")
    ahead = gd.load(tmp_path / "fit.zarr").forecast(3, [0.95], exceed=[1.0])
    predicted = fit.predict(data, [0.95], exceed=[1.0])
    xr.testing.assert_allclose(ahead.isel(time=0), predicted.isel(time=-1), atol=1e-6)
    assert predicted.predicted_mean[:2].isnull().all()
    assert ahead.quantiles.notnull().all()
    with pytest.raises(gd.InputError, match="longer `history`"):
        fit.forecast(1, history=data[:1])


def test_bad_series_gaps_and_segments(name):
    values = small().data.values.copy()
    values[:, 1], values[:, 3], values[40:50, 0] = 2.0, np.nan, np.nan
    with pytest.warns(gd.DataWarning):
        fit = getattr(gd, name)().fit([values[:80], values[80:]])
    assert list(fit.status.values) == ["converged", "constant", "converged", "missing", "converged"]
    assert not fit.edges()[["source", "target"]].isin([1, 3]).any(axis=None)
    assert np.isfinite(fit.scores()).all()
    assert list(fit.forecast(3).predicted_mean.notnull().all("time")) == [True, False, True, False, True]
    assert fit.predict([values[:80], values[80:]]).predicted_mean[80:82].isnull().all()
    with pytest.raises(gd.InputError, match="needs 10 rows"):
        getattr(gd, name)().fit(values[:8])


def test_only_allowed_and_near_edges(name):
    data = small(300).data
    placed = data.assign_coords(lon=("series", [179.0, -179, -177, -175, -173]), lat=("series", [60.0] * 5))
    edges = getattr(gd, name)(max_distance=115).fit(placed).edges()  # neighbours are 111 km apart
    assert (edges.source - edges.target).abs().max() == 1
    pair = tuple(getattr(gd, name)().fit(data).edges().query("source != target").iloc[0, :2].astype(int))
    edges = getattr(gd, name)(allowed_edges=[pair]).fit(data).edges().query("source != target")
    assert set(zip(edges.source, edges.target, strict=True)) == {pair}
    with pytest.raises(gd.InputError, match="places"):
        getattr(gd, name)(max_distance=5).fit(data)
