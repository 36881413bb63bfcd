import os
import signal
import tracemalloc

import dask
import numpy as np
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.engine import blocks
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.engine.clusters.connect import local_cluster
from glarp_dask.models.lds import em, scan
from glarp_dask.models.lds.maps import fit_maps, fit_maps_by_gram, project, weighted_gram
from glarp_dask.models.lds.spectrum import find_spectrum
from glarp_dask.solvers.statespace.kalman import Dynamics
from tests.solvers.test_kalman import dense

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")

FIXED = {"n_states": 2, "penalty": 2.0, "ridge": 0.1}


def small_scan(n_steps=80):
    return gd.simulate("lds", n_series=512, n_steps=n_steps, n_states=3).data


def with_holes(data):
    holes = np.random.default_rng(0).random(data.shape) < 0.02
    holes[[7, 8]] = True
    return data.where(~holes)


def assert_same(one, other, tolerance=1e-6):
    for name in ("transition", "loadings", "noise_variance", "states"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("case", ["odd steps", "unequal runs", "both"])
def test_likelihood_states_and_objective_equal_dense_conditioning(two_states, case):
    runs = [two_states(30, 4)] if case == "odd steps" else [two_states(n, 5, moved=5) for n in (20, 35, 50)]
    if case != "unequal runs":
        runs[0][1::2, 0] = runs[-1][4] = np.nan
    fit = gd.LDS(**FIXED).fit(runs)
    stored, identity = fit._dataset, np.eye(2)
    first = stored["initial_mean"].values, stored["initial_variance"].item() * identity
    model = Dynamics(fit.transition.values, identity, *first), fit.loadings.values, fit.noise_variance.values
    likelihoods, means, _ = zip(*(dense(*model, run - np.nanmean(run, axis=0)) for run in runs), strict=True)
    assert fit.log_likelihood == pytest.approx(sum(likelihoods), abs=1e-8)
    np.testing.assert_allclose(fit.states, np.concatenate(means), atol=1e-8, rtol=0)
    penalties = 2 * abs(fit.transition).sum() + 0.1 * (fit.loadings**2 / fit.noise_variance).sum()
    assert fit.objective_trace[-1].item() == pytest.approx(penalties.item() - sum(likelihoods), abs=1e-8)


def test_the_order_of_runs_does_not_matter(two_states):
    runs = [two_states(n, 5, moved=5) for n in (20, 35, 50)]
    forward, backward = gd.LDS(**FIXED).fit(runs), gd.LDS(**FIXED).fit(runs[::-1])
    assert forward.log_likelihood == pytest.approx(backward.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(forward.transition, backward.transition, atol=1e-7)


@pytest.mark.parametrize("rotation", ["varimax", "none"])
@pytest.mark.parametrize("case", ["few series", "patchy", "groups", "gram", "smooth with holes"])
def test_the_objective_never_rises(two_states, case, rotation):
    data, options = {
        "few series": lambda: (two_states(60, 5), {}),
        "patchy": lambda: (np.where(np.tri(60, 5, -20) * np.eye(5)[0], np.nan, two_states(60, 5)), {}),
        "groups": lambda: ([two_states(n, 8, moved=5) for n in (20, 35)], {"subjects": "segments"}),
        "gram": lambda: (small_scan(50), {"smoothness": 0}),
        "smooth with holes": lambda: (with_holes(small_scan(20)[:, :192]), {"smoothness": 0.5}),
    }[case]()
    trace = gd.LDS(**FIXED, **options, rotation=rotation, tol=0, max_iter=300).fit(data).objective_trace
    assert len(trace) == 300
    for _, stage in trace.groupby("rotated"):
        assert np.diff(stage).max() < 1e-10 * abs(trace[0].item())
        assert stage[-1] <= stage[0] + 1e-9


def test_reasons_for_stopping(two_states, monkeypatch):
    data = two_states(60, 5)
    assert set(gd.LDS(**FIXED).fit(data).status.values) == {"converged"}
    with pytest.warns(gd.DataWarning, match="had not converged after 2 steps"):
        assert set(gd.LDS(**FIXED, max_iter=2).fit(data).status.values) == {"iteration cap"}

    sound, calls = em.Problem.maximise, []

    def faulty(problem, *arguments):
        maps, process = sound(problem, *arguments)
        calls.append(maps)
        return project(problem.scan, 3 * maps.loadings, maps.noise) if len(calls) == 3 else maps, process

    monkeypatch.setattr(em.Problem, "maximise", faulty)
    with pytest.warns(gd.DataWarning, match="made the penalised objective worse"):
        fit = gd.LDS(**FIXED, rotation="none").fit(data)
    assert set(fit.status.values) == {"objective rose"}
    np.testing.assert_allclose(
        np.sort((fit.loadings**2).sum("state")), np.sort((calls[1].loadings ** 2).sum(1))
    )


def test_a_gram_step_equals_a_pass():
    data = small_scan()
    data[5] = np.nan
    found = scan.survey(data, np.zeros(1, dtype=int))
    estimate, _ = em.Problem(found).start(find_spectrum(found, 3))
    passed = fit_maps(found, estimate.moments, 0.3, estimate.maps.noise, None)
    by_gram = fit_maps_by_gram(found, estimate.moments, 0.3, passed.noise, weighted_gram(found, passed.noise))
    np.testing.assert_allclose(by_gram.projected, passed.projected, atol=1e-9)
    np.testing.assert_allclose(by_gram.information, passed.information, atol=1e-9)


def test_both_forms_reach_the_same_fit(monkeypatch):
    model, grams = gd.LDS(**FIXED | {"n_states": 3}, smoothness=0, tol=1e-14, max_iter=900), []
    monkeypatch.setattr(em, "fit_maps_by_gram", lambda *given: grams.append(1) or fit_maps_by_gram(*given))
    by_gram = model.fit(small_scan())
    assert len(grams) > 5
    monkeypatch.setattr(em.Problem, "gram_is_faster", lambda *_: False)
    streamed = model.fit(small_scan())
    assert_same(by_gram, streamed, 1e-3)
    assert by_gram.log_likelihood == pytest.approx(streamed.log_likelihood, rel=1e-8)


def test_unpenalised_fits_reach_a_stationary_point_despite_missing_cells(two_states):
    data = two_states(40, 6)
    data[1::2, 0] = data[3:9, 2] = np.nan
    fit = gd.LDS(n_states=2, penalty=0, ridge=0, tol=1e-13, max_iter=3000).fit(data)
    start = fit._dataset["initial_mean"].values
    best = [fit.transition.values, fit.loadings.values, fit.noise_variance.values]

    def likelihood(transition, loadings, noise):
        dynamics = Dynamics(transition, np.eye(2), start, np.eye(2))
        return dense(dynamics, loadings, noise, data - np.nanmean(data, axis=0))[0]

    rng = np.random.default_rng(0)
    for _ in range(5):
        nudges = [1e-5 * rng.standard_normal(part.shape) for part in best]
        up, down = (likelihood(*(p + s * n for p, n in zip(best, nudges, strict=True))) for s in (1, -1))
        assert abs(up - down) / 2e-5 < 0.01


@settings(max_examples=5)
@given(seed=st.integers(0, 99), width=st.integers(60, 300), lazy=st.booleans(), holes=st.booleans())
def test_results_do_not_depend_on_blocks_chunks_or_series_order(seed, width, lazy, holes):
    data = with_holes(small_scan(30)) if holes else small_scan(30)
    model = gd.LDS(n_states=2, max_iter=8, tol=0)
    expected = model.fit(data)
    shuffled = data.isel(series=np.random.default_rng(seed).permutation(512))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_CELLS", 30 * width)
        patch.setattr(scan, "_MOST_KEPT_BYTES", seed % 2 * 2**30)
        fit = model.fit(shuffled.chunk(time=17, series=200) if lazy else shuffled)
    np.testing.assert_allclose(fit.loadings.sortby("series"), expected.loadings, atol=1e-6)
    np.testing.assert_allclose(fit.transition, expected.transition, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0, 2**30])
def test_workers_give_the_same_fit(on_workers, monkeypatch, kept):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 40 * 256)
    monkeypatch.setattr(scan, "_MOST_KEPT_BYTES", kept)
    data = with_holes(small_scan(40)).chunk(series=100) if kept else small_scan(40)
    model = gd.LDS(n_states=2, ridge=0, smoothness=0.3 if kept else 0, max_iter=4, tol=0)
    with on_workers():
        remote = model.fit(data)
    assert_same(remote, model.fit(data), 1e-10)


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 40 * 128)
    data, model = small_scan(40), gd.LDS(n_states=2, penalty=2, ridge=0, smoothness=0, max_iter=6, tol=0)
    expected, sound, victims = model.fit(data), em.Problem.maximise, []

    def maximise(*arguments):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return sound(*arguments)

    monkeypatch.setattr(em.Problem, "maximise", maximise)
    with local_cluster(1) as cluster, Client(cluster) as client:
        victims += client.run(os.getpid).values()
        assert_same(model.fit(data), expected, 1e-10)
    assert not victims


