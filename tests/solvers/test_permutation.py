import numpy as np
import pytest
from scipy import stats

from glarp_dask.solvers.edges.unshrunken import jackknifed, least_squares, run_levels
from glarp_dask.solvers.stats.permutation import Design, _rearranged, permutation_test, precisions


def two_groups(first, second, families=None):
    tested = np.repeat([1.0, 0.0], [first, second])
    families = np.arange(len(tested)) if families is None else families
    return Design(tested - tested.mean(), np.ones((len(tested), 1)), families)


def run(values, design, count=2000):
    return permutation_test([(values, np.ones(len(values)), design)], count, 0)


@pytest.mark.slow
def test_effects_and_errors_are_those_of_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    values, precision = rng.normal(size=(30, 3)), rng.uniform(0.3, 2, 30)
    columns = np.c_[rng.normal(size=(30, 3)), np.ones(30)]
    found = permutation_test(
        [(values, precision, Design(columns[:, 0], columns[:, 1:], np.arange(30)))], 100, 0
    )
    for edge in range(3):
        root = np.sqrt(precision)
        peer = sm.OLS(values[:, edge] * root, columns * root[:, None]).fit(cov_type="HC2")
        np.testing.assert_allclose([found.effect[edge], found.error[edge]], [peer.params[0], peer.bse[0]])


def test_the_error_of_families_is_the_dense_sandwich():
    rng = np.random.default_rng(1)
    families = rng.permutation(np.repeat(np.arange(9), [1, 2, 3] * 3))
    values, columns = rng.normal(size=(18, 1)), np.c_[rng.normal(size=18), np.ones(18)]
    solver = np.linalg.pinv(columns)
    hat = columns @ solver
    parts = solver[0] * (values - hat @ values)[:, 0] / np.sqrt(1 - hat.diagonal())
    found = run(values, Design(columns[:, 0], columns[:, 1:], families), 100)
    np.testing.assert_allclose(found.error, np.linalg.norm(np.bincount(families, parts)))


def test_a_contrast_is_scipys_permutation_test_of_welchs_t():
    rng = np.random.default_rng(2)
    first, second = rng.normal(1, 2, 6), rng.normal(0, 1, 8)
    exact = stats.permutation_test(
        (first, second),
        lambda a, b, axis: np.abs(stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic),
        alternative="greater",
        n_resamples=np.inf,
    )
    found = run(np.r_[first, second][:, None], two_groups(6, 8), 20_000)
    np.testing.assert_allclose(np.abs(found.effect) / found.error, exact.statistic)
    np.testing.assert_allclose([found.p_value, found.family_wise], exact.pvalue, atol=0.01)


def test_a_mean_is_scipys_test_by_changes_of_sign():
    values = np.random.default_rng(3).normal(0.6, 1, 11)
    exact = stats.permutation_test((values,), np.mean, permutation_type="samples", n_resamples=np.inf)
    found = run(values[:, None], Design(np.ones(11), np.empty((11, 0)), np.arange(11)), 20_000)
    interval = stats.ttest_1samp(values, 0).confidence_interval()
    np.testing.assert_allclose(found.p_value, exact.pvalue, atol=0.01)
    np.testing.assert_allclose(found.effect + found.margin, interval.high)


@pytest.mark.slow
def test_family_wise_p_values_are_nilearns():
    from nilearn.mass_univariate import permuted_ols

    design = two_groups(20, 20)
    values = np.random.default_rng(4).normal(size=(40, 12)) + np.outer(design.tested, np.linspace(0, 1.3, 12))
    peer = permuted_ols(design.tested[:, None], values, n_perm=5000, random_state=0, output_type="dict")
    np.testing.assert_allclose(run(values, design, 5000).family_wise, 10 ** -peer["logp_max_t"][0], atol=0.03)


def test_a_small_noisy_group_is_not_taken_for_a_different_one():
    values = np.random.default_rng(5).normal(size=(50, 1000)) * np.repeat([3, 1], [12, 38])[:, None]
    assert np.mean(stats.ttest_ind(values[:12], values[12:]).pvalue < 0.05) > 0.15
    assert 0.03 < np.mean(run(values, two_groups(12, 38), 200).p_value < 0.05) < 0.08


def test_families_keep_the_error_rate_that_siblings_would_break():
    rng, families = np.random.default_rng(6), np.repeat(np.arange(20), 3)
    values = rng.normal(size=(20, 1000))[families] + 0.3 * rng.normal(size=(60, 1000))
    assert np.mean(run(values, two_groups(30, 30), 200).p_value < 0.05) > 0.2
    assert 0.03 < np.mean(run(values, two_groups(30, 30, families), 200).p_value < 0.05) < 0.07


def test_families_move_as_wholes():
    families = np.array([0, 1, 2, 0, 3, 2, 4, 4, 4])
    drawn = _rearranged(families + 1.0, families, 50, np.random.default_rng(0), only_signs=False)
    for family in range(5):
        members = drawn[:, families == family]
        assert not np.ptp(members, axis=1).any()
        assert set(np.bincount(families)[np.abs(members[:, 0]).astype(int) - 1]) == {members.shape[1]}
    assert set(np.abs(drawn[:, 0])) == {1, 3}


def test_one_edge_among_more_than_there_are_permutations_can_pass():
    design = two_groups(20, 20)
    values = np.random.default_rng(7).normal(size=(40, 2000))
    values[:, 0] += 3 * design.tested
    assert list(np.flatnonzero(stats.false_discovery_control(run(values, design, 200).p_value) < 0.05)) == [0]


def test_precision_follows_the_errors_unless_subjects_really_differ():
    rng, design = np.random.default_rng(8), two_groups(20, 20)
    variances = np.tile(np.tile([1.0, 4.0], 20)[:, None], 200)
    weights = rng.normal(size=variances.shape) * np.sqrt(variances)
    alike = precisions(weights, variances, design)
    varied = precisions(weights + 10 * rng.normal(size=weights.shape), variances, design)
    assert alike[0] / alike[1] == pytest.approx(4, rel=0.15)
    assert varied[0] / varied[1] == pytest.approx(1, rel=0.05)


@pytest.mark.slow
def test_least_squares_is_statsmodels():
    import statsmodels.api as sm

    rng, levels = np.random.default_rng(9), run_levels(np.repeat([0, 1], 20))
    values, past = rng.normal(size=(40, 1)), rng.normal(size=(40, 3)) * [1, 1e4, 0]
    weights, variances = least_squares(values, past, levels)
    peer = sm.OLS(values, np.c_[past[:, :2], levels]).fit()
    np.testing.assert_allclose(weights[0], [*peer.params[:2], np.nan])
    np.testing.assert_allclose(variances[0], [*peer.bse[:2] ** 2, np.nan])


@pytest.mark.slow
def test_the_jackknife_removes_the_bias_of_short_runs():
    from scipy.signal import lfilter

    paths = lfilter([1], [1, -0.5], np.random.default_rng(10).normal(size=(1500, 90)))[:, -41:, None]

    def both(path):
        def estimate(rows):
            return least_squares(path[rows + 1], path[rows], np.ones((len(rows), 1)))

        return estimate(np.arange(40))[0].item(), jackknifed(estimate, np.zeros(40))[0].item()

    np.testing.assert_allclose(np.mean(list(map(both, paths)), axis=0), [0.5 - 2.5 / 40, 0.5], atol=0.012)
