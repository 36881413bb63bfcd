import numpy as np
import pytest
from sklearn.covariance import graphical_lasso as peer

from glarp_dask.solvers.edges.graphical_lasso import graphical_lasso


@pytest.mark.parametrize("tol", [0.03, 1e-7])
@pytest.mark.parametrize(("n_rows", "penalty"), [(200, 0.03), (20, 0.2), (200, 2.0)])
def test_it_agrees_with_scikit_learn_even_when_stopped_early(n_rows, penalty, tol):
    values = np.random.default_rng(0).standard_normal((30, n_rows))
    values[1:] += 0.7 * values[:-1]
    correlation = np.corrcoef(values)
    wanted = peer(correlation + penalty * np.eye(30), penalty, tol=tol, enet_tol=1e-10)[1]
    lower, diagonal, converged = graphical_lasso(correlation, penalty, tol=tol)
    assert converged
    np.testing.assert_allclose((lower + lower.T).toarray() + np.diag(diagonal), wanted, atol=1e-4)
    np.testing.assert_array_equal(lower.toarray() != 0, np.tril(wanted, -1) != 0)


def test_it_says_when_it_runs_out_of_sweeps_or_breaks_down():
    rng = np.random.default_rng(0)
    assert not graphical_lasso(np.corrcoef(rng.random((9, 12))), 0.05, tol=1e-12, max_iter=1).converged
    with pytest.raises(FloatingPointError):
        graphical_lasso(np.array([[1.0, 2.0], [2.0, 1.0]]), 0.1, tol=1e-3)
