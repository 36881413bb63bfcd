import pickle

import numpy as np
import pytest
from scipy import sparse

from glarp_dask.solvers.design import Design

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
        error = design.screen(rows.astype(np.float32)) - rows @ (matrix - design.centres)
        assert np.all(np.abs(error) < 1e-6 * n_rows * design.scales)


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
