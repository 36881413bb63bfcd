import numpy as np
import pytest
from scipy import optimize, stats

from glarp_dask.families import FAMILIES
from glarp_dask.families.negative_binomial import NegativeBinomial
from glarp_dask.solvers.stats.panel_glm import (
    SHARED,
    AdditiveBlock,
    LinearBlock,
    PanelFit,
    PanelPrior,
    fit_panel,
    lasting_variances,
    series_sums,
)


def poisson_panel(slopes, seed=0):
    rng = np.random.default_rng(seed)
    columns = np.stack([np.ones((len(slopes), 400)), rng.standard_normal((len(slopes), 400))], axis=2)
    levels = rng.normal(0, 0.3, (len(slopes), 1))
    counts = rng.poisson(np.exp(levels + slopes[:, None] * columns[..., 1])).astype(float)
    block = LinearBlock(counts, np.zeros(counts.shape), columns)
    prior = PanelPrior(np.zeros(3), np.ones(3), np.array([0.1, SHARED, SHARED]), np.zeros(3, bool))

    def sums_at(weights):
        sums = series_sums(block, weights, FAMILIES["poisson"], np.ones(len(slopes)), False)
        return sums._replace(pearson=np.ones(len(slopes)))

    return block, fit_panel(sums_at, PanelFit.start(prior, len(slopes)), prior)


def test_the_fit_is_the_mode_that_a_general_optimiser_finds():
    block, fit = poisson_panel(np.full(6, 0.5))

    def objective(weights):
        eta = weights[0] + weights[2:, None] + weights[1] * block.columns[..., 1]
        prior = (weights[:2] ** 2).sum() + (weights[2:] ** 2).sum() / 0.1
        return prior / 2 - stats.poisson.logpmf(block.responses, np.exp(eta)).sum()

    best = optimize.minimize(objective, np.zeros(8)).x
    assert fit.status == "converged"
    np.testing.assert_allclose(np.r_[fit.shared[:2], fit.effects[:, 0]], best, atol=1e-3)


@pytest.mark.parametrize("spread", [0, 0.2])
def test_the_halves_tell_how_much_a_weight_differs_between_series(spread):
    slopes = np.random.default_rng(1).normal(0.3, spread, 60)
    assert np.sqrt(lasting_variances(poisson_panel(slopes)[1])[1]) == pytest.approx(slopes.std(), abs=0.03)


def test_the_additive_derivatives_equal_differences():
    rng = np.random.default_rng(0)
    block = AdditiveBlock(
        np.zeros((1, 5)), rng.random((1, 5)), rng.random((1, 5, 3)), np.eye(2)[[0, 1, 1]], rng.random((5, 2))
    )
    weights = rng.standard_normal(7)
    differences = optimize.approx_fprime(weights, lambda at: block.predictor(at[None])[0][0])
    np.testing.assert_allclose(block.predictor(weights[None])[1][0], differences, atol=1e-6)


@pytest.mark.parametrize("prior", [(0, np.inf), (1, 0.05)])
@pytest.mark.parametrize(("mean", "size"), [(0.2, 0.3), (20, 4), (5000, 50)])
def test_sizes_maximise_scipys_density(mean, size, prior):
    x = np.random.default_rng(0).negative_binomial(size, size / (size + mean), 300).astype(float)

    def cost(at):
        density = stats.nbinom.logpmf(x, np.exp(at), 1 / (1 + mean / np.exp(at))).sum()
        return (at - prior[0]) ** 2 / prior[1] / 2 - density

    best = optimize.minimize_scalar(cost, bounds=(-5, 8), options={"xatol": 1e-8}).x
    found = NegativeBinomial(prior).estimate_dispersion(
        np.r_[x, np.nan][None], np.full((1, 301), np.log(mean))
    )
    assert np.log(found[0]) == pytest.approx(best, abs=1e-4)
