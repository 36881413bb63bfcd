import numpy as np
import pytest

from glarp_dask.solvers.lasso.low_rank_atoms import _conjugate_gradients


@pytest.mark.parametrize("seed", range(5))
def test_conjugate_gradients_keep_rounding_errors_small(seed):
    """A few large eigenvalues make the usual short recurrence lose all but about six digits."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    matrix = basis * np.r_[np.geomspace(1, 1e3, 95), np.geomspace(1e4, 1e7, 5)] @ basis.T
    wanted = rng.standard_normal(100)
    one, other = (
        _conjugate_gradients(matrix.dot, wanted * (1 + 1e-15 * rng.standard_normal(100)), matrix.diagonal())
        for _ in range(2)
    )
    assert one @ matrix @ one / 2 - wanted @ one < 0
    np.testing.assert_allclose(one, other, rtol=0, atol=1e-10 * np.abs(one).max())
