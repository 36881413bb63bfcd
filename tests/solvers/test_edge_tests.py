import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from glarp_dask.families import FAMILIES
from glarp_dask.solvers.edges.p_values import q_values, rescaled, shifted
from glarp_dask.solvers.edges.refits import Refit, TargetRows
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.problem import RowProblem


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("bernoulli", sm.families.Binomial()),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_refit_equals_statsmodels(name, peer):
    rng = np.random.default_rng(0)
    features, offset = rng.normal(size=(4, 601)), rng.normal(0, 0.2, 600)
    features[1] += features[0]
    x = FAMILIES[name].sample(rng, 0.4 * features[0, :-1] - 0.3 * features[2, :-1] + offset, 2.0)
    x[:30] = np.nan
    problem = RowProblem(Design(features, 1), FAMILIES[name], x[None], np.array([2.0]), offset=offset[None])
    fit = Refit.flat(TargetRows(problem, 0)).on([0, 1, 2])
    design = sm.add_constant(features[:3, 30:-1].T)
    expected = sm.GLM(x[30:], design, peer, offset=offset[30:]).fit(scale=1.0)
    for column in range(3):
        left = fit.remainder(column)
        information = fit.weights @ left**2
        weight = fit.weight_of(column) + fit.residuals @ left / information
        assert weight == pytest.approx(expected.params[1 + column], abs=5e-4)
        assert information**-0.5 == pytest.approx(expected.bse[1 + column], rel=5e-3)


def test_q_values_need_only_the_smallest_p_values():
    p_values = np.random.default_rng(0).random(500) ** 3
    expected, small = stats.false_discovery_control(p_values), p_values <= 0.1
    q = q_values(p_values[small], 500)
    np.testing.assert_allclose(np.minimum(q, 0.1), np.minimum(expected[small], 0.1))


def test_shifts_equal_rolled_products():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    rolled = [a @ np.roll(b, shift) for shift in range(6, 195)]
    np.testing.assert_allclose(shifted(a, b, 5).scores * np.sqrt(a @ a * (b @ b) / 200), rolled)


@pytest.mark.parametrize("coincidences", [2, 3, 5, 8])
def test_the_tail_of_rare_coincidences_is_fine_and_safe(coincidences):
    rng, (a, b) = np.random.default_rng(0), np.zeros((2, 10_000))
    times = rng.permutation(10_000)
    a[times[:40]], b[times[40 - coincidences : 80 - coincidences]] = 1, 1
    a, b = a - a.mean(), b - b.mean()
    z = a @ b / np.sqrt(a @ a * (b @ b) / 10_000)
    exact = stats.hypergeom.sf(coincidences - 1, 10_000, 40, 40)
    events, met, skew = rescaled(a, b, np.full(10_000, 0.004))
    assert 0.5 * exact < shifted(events, met, 20).tail(z, skew) < exact**0.6
    assert stats.norm.sf(z) < exact / 100
