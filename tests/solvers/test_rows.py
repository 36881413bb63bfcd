import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special

from glarp_dask.families import FAMILIES
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.rows import RowProblem, max_penalty, solve_rows

DISPERSIONS = {"binomial": 5.0, "negative_binomial": 2.0, "com_poisson": 1.6, "gumbel": 0.7}


def make_problem(family="poisson", n=150, n_features=20, lags=2, n_targets=2, density=0.6, seed=0, **options):
    rng = np.random.default_rng(seed)
    features = rng.gamma(2, 0.5, (n_features, n + lags)) * (rng.random((n_features, n + lags)) < density)
    design = Design(sparse.csr_array(features) if density < 0.1 else features, lags)
    coef = rng.normal(0, 0.3, (n_targets, design.n_columns)) * (
        rng.random((n_targets, design.n_columns)) < 0.15
    )
    dispersion = np.full(n_targets, DISPERSIONS.get(family, 1.0))
    responses = FAMILIES[family].sample(rng, design.predictor(coef), dispersion[:, None])
    return RowProblem(design, FAMILIES[family], responses, dispersion, **options)


def self_driven(family, data, lags=1, **options):
    """Each series of `data`, (series, T), on the past of all."""
    data = np.asarray(data, dtype=float)
    return RowProblem(Design(data, lags), FAMILIES[family], data[:, lags:], np.ones(len(data)), **options)


def conic_loss(name, x, eta, dispersion):
    if name == "com_poisson":
        counts = np.arange(14.0)
        exponents = cp.outer(eta, counts) - dispersion * special.gammaln(counts + 1)[None]
        return cp.log_sum_exp(exponents, axis=1) - cp.multiply(x, eta)
    z, log_size = (x - eta) / dispersion + np.euler_gamma, np.log(dispersion)
    return {
        "gaussian": cp.square(x - eta) / 2,
        "poisson": cp.exp(eta) - cp.multiply(x, eta),
        "bernoulli": cp.logistic(eta) - cp.multiply(x, eta),
        "binomial": dispersion * cp.logistic(eta) - cp.multiply(x, eta),
        "negative_binomial": cp.multiply(x + dispersion, cp.logistic(eta - log_size) + log_size)
        - cp.multiply(x, eta),
        "exponential": eta + cp.multiply(x, cp.exp(-eta)),
        "gumbel": log_size + z + cp.exp(-z),
    }[name]


def assert_equals_cvxpy(problem, penalty, solution, row=0):
    """The reported objective is that of the coefficients, and is cvxpy's minimum."""
    design, used = problem.design, ~np.isnan(problem.responses[row])
    a, b, g = cp.Variable(design.n_columns), cp.Variable(), cp.Variable(max(problem.n_inputs, 1))
    eta = design.columns(np.arange(design.n_columns)).T @ a + b * problem.fit_intercept
    if problem.offset is not None:
        eta += np.broadcast_to(problem.offset, problem.responses.shape)[row]
    if problem.inputs is not None:
        eta += problem.inputs.T @ g
    weights = problem.group_weights[row % len(problem.group_weights)]
    groups = cp.reshape(a, (problem.group_size, len(weights)), order="C")
    charge = problem.l1_ratio * cp.norm(groups, axis=0) + (1 - problem.l1_ratio) / 2 * cp.sum(
        cp.square(groups), axis=0
    )
    losses = conic_loss(problem.family.name, problem.responses[row, used], eta[used], problem.dispersion[row])
    objective = cp.sum(losses) / used.sum() + penalty * np.nan_to_num(weights, posinf=0) @ charge
    if problem.input_penalty is not None:
        objective += cp.quad_form(g, problem.input_penalty[row]) / 2
    low, high = np.clip(problem.bounds, -50, 50)
    forbidden = np.tile(np.isinf(weights), problem.group_size)
    limits = [a >= low, a <= high, cp.multiply(forbidden, a) == 0]
    best = cp.Problem(cp.Minimize(objective), limits).solve(
        cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9
    )

    a.value, b.value = solution.coef[[row]].toarray()[0], solution.intercept[row]
    g.value = solution.input_coef[row] if problem.n_inputs else np.zeros(1)
    assert solution.status[row] == "converged"
    assert all(limit.value(0) for limit in limits)
    np.testing.assert_allclose(solution.predictor[row], eta.value, atol=1e-10)
    assert solution.objective[row] == pytest.approx(objective.value, rel=1e-9)
    assert solution.objective[row] == pytest.approx(best, rel=1e-7)


