import cvxpy as cp
import numpy as np
import pytest

from glarp_dask.solvers.lasso.gram import gram_lasso


def regression(n=80, p=24, independent=1.0, seed=0):
    """Columns that share three factors, with an independent part of the given size."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) + independent * rng.normal(size=(n, p))
    y = rng.normal(size=(3, 4)) @ x[:, :4].T + rng.normal(size=(3, n))
    return x, y, x.T @ x / n, y @ x / n


@pytest.mark.parametrize(("n", "independent"), [(80, 1.0), (80, 1e-3), (80, 0.0), (10, 1.0)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (-0.1, 0.3), "l1_ratio": 0.6},
        {"group_size": 3},
        {"group_size": 3, "bounds": (0, np.inf)},
        {"group_size": 2, "bounds": (-0.1, 0.2), "l1_ratio": 0.8},
    ],
    ids=str,
)
def test_objective_equals_cvxpy(n, independent, options):
    x, y, gram, cross = regression(n, independent=independent)
    size, ratio = options.get("group_size", 1), options.get("l1_ratio", 1)
    low, high = np.clip(options.get("bounds", (-np.inf, np.inf)), -1e4, 1e4)
    weights = np.resize([1.0, 0.5, 2.0, 1.5], 24 // size)
    weights[1] = 0
    forbidden = np.tile(np.arange(24 // size) == 5, size)
    penalties = np.array([0.3, 0.01, 1e-4])
    found = gram_lasso(
        gram, cross, penalties, weights=np.where(forbidden, np.inf, np.tile(weights, size)), **options
    )
    assert found.converged.all()
    assert not found.coef[:, forbidden].any()
    for response, penalty, coef in zip(y, penalties, found.coef, strict=True):
        a = cp.Variable(24)
        groups = cp.reshape(a, (size, 24 // size), order="C")
        charge = ratio * cp.norm(groups, axis=0) + (1 - ratio) / 2 * cp.sum(cp.square(groups), axis=0)
        objective = cp.sum_squares(x @ a - response) / (2 * n) + penalty * weights @ charge
        best = cp.Problem(cp.Minimize(objective), [a >= low, a <= high, a[forbidden] == 0]).solve(cp.CLARABEL)
        a.value = coef
        assert np.all((low <= coef) & (coef <= high))
        assert objective.value <= best * (1 + 1e-7) + 1e-9


def test_no_penalty_is_least_squares_whatever_the_units():
    x, y, *_ = regression(independent=0.01)
    units = np.logspace(-6, 6, 24)
    found = gram_lasso((x * units).T @ (x * units), y @ (x * units), 0.0)
    assert found.converged.all()
    np.testing.assert_allclose(found.coef * units, np.linalg.lstsq(x, y.T)[0].T, atol=1e-6)


def test_the_start_does_not_matter_and_is_left_alone():
    *_, gram, cross = regression()
    start = np.full(cross.shape, 50.0)
    np.testing.assert_allclose(
        gram_lasso(gram, cross, 0.05, start=start).coef, gram_lasso(gram, cross, 0.05).coef, atol=1e-6
    )
    assert (start == 50).all()


def test_empty_columns_and_responses_give_zeros():
    found = gram_lasso(np.diag([2.0, 0.0]), np.array([[3.0, 0.0], [0.0, 0.0]]), 1.0, start=np.ones((2, 2)))
    np.testing.assert_allclose(found.coef, [[1, 0], [0, 0]])
    assert found.converged.all()


def test_a_problem_without_a_minimum_is_not_called_converged():
    assert not gram_lasso(np.ones((2, 2)), np.array([[1.0, -1.0], [np.nan, 1.0]]), 0.1).converged.any()
