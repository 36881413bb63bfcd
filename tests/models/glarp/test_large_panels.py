"""What only a large panel meets: one penalty for all targets, and a design in a file."""

import copy
import gc
import pickle

import dask.config
import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.models.glarp.estimation import common_penalty, source_file, tuning, work
from glarp_dask.solvers.lasso import design
from glarp_dask.solvers.lasso.design_file import DesignFile

STEPS = np.arange(len(tuning.GRID))


def curves(best, noise=0.0):
    """(target, fold, grid): parabolas around each target's best step, cut off as a search leaves them."""
    centres = best[:, None, None] + noise * np.random.default_rng(0).standard_normal((len(best), 3, 1))
    return np.where(best[:, None, None] + 2 >= STEPS, (STEPS - centres) ** 2, np.nan)


def test_like_targets_get_one_penalty_between_the_steps_of_the_grid():
    score = common_penalty.common_score(curves(np.full(64, 4.5), noise=0.7), np.zeros((64, len(STEPS))))
    assert score == pytest.approx(np.sqrt(tuning.GRID[4] * tuning.GRID[5]), rel=0.05)


@pytest.mark.parametrize("best", [np.repeat([3, 6], 32), np.r_[np.full(63, 3), 12]], ids=["half", "one"])
def test_unlike_targets_keep_their_own_penalties(best):
    assert common_penalty.common_score(curves(best), np.zeros((64, len(STEPS)))) is None


@pytest.mark.slow
def test_a_large_panel_is_tuned_on_a_sample_whatever_its_order(monkeypatch, tmp_path):
    data = gd.simulate("glarp", n_series=260, n_steps=700).data
    model, order = gd.GLARP(family="poisson"), np.random.default_rng(0).permutation(260)
    fit, shuffled = model.fit(data[:500]), model.fit(data[:500, order].chunk(time=70, series=33))
    assert np.isfinite(fit._dataset["held_out_error"].values[:, 0]).sum() == common_penalty.SAMPLED
    np.testing.assert_allclose(shuffled.coef.values[0], fit.coef.values[0][order][:, order], atol=1e-5)
    fit.save(tmp_path / "fit.zarr")
    assert "a sample of 64 series" in str(gd.load(tmp_path / "fit.zarr"))

    def held_out_loss(fit):
        return -fit._predictive(data)[0].last(200).log_density(data.values[-200:]).mean()

    monkeypatch.setattr(common_penalty, "FEWEST_TARGETS", np.inf)
    assert held_out_loss(fit) < held_out_loss(model.fit(data[:500]))


@pytest.mark.slow
def test_a_tuned_size_is_near_the_one_of_the_joint_optimum():
    data = gd.simulate("glarp", family="negative_binomial", dispersion=2.0, n_series=8, n_steps=600).data
    rough, exact = (
        gd.GLARP(family="negative_binomial", pool=False, tol=tol).fit(data) for tol in (None, 1e-6)
    )
    np.testing.assert_allclose(rough._dataset["dispersion"], exact._dataset["dispersion"], rtol=0.02)
    np.testing.assert_allclose(rough.coef, exact.coef, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "lags": 2, "pool": True, "group": True},
        {"family": "poisson", "transform": "identity", "gaps": "drop", "activity": True, "penalty": 0.02},
        {"family": "gaussian", "lags": 6, "kernels": "exponential", "penalty": 0.02},
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
def test_a_design_in_a_file_gives_the_same_fit(options, monkeypatch, tmp_path):
    data = gd.simulate("glarp", n_series=40, n_steps=300).data.astype(float)
    if "gaps" in options:
        data[5, 3] = np.nan
    wanted, opened, open_file = gd.GLARP(**options).fit(data), [], source_file.SourceFile.design
    scores = wanted.scores()
    monkeypatch.setattr(work, "fits_a_worker", lambda _: False)
    monkeypatch.setattr(work, "CELLS_PER_READ", 3000)
    monkeypatch.setattr(design, "_CHUNK", 1)
    monkeypatch.setattr(source_file.SourceFile, "design", lambda file: opened.append(1) or open_file(file))
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        found = gd.GLARP(**options).fit(data)
        np.testing.assert_allclose(found.coef, wanted.coef, atol=1e-6)
        np.testing.assert_allclose(found.scores(), scores, rtol=1e-3, atol=1e-3)
    del found
    gc.collect()
    assert opened
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_design_in_a_file_travels_as_its_path(dtype, tmp_path):
    rng = np.random.default_rng(0)
    features = (rng.standard_normal((50, 400)) + 1000 * (np.arange(50)[:, None] == 7)).astype(dtype)
    features.tofile(tmp_path / "features")
    original = DesignFile(tmp_path / "features", 50, dtype, 2).head(300)
    head, rows = copy.deepcopy(original), rng.standard_normal((3, 300)).astype(np.float32)
    matrix = np.vstack([features[:, 1:301], features[:, :300]]).astype(float)
    assert len(pickle.dumps(original)) < 1000
    np.testing.assert_allclose(head.screen(rows), rows @ (matrix.T - head.centres), atol=1e-4)
    np.testing.assert_allclose(head.correlate(rows), rows @ matrix.T)