@pytest.mark.parametrize("fails_at", [3, 9, 15, 20])
def test_an_interrupted_fit_resumes(tmp_path, monkeypatch, fails_at):
    data, model = small_scan(), gd.LDS(n_states=3, smoothness=0, max_iter=14, tol=0)
    sound, calls = em.Problem.assess, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == limit:
            raise KeyboardInterrupt
        return sound(*arguments)

    monkeypatch.setattr(em.Problem, "assess", counted)
    limit = 0
    expected, whole = model.fit(data), len(calls)
    with dask.config.set({"glarp.checkpoint-seconds": 0}):
        limit = whole + fails_at
        with pytest.raises(KeyboardInterrupt), checkpoints_in(tmp_path):
            model.fit(data)
        with checkpoints_in(tmp_path):
            assert_same(model.fit(data), expected, 0)
    assert len(calls) <= 2 * whole + 5


def test_single_precision_agrees_with_double(monkeypatch):
    data, model = small_scan() + 1000, gd.LDS(n_states=3, penalty=5, ridge=0, smoothness=0.2)
    double = model.fit(data)
    monkeypatch.setattr(scan, "_MOST_DOUBLE_CELLS", 0)
    single = model.fit(data)
    assert single.loadings.dtype == np.float32
    assert_same(single, double, 2e-3)


def test_memory_is_linear_in_the_series(two_states):
    gd.LDS(n_states=2).fit(two_states(50, 20))
    peaks = []
    for n_series in (10_000, 20_000):
        data = as_series(two_states(50, n_series))
        tracemalloc.start()
        gd.LDS(n_states=2).fit(data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(50e6, 2.2 * peaks[0])
