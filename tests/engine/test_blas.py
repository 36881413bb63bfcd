import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

import glarp_dask as gd
from glarp_dask.engine.blas import one_blas_thread


def threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_overlapping_fits_put_the_users_setting_back():
    with threadpool_limits(2):
        before = threads()  # a BLAS built without threads stays at 1
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == before != {1}


def test_a_fit_runs_on_one_blas_thread(monkeypatch):
    seen, estimate = [], gd.EventRate._estimate
    monkeypatch.setattr(gd.EventRate, "_estimate", lambda *given: seen.append(threads()) or estimate(*given))
    with threadpool_limits(2):
        gd.EventRate().fit(np.random.default_rng(0).poisson(2, (50, 2)))
    assert seen == [{1}]
