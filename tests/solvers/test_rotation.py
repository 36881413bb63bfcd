import numpy as np
import pytest
from scipy.stats import ortho_group
from statsmodels.multivariate.factor_rotation import rotate_factors

from glarp_dask.solvers.statespace import rotation


def mixed_patches(n_rows, size=6):
    rng = np.random.default_rng(0)
    patches = np.eye(size)[rng.integers(size, size=n_rows)] * rng.exponential(size=(n_rows, 1))
    return (patches + 0.1 * rng.standard_normal(patches.shape)) @ ortho_group.rvs(size, random_state=rng)


def assert_same_axes(one, other, tolerance):
    np.testing.assert_allclose(np.abs(one.T @ other).max(axis=0), 1, atol=tolerance)


def test_equals_statsmodels():
    loadings = mixed_patches(200)
    found = rotation.varimax(loadings)
    np.testing.assert_allclose(found.T @ found, np.eye(6), atol=1e-12)
    assert_same_axes(found, rotate_factors(loadings / 5, "varimax")[1], 1e-6)


def test_a_sample_of_rows_finds_the_same_axes_in_any_order(monkeypatch):
    loadings = mixed_patches(20_000)
    exact = rotation.varimax(loadings)
    monkeypatch.setattr(rotation, "_SAMPLE_WORK", 0)
    sampled = rotation.varimax(loadings)
    assert_same_axes(sampled, exact, 1e-5)
    assert rotation.varimax(loadings[::-1]) == pytest.approx(sampled, abs=1e-10)
