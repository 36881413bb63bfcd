import pickle

import numpy as np
import pytest
from scipy import sparse

from glarp_dask.solvers.lasso import int16_product
from glarp_dask.solvers.lasso.design import Design

FORMS = {
    "float64": lambda x: x,
    "float32": lambda x: x.astype(np.float32),
    "offset": lambda x: (x + 1e4).astype(np.float32),
    "counts": lambda x: np.asfortranarray(np.ceil(x).astype(int)),
    "sparse": lambda x: sparse.csr_array(x * (x > 2)),
    "crowded sparse": lambda x: sparse.csr_array(x * (x > 0)),
    "empty": lambda x: sparse.csr_array(x.shape),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("lags", "n_rows", "n_targets"), [(1, 299, 1), (3, 297, 70), (3, 100, 5)])
def test_every_method_equals_the_lag_matrix(form, lags, n_rows, n_targets):
    rng = np.random.default_rng(0)
    features = FORMS[form](rng.normal(size=(7, 300)))
    dense = features.toarray() if sparse.issparse(features) else features.astype(float)
    matrix = np.array(
        [[dense[j, lags + r - lag] for lag in range(1, lags + 1) for j in range(7)] for r in range(n_rows)]
    )
    rows, coef = rng.normal(size=(n_targets, n_rows)), rng.normal(size=(n_targets, 7 * lags))
    used = rng.random(n_rows) < 0.8

    head = Design(features, lags).head(n_rows)
    for design in (head, pickle.loads(pickle.dumps(head))):  # noqa: S301
        assert (design.n_rows, design.n_columns) == matrix.shape
        np.testing.assert_array_equal(design.columns([6, 0, 7 * lags - 1]), matrix.T[[6, 0, -1]])
        np.testing.assert_allclose(design.correlate(rows), rows @ matrix, atol=1e-9)
        np.testing.assert_allclose(design.moments(rows), [rows @ matrix, rows @ matrix**2], atol=1e-9)
        np.testing.assert_allclose(design.predictor(coef), coef @ matrix.T, atol=1e-9)
        np.testing.assert_allclose(design.predictor(sparse.csr_array(coef)), coef @ matrix.T, atol=1e-9)
        np.testing.assert_allclose(design.gram(used)[1], np.cov(matrix[used].T, bias=True), atol=1e-9)
        assert_sketch_keeps_its_promise(design, rows)


def assert_sketch_keeps_its_promise(design, rows):
    product, error = design.sketch(rows.astype(np.float32))
    exact = design.correlate(rows) - np.outer(rows.sum(axis=1), design.centres)
    norms = np.outer(np.linalg.norm(rows, axis=1), design.scales * np.sqrt(design.features.shape[1]))
    assert np.all(np.abs(product - exact) <= error * norms)
    return error


@pytest.mark.parametrize(("lags", "n_rows"), [(1, 200), (3, 198), (2, 101)])
def test_the_integer_product_is_within_its_bound(monkeypatch, lags, n_rows):
    monkeypatch.setattr(int16_product, "is_faster", lambda *_: True)
    rng = np.random.default_rng(0)
    features = rng.standard_cauchy((20, 201)) * np.logspace(-8, 8, 20)[:, None]
    features[3], features[4] = 0, 1e6 + rng.normal(size=201)
    rows = rng.standard_cauchy((70, n_rows))
    rows[0], rows[1], rows[2] = 0, np.eye(n_rows)[-1], features[10, :n_rows]
    assert 1e-4 < assert_sketch_keeps_its_promise(Design(features, lags).head(n_rows), rows) < 1e-3


def test_wrong_shapes_are_refused():
    design = Design(sparse.eye_array(40, format="csr"), 2)
    with pytest.raises(ValueError, match="38"):
        design.correlate(np.ones((1, 40)))
    with pytest.raises(ValueError, match="38"):
        design.head(39)
    with pytest.raises(ValueError, match="80"):
        design.predictor(np.ones((1, 81)))
    with pytest.raises(IndexError):
        design.columns([80])
