from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse, stats

from glarp_dask.solvers.events.design import EventDesign, weighted_gram
from glarp_dask.solvers.events.problem import EventProblem, solve
from glarp_dask.solvers.events.score_tests import ColumnTests, examine_columns

KERNELS = np.array([[0.7, 0.3, 0, 0, 0], [0.2, 0.2, 0.2, 0.2, 0.2]])
SOURCE = np.arange(6) % 3


def in_full(past):
    """(time, column), by the definition."""
    columns = [np.convolve(row, np.r_[0, kernel])[: len(row)] for kernel in KERNELS for row in past]
    return np.transpose(columns)


def regression(additive, effect, n_steps=20_000, draws=20_000, seed=0):
    """Series 0 as a target that series 1 drives through the first kernel. Also the full design and counts."""
    rng = np.random.default_rng(seed)
    past = rng.poisson(0.03, (3, n_steps)).astype(float)
    drive = effect * in_full(past)[:, 1]
    past[0] = rng.poisson(0.03 + drive if additive else 0.03 * np.exp(drive))
    design, used, events = (
        EventDesign.of(sparse.csr_array(past), KERNELS),
        np.ones(n_steps, bool),
        past[0] > 0,
    )
    empty, _, stands_for = design.sample(0, np.flatnonzero(events), used, draws, rng)
    steps = np.r_[np.flatnonzero(events), empty]
    problem = EventProblem(
        design.at(steps).tocsc(),
        np.ones((len(steps), 1)),
        past[0, steps],
        np.r_[np.ones(events.sum()), stands_for],
        design.sums(used),
        n_steps,
        additive,
        (0.0 if additive else -np.inf, np.inf),
    )
    return problem, in_full(past), past[0]


def test_rows_sums_and_products_are_those_of_the_full_design():
    rng = np.random.default_rng(0)
    past, used, weights = rng.poisson(0.3, (3, 80)).astype(float), rng.random(80) < 0.8, rng.random(80)
    design, full = EventDesign.of(sparse.csr_array(past), KERNELS), in_full(past)
    rows = design.at(np.arange(80))
    np.testing.assert_allclose(rows.toarray(), full)
    np.testing.assert_allclose(design.sums(used), full[used].sum(axis=0))
    both = np.c_[weights, full]
    np.testing.assert_allclose(weighted_gram(weights[:, None], rows, weights), both.T * weights @ both)


def test_the_sample_stands_for_all_steps_and_meets_a_rare_source():
    rng = np.random.default_rng(0)
    past = rng.poisson([[0.05], [0.05], [0.0001]], (3, 200_000)).astype(float)
    design, taken = EventDesign.of(sparse.csr_array(past), KERNELS), np.flatnonzero(past[0])
    steps, rows, stands_for = design.sample(0, taken, np.ones(200_000, bool), 10_000, rng)
    assert not past[0, steps].any()
    assert stands_for.sum() == pytest.approx(200_000 - len(taken), rel=0.03)
    np.testing.assert_allclose(stands_for @ rows, in_full(past)[past[0] == 0].sum(axis=0), rtol=0.1)


@pytest.mark.parametrize(("additive", "effect"), [(True, 0.2), (False, 1.0)])
def test_the_solver_agrees_with_a_general_optimiser_on_all_steps(additive, effect):
    problem, full, counts = regression(additive, effect)
    problem = replace(problem, bounds=(0.0, np.inf))

    def objective(weights):
        eta = weights[0] + full @ weights[1:]
        mean = eta if additive else np.exp(eta)
        slope = (mean - counts) / (mean if additive else 1)
        value = mean.sum() - counts @ np.log(mean) + 2 * weights[1:].sum()
        return value, np.r_[slope.sum(), slope @ full + 2]

    bounds = [(1e-3 if additive else None, None)] + [(0, None)] * 6
    best = optimize.minimize(objective, np.full(7, 0.03), jac=True, bounds=bounds, tol=1e-14)
    fit = solve(problem, np.full(6, 2.0))
    assert fit.status == "converged"
    np.testing.assert_allclose(np.r_[fit.fixed_coef, fit.coef], best.x, atol=1e-4)


def test_a_sample_of_the_empty_steps_moves_no_weight_by_a_standard_error():
    exact, sampled = (solve(regression(False, 1.5, draws=draws)[0], np.zeros(6)) for draws in (20_000, 4000))
    columns = np.c_[np.ones(20_000), regression(False, 1.5)[1]]
    mean = np.exp(columns @ np.r_[exact.fixed_coef, exact.coef])
    errors = np.sqrt(np.linalg.inv(columns.T * mean @ columns).diagonal())
    assert (np.abs(np.r_[sampled.fixed_coef - exact.fixed_coef, sampled.coef - exact.coef]) < errors).all()


@pytest.mark.parametrize(("additive", "effect"), [(True, 0.2), (False, 1.5)])
def test_absent_edges_have_standard_scores_and_intervals_cover(additive, effect):
    problems = (regression(additive, effect, draws=3000, seed=seed)[0] for seed in range(40))
    tests = [examine_columns(problem, np.ones(6, bool), SOURCE, 0, False) for problem in problems]
    absent = np.array([each.z[[2, 5]] for each in tests])
    assert abs(absent.mean()) < 0.35
    assert 0.75 < absent.std() < 1.25
    assert min(each.z[1] for each in tests) > 5
    assert np.mean([abs(each.weight[1] - effect) < 1.96 * each.error[1] for each in tests]) >= 0.85


def test_few_coincidences_get_the_tail_of_a_poisson_count():
    expected, seen = 0.5, np.array([2, 5])
    tests = ColumnTests((seen - expected) / expected**0.5, np.full(2, expected**-0.5), *np.ones((2, 2)))
    np.testing.assert_allclose(tests.tails(), stats.poisson.sf(seen - 1, expected))
