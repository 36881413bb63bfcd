"""Both E-steps against integration over a grid: two series, one lag, so a chain of two-dimensional states."""

import numpy as np
import pytest
from scipy import sparse, stats

from glarp_dask.models.extremes.sparse_gev.expectation import Cavities, Cells, Noise, Particle, Variational
from glarp_dask.solvers.statespace.hidden_var import Autoregression

VALUES = np.array([[0.3, 1.4, -0.2, 0.6, 2.0], [-0.6, 0.1, 0.9, 0.4, -0.3]])
WEIGHTS = np.array([[0.5, -0.3], [0.6, 0.0]])


def integrate(model, noise, cells):
    axis = np.linspace(-4, 4, 51)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    area = (axis[1] - axis[0]) ** 2
    errors = grid[None] - (model.intercept + grid @ WEIGHTS.T)[:, None]
    moves = stats.multivariate_normal(cov=model.covariance).pdf(errors) * area
    gev = stats.genextreme(-noise.xi, grid - noise.mean, noise.scale)
    seen = [
        np.where(np.isnan(x), 1, np.where(censored, gev.cdf(x), gev.pdf(x))).prod(axis=1)
        for x, censored in zip(cells.values.T, cells.censored.T, strict=True)
    ]
    forward, backward = [stats.norm.pdf(grid).prod(axis=1) * area * seen[0]], [np.ones(len(grid))]
    for t in range(1, len(seen)):
        forward.append(forward[-1] @ moves * seen[t])
        backward.insert(0, moves @ (backward[0] * seen[-t]))
    evidence = forward[-1].sum()
    marginals = np.array(forward) * backward / evidence
    mean = marginals @ grid
    return mean.T, np.sqrt(marginals @ grid**2 - mean**2).T, np.log(evidence)


@pytest.mark.parametrize(
    ("xi", "gappy", "shared"), [(0.0, False, 0.0), (0.2, True, 0.0), (-0.2, True, 0.4)], ids=str
)
def test_e_steps_agree_with_integration(xi, gappy, shared):
    values, censored = VALUES.copy(), np.zeros(VALUES.shape, bool)
    if gappy:
        values[0, 2], censored[1, [1, 3]] = np.nan, True
    cells, noise = Cells(values, censored), Noise(np.array([0.5, 0.4]), np.full(2, xi))
    model = Autoregression(
        sparse.csr_array(WEIGHTS),
        np.array([0.1, -0.1]),
        np.array([0.3, 0.2]),
        np.full((2, 1), shared),
        np.arange(5) > 0,
    )
    mean, spread, evidence = integrate(model, noise, cells)
    blank = Cavities.blank(values.shape)

    found = Variational.of(cells).settled(model, noise).posterior
    assert np.abs((found.mean - mean) / spread).max() < 0.03
    assert np.sqrt(found.variance) == pytest.approx(spread, rel=0.05)
    assert found.log_evidence == pytest.approx(evidence, abs=0.02)

    runs = [Particle(cells, 1000, seed)(model, noise, blank).posterior for seed in range(16)]
    for exact, estimates in [
        (mean, [run.mean for run in runs]),
        (spread**2, [run.variance for run in runs]),
        (evidence, [run.log_evidence for run in runs]),
    ]:
        assert (np.abs(np.mean(estimates, axis=0) - exact) < 4 * stats.sem(estimates)).all()
    crossed = np.mean([run.error_covariance.toarray() for run in runs], axis=0)
    assert found.error_covariance.toarray() == pytest.approx(crossed, abs=0.01)