def with_everything(problem):
    """Gaps, an offset, collinear and empty inputs, and weights of every kind."""
    rng = np.random.default_rng(1)
    n_targets, n = problem.responses.shape
    wave = np.sin(np.arange(n) / 5)
    weights = rng.uniform(0.5, 2, (n_targets, problem.design.n_columns // problem.group_size))
    weights[:, 1], weights[:, 2:5] = 0, np.inf
    return replace(
        problem,
        responses=np.where(rng.random((n_targets, n)) < 0.15, np.nan, problem.responses),
        offset=rng.normal(0, 0.2, n),
        inputs=np.stack([wave, 3 - 2 * wave, np.zeros(n), rng.normal(size=n)]),
        weights=np.tile(weights, problem.group_size),
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # cvxpy's, short of 1e-9
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "options",
    [
        None,
        {"bounds": (-0.1, 0.15), "l1_ratio": 0.7},
        {"group_size": 2, "bounds": (0, np.inf), "density": 0.08},
    ],
    ids=["plain", "boxed elastic net", "sparse non-negative groups"],
)
def test_objective_equals_cvxpy(family, options):
    problem = make_problem(family) if options is None else with_everything(make_problem(family, **options))
    penalties = 0.15 * max_penalty(problem)
    solution = solve_rows(problem, penalties)
    assert solution.coef[[1]].nnz > 2
    assert_equals_cvxpy(problem, penalties[1], solution, row=1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("n_targets", [2, 40])
def test_other_options_equal_cvxpy(family, n_targets):
    problem = with_everything(make_problem(family, n_targets=n_targets, group_size=2, bounds=(-0.05, 0.2)))
    problem = replace(
        problem, responses=np.nan_to_num(problem.responses) + np.where(np.arange(150) % 9, 0, np.nan)
    )
    input_penalty = np.tile(np.eye(4) + 0.5, (n_targets, 1, 1))
    for change in (
        {},
        {"fit_intercept": False, "inputs": None},
        {"input_penalty": input_penalty},
        {"l1_ratio": 0.0},
    ):
        changed = replace(problem, **change)
        assert_equals_cvxpy(changed, 0.02, solve_rows(changed, 0.02))
    assert_equals_cvxpy(problem, 0, solve_rows(problem, 0))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_more_columns_than_rows(family):
    problem = make_problem(family, n=30, n_features=50)
    assert_equals_cvxpy(problem, 0.01, solve_rows(problem, 0.01))


@pytest.mark.parametrize("options", [{}, {"group_size": 2, "bounds": (0, 1), "l1_ratio": 0.5}])
def test_max_penalty_is_where_the_first_edge_enters(options):
    problem = with_everything(make_problem(n_targets=6, **options))
    top, penalised = max_penalty(problem), problem.weights > 0
    above, below = solve_path(problem, np.outer([1, 0.9999], top))
    assert not above.coef.toarray()[penalised].any()
    assert (below.coef.toarray() * penalised).any(axis=1).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_path_equals_single_fits_from_any_start(family):
    problem = make_problem(family, n_features=60, n_targets=4)
    penalties = np.outer([1.5, 0.5, 0.3, 0.15, 0.05, 0.2, 3], max_penalty(problem))
    path = list(solve_path(problem, penalties))
    wild = replace(path[2], coef=path[2].coef * 500)
    for values, step in zip(penalties, path, strict=True):
        for start in (None, path[2], wild):
            single = solve_rows(problem, values, start=start)
            assert (single.status == "converged").all()
            np.testing.assert_allclose(single.predictor, step.predictor, atol=1e-4)
            np.testing.assert_allclose(single.objective, step.objective, rtol=1e-10)


@given(
    st.integers(0, 1000), st.sampled_from(["gaussian", "poisson", "bernoulli"]), st.sampled_from([0.05, 0.6])
)
def test_an_answer_does_not_depend_on_its_block_or_the_order_of_series(seed, family, density):
    problem = make_problem(family, n_features=30, lags=1, n_targets=20, density=density, seed=seed)
    order = np.random.default_rng(seed).permutation(30)
    part = RowProblem(
        Design(problem.design.features[order], 1), problem.family, problem.responses[[7]], np.ones(1)
    )
    whole = solve_rows(problem, 0.01).coef.toarray()
    np.testing.assert_allclose(solve_rows(part, 0.01).coef.toarray()[0], whole[7, order], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gumbel"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-15, 0), (1e15, 0), (1, 1e6)])
def test_the_units_and_origin_of_features_do_not_matter(family, scale, shift):
    problem = make_problem(family, n_features=30)
    problem.responses[:, 50:53] = np.nan
    features = problem.design.features * scale + shift
    features[:, 51] = 0  # stands in for a missing value
    expected = solve_rows(problem, 0.02)
    found = solve_rows(replace(problem, design=Design(features, 2)), 0.02 * scale)
    assert (found.status == "converged").all()
    np.testing.assert_allclose(found.coef.toarray() * scale, expected.coef.toarray(), atol=1e-5)


def test_strongly_correlated_kernels_on_rare_events():
    rng = np.random.default_rng(2)
    events = (rng.random((8, 600)) < 0.03).astype(float)
    kernels = [
        np.convolve(row, np.exp(-np.arange(600) / tau))[:600] for tau in (20, 25, 30) for row in events
    ]
    for size in (1, 3):
        problem = RowProblem(
            Design(np.array(kernels), 1), FAMILIES["poisson"], events[:1, 1:], np.ones(1),
            bounds=(0, np.inf), group_size=size,
        )  # fmt: skip
        assert_equals_cvxpy(problem, 1e-5, solve_rows(problem, 1e-5))


def test_long_series_meet_the_optimality_conditions():
    problem = make_problem(n=9000, n_features=10)
    assert worst_violation(problem, 0.005, solve_rows(problem, 0.005)) < 2e-6


def test_counts_in_the_thousands():
    problem = self_driven("poisson", np.random.default_rng(0).poisson(2000, (3, 200)))
    for solution in solve_path(problem, np.array([[10.0], [1e-3], [0]])):
        assert (solution.status == "converged").all()
        np.testing.assert_allclose(np.exp(solution.predictor), 2000, rtol=0.02)


def test_without_edges_the_intercept_is_the_log_mean():
    problem = self_driven("poisson", np.random.default_rng(0).poisson(20, (2, 300)))
    for penalty in (1e3, np.inf):
        np.testing.assert_allclose(
            solve_rows(problem, penalty).intercept, np.log(problem.responses.mean(axis=1)), atol=1e-12
        )


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_perfect_separation_is_reported(tol):
    a = np.random.default_rng(0).random(200) < 0.5
    problem = self_driven("bernoulli", [a, np.append(0, a[:-1])])
    penalised, free = solve_path(problem, np.array([[0.01], [0.0]]), tol=tol)
    assert penalised.status.tolist() == ["converged", "converged"]
    assert 0 < penalised.coef[1, 0] < 10
    assert free.status.tolist() == ["converged", "separation"]
    assert np.isfinite(free.predictor).all()


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("flipped", [False, True])
def test_quasi_separation_is_reported_unless_a_bound_stops_it(tol, flipped):
    draws = np.random.default_rng(0).poisson(0.5, 500)
    y = np.array(list(itertools.accumulate(draws, lambda last, draw: 0 if last else draw)))
    problem = self_driven("poisson", [y])
    if flipped:  # the separating direction then moves the intercept too
        problem = replace(problem, design=Design(3.0 - y[None], 1))
    assert solve_rows(problem, 0, tol=tol).status[0] == "separation"
    bounded = solve_rows(replace(problem, bounds=(-4, 4)), 0, tol=tol)
    assert (bounded.status[0], abs(bounded.coef[0, 0])) == ("converged", 4)


def test_a_separating_input_is_reported():
    problem = make_problem(inputs=(np.arange(150) < 10)[None] * 1.0)
    problem.responses[0, :10] = 0
    assert solve_rows(problem, 0.05).status.tolist() == ["separation", "converged"]


def test_targets_without_a_finite_intercept_are_marked():
    problem = make_problem("bernoulli", n_targets=4)
    expected = solve_rows(problem, 0.01)
    problem.responses[:3] = np.array([[0], [1], [np.nan]])
    solution = solve_rows(problem, 0.01, start=expected)
    assert solution.status.tolist() == ["silent", "constant", "no rows", "converged"]
    assert solution.coef[:3].nnz == 0
    assert not max_penalty(problem)[:3].any()
    assert np.isfinite(solution.predictor).all()
    assert np.isfinite(solution.objective).all()
    np.testing.assert_allclose(solution.predictor[3], expected.predictor[3], atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("penalty", [0, 0.01])
def test_constant_and_duplicate_columns(family, penalty):
    problem = make_problem(family, n_features=4, lags=1, n_targets=8)
    features = problem.design.features
    padded = np.concatenate([features, np.full((3, 151), [[0.0], [0.1], [2.0]]), features[:1]])
    solution = solve_rows(replace(problem, design=Design(padded, 1)), penalty)
    assert (solution.status == "converged").all()
    assert solution.coef[:, 4:7].nnz == 0
    np.testing.assert_allclose(solution.objective, solve_rows(problem, penalty).objective, rtol=1e-10)


@pytest.mark.parametrize("n_targets", [1, 8])
def test_a_perfect_gaussian_fit_converges(n_targets):
    problem = make_problem("gaussian", n_targets=n_targets)
    problem.responses[:] = 5 + 2 * problem.design.columns([3])
    solution = solve_rows(problem, 0)
    assert (solution.status == "converged").all()
    np.testing.assert_allclose(solution.predictor, problem.responses, atol=1e-7)


def test_the_iteration_cap_is_reported():
    assert (solve_rows(make_problem(), 0.01, max_iter=1).status == "iteration cap").all()


@pytest.mark.parametrize(
    "change",
    [{"responses": np.ones((2, 9))}, {"inputs": np.ones((1, 9))}, {"weights": np.ones(3)},
     {"weights": -np.ones(40)}, {"group_size": 3}, {"bounds": (1, 2)}],
)  # fmt: skip
def test_malformed_problems_are_refused(change):
    with pytest.raises(ValueError, match=r"Expected|must|groups"):
        replace(make_problem(), **change)


def worst_violation(problem, penalty, solution):
    """The largest breach of a plain lasso's optimality conditions, as a share of the penalty."""
    residual = problem.family.derivatives(problem.responses, solution.predictor, problem.dispersion[:, None])[
        0
    ]
    gradient = problem.design.correlate(np.nan_to_num(residual)) / np.isfinite(residual).sum(
        axis=1, keepdims=True
    )
    signs = np.sign(solution.coef.toarray())
    return np.max(np.where(signs, np.abs(gradient / penalty + signs), np.abs(gradient) / penalty - 1))


@pytest.mark.parametrize(("density", "penalties"), [(0.6, [0.1, 0.03, 0.015]), (0.02, [0.03, 0.01, 0.003])])
@pytest.mark.parametrize("shared", [0, 1])
def test_wide_problems_meet_the_optimality_conditions(density, penalties, shared):
    rng = np.random.default_rng(0)
    features = rng.poisson(density * rng.gamma(2, 0.5, 601) ** shared, (520, 601)).astype(float)
    design = Design(sparse.csr_array(features), 1)
    problem = RowProblem(design, FAMILIES["poisson"], rng.poisson(0.5, (41, 600)) * 1.0, np.ones(41))
    solution = None
    for penalty in penalties:
        solution = solve_rows(problem, penalty, start=solution)
        assert (solution.status == "converged").all()
        assert worst_violation(problem, penalty, solution) < 2e-6
    assert solution.coef.nnz > 41 * 100


@pytest.mark.parametrize("family", FAMILIES)
def test_merging_quiet_rows_changes_nothing(family):
    problem = make_problem(family, n=4500, density=0.01)
    problem.responses[np.random.default_rng(0).random((2, 4500)) < 0.8] = 0
    problem.responses[0, :20] = np.nan
    penalties = 0.3 * max_penalty(problem)
    merged, plain = (solve_rows(each, penalties) for each in (problem, replace(problem, offset=np.zeros(1))))
    assert (merged.status == "converged").all()
    assert merged.coef.nnz > 0
    np.testing.assert_allclose(merged.objective, plain.objective, rtol=1e-11)
    np.testing.assert_allclose(merged.predictor, plain.predictor, atol=1e-4)


def solve_path(problem, penalties, **options):
    """Each solve starts from the one before, as in tuning."""
    solution = None
    for values in penalties:
        yield (solution := solve_rows(problem, values, start=solution, **options))
