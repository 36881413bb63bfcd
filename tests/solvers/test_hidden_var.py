import numpy as np
import pytest
from scipy import linalg, sparse

from glarp_dask.solvers.statespace.hidden_var import Autoregression, smooth


@pytest.mark.parametrize(("exact", "shocks", "slack"), [(True, 0, 1e-9), (True, 2, 1e-9), (False, 0, 0.05)])
def test_smoother_matches_dense_algebra(exact, shocks, slack):
    rng = np.random.default_rng(0)
    n, n_steps = 6, 24
    weights = rng.uniform(-0.6, 0.6, (n, 2 * n)) * (rng.random((n, 2 * n)) < 0.2)
    rows = np.arange(n_steps) % 12 >= 2
    model = Autoregression(
        sparse.csr_array(weights),
        rng.normal(size=n),
        rng.uniform(0.3, 1, n),
        rng.normal(size=(n, shocks)),
        rows,
    )
    precision = rng.uniform(0.5, 2, (n, n_steps)) * (rng.random((n, n_steps)) > 0.1)
    shift = precision * rng.normal(size=precision.shape)

    back = [np.diag(rows) @ np.eye(n_steps, k=-lag) for lag in (1, 2)]
    difference = np.eye(n * n_steps) - np.kron(back[0], weights[:, :n]) - np.kron(back[1], weights[:, n:])
    noise = linalg.block_diag(*(model.covariance if row else np.eye(n) for row in rows))
    prior_mean = np.linalg.solve(difference, np.kron(rows, model.intercept))
    prior = difference.T @ np.linalg.solve(noise, difference)
    covariance = np.linalg.inv(prior + np.diag(precision.T.ravel()))
    linear = prior @ prior_mean + shift.T.ravel()
    mean = covariance @ linear
    evidence = (
        np.linalg.slogdet(prior @ covariance)[1] + linear @ mean - prior_mean @ prior @ prior_mean
    ) / 2
    with_errors = (difference @ covariance).reshape(n_steps, n, n_steps, n)
    crossed = np.mean(
        [np.hstack([with_errors[t, :, t - 1], with_errors[t, :, t - 2]]) for t in np.flatnonzero(rows)], 0
    )

    found = smooth(model, precision, shift, 0 * shift, exact)
    assert found.mean.T.ravel() == pytest.approx(mean, abs=slack / 20)
    assert found.variance.T.ravel() == pytest.approx(np.diag(covariance), rel=2 * slack)
    assert found.log_evidence == pytest.approx(evidence, abs=10 * slack)
    assert found.error_covariance.toarray()[weights != 0] == pytest.approx(
        crossed[weights != 0], abs=slack / 2
    )
