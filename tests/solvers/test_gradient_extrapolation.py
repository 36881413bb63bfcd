import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from glarp_dask.families import FAMILIES
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.gradient_extrapolation import GradientHistory, extrapolate_gradients
from glarp_dask.solvers.lasso.rows import RowProblem, max_penalty, solve_path, solve_rows


@given(
    st.integers(0, 99), st.integers(1, 3), st.sampled_from([0, 1e-6, 1e-2, 1]), st.sampled_from([0, 1e-3, 1])
)
def test_a_recalled_gradient_is_within_its_bound(seed, n_products, step, bend):
    rng = np.random.default_rng(seed)
    first, way, aside = rng.standard_normal((3, 2, 300))
    now = (first + 4 * step * way + bend * aside).astype(np.float32)
    columns = np.vstack([aside, way, first, rng.standard_normal((5, 300))])  # the worst cases among them
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    known, rows = GradientHistory.empty((2, 300), len(columns)), np.arange(2)
    for count in range(n_products):
        then = first + count * step * way
        known.keep(rows, then, then @ columns.T, 3e-6 * np.linalg.norm(then, axis=1))
    gradients, errors = np.zeros((2, len(columns)), np.float32), np.zeros(2)
    extrapolate_gradients(known, rows, now, gradients, errors)
    assert (np.abs(gradients - now @ columns.T) <= errors[:, None]).all()
    if n_products > 1 and step >= 1e-2 and not bend:
        assert (errors < 0.01).all()


@pytest.mark.parametrize(
    "options", [{}, {"group_size": 2}, {"bounds": (-np.inf, 0), "weights": np.linspace(0.5, 2, 600)}]
)
def test_a_path_with_few_products_equals_separate_solves(options, monkeypatch):
    rng = np.random.default_rng(0)
    sources = rng.poisson(1.0, (300, 1002)).astype(float)
    x = rng.poisson(np.exp(1 - 0.5 * sources[:12, 1:-1] - 0.2 * sources[12:24, :-2])).astype(float)
    x[0, ::3] = np.nan
    problem = RowProblem(Design(sources, 2), FAMILIES["poisson"], x, np.ones(12), **options)
    penalties = np.outer(np.geomspace(1, 0.15, 16), max_penalty(problem))
    wanted = [solve_rows(problem, each).coef.toarray() for each in penalties]
    multiplied, sketch = [], Design.sketch
    monkeypatch.setattr(
        Design, "sketch", lambda design, rows: multiplied.append(len(rows)) or sketch(design, rows)
    )
    found = [solution.coef.toarray() for solution in solve_path(problem, penalties)]
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    assert sum(multiplied) < 0.75 * penalties.size
