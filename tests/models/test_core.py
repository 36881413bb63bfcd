"""The pieces that all models share."""

import io
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import sparse

from glarp_dask.models.core.convergence import em_outcome
from glarp_dask.models.core.folds import fold_ends, time_folds
from glarp_dask.models.core.records import join_blocks, pack, unpack
from glarp_dask.models.core.screening import SeriesSummary, unfitted_status
from glarp_dask.models.core.search import GridSearch, best_candidate


class Inner(NamedTuple):
    weights: Any
    noise: np.ndarray


@dataclass
class Outer:
    inner: Inner
    noise: float


def test_each_series_gets_the_first_status_that_applies():
    nan = np.nan
    values = np.array([[nan, 0, 2, 1, 1], [nan, 0, 2, nan, -np.inf], [nan, 0, 2, 3, 5]])
    blocks = [SeriesSummary.of(part, valid=part >= 0) for part in np.hsplit(values, [2])]
    summary = join_blocks(blocks)
    status = unfitted_status(summary.n_observed, summary.varies, silent=summary.highest == 0, fewest=3)
    assert status.tolist() == ["missing", "silent", "constant", "too few values", ""]
    assert summary.first_invalid.tolist() == [-1, -1, -1, -1, 1]
    assert np.isinf([summary.lowest, summary.highest]).any(axis=0).tolist() == [False] * 4 + [True]


def test_folds_test_later_rows_and_count_only_usable_ones():
    assert time_folds(100, 1) == [(slice(0, 70), slice(70, 100))]
    assert [test for _, test in time_folds(100)] == [slice(40, 60), slice(60, 80), slice(80, 100)]
    assert fold_ends(np.arange(200) % 2 == 1, 3).tolist() == [80, 120, 160, 200]


def test_each_search_stops_by_its_own_losses():
    losses = np.array([[3, 1, 2, 2, 0], [5, 4, 3, 2, 1], [1, 9, 0, 0, 0]], float)
    search = GridSearch.start(3, patience=2, margin=5)
    for step, column in enumerate(losses.T):
        search.record(step, column)
    assert search.best_step.tolist() == [1, 4, 0]
    assert search.going.tolist() == [False, True, False]


def test_a_path_is_followed_only_as_far_as_needed():
    path = zip("abcde", [3, 1, 2, 2, 0], strict=True)
    assert best_candidate(path, patience=2) == "b"
    assert next(path) == ("e", 0)


@pytest.mark.parametrize(
    ("trace", "most_rise", "status"),
    [
        ([5, 5], 1, None),
        ([5, 4, 3], 1, None),
        ([5, 5.5, 5], 1, "converged"),
        ([5, 5.5, 5], None, None),
        ([5, 5.01, 5], None, "converged"),
        ([5, 6, 7], 1, "objective rose"),
    ],
)
def test_em_says_why_it_stops(trace, most_rise, status):
    assert em_outcome(np.array(trace), 0.1, rounds=2, most_rise=most_rise).get("status") == status


def test_a_record_survives_a_checkpoint_file():
    weights = sparse.csr_array([[0, 2.0, 0], [0, 0, 0]])
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, **pack("fit", Outer(Inner(weights, np.arange(2.0)), 0.5)))
    file.seek(0)
    found = unpack("fit", Outer, dict(np.load(file)))
    assert found.inner.weights.toarray().tolist() == weights.toarray().tolist()
    assert found.inner.noise.tolist() == [0, 1]
    assert isinstance(found.noise, float)
    assert found.noise == 0.5
