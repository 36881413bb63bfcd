"""How well jobs fill a cluster: `python -m benchmarks.speed_up [JOB...]`; `--help` lists the options.

The best speed-up is a job's CPU time on one core over its time on the 64 cores of `simulated_cluster`.
"""

import argparse
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.config
import xarray as xr

import glarp_dask as gd
from benchmarks.simulated_cluster import SimulatedCluster
from benchmarks.workers import MB, measured
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.engine.clusters.connect import connect
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.core.network.ranking import ranked_scores

CORES = 64


class Job(NamedTuple):
    prepare: Callable[[int], Any]
    """Makes the input for a number of series. It is not timed."""
    run: Callable[[Any], Any]
    n_series: int = 1000
    n_few: int = 40
    """The series of a first run, which loads the kernels."""


def simulated(model: str, n_steps: int, n_series: int, **settings: Any) -> xr.DataArray:
    return gd.simulate(model, n_series=n_series, n_steps=n_steps, **settings).data


def fitted(n_steps: int, n_series: int) -> Any:
    return gd.GLARP(family="poisson").fit(simulated("glarp", n_steps, n_series))


def backtested(data: xr.DataArray, **options: int) -> Any:
    return gd.backtest(data, gd.GLARP(family="poisson"), **options).scores


def scan(n_series: int) -> xr.DataArray:
    """A run of the Human Connectome Project's size, or a small one to load the kernels."""
    n_states = 50 if n_series > 50_000 else 5
    return simulated("lds", 1200, n_series, n_states=n_states).assign_attrs(n_states=n_states)


JOBS = {
    "lds": Job(scan, lambda data: gd.LDS(n_states=data.attrs["n_states"]).fit(data), 91_282, 2000),
    "edge-tests": Job(partial(fitted, 3000), lambda fit: fit.edges(fdr=0.1)),
    "scores": Job(partial(fitted, 3000), lambda fit: ranked_scores(fit, top=10)),
    "forecast": Job(partial(fitted, 500), lambda fit: fit.forecast(10, (0.05, 0.95)), 3000),
    "backtest": Job(partial(simulated, "glarp", 3000), backtested),
    "backtest-folds": Job(partial(simulated, "glarp", 500), partial(backtested, test=52, folds=52)),
    "glarp": Job(partial(simulated, "glarp", 3000), gd.GLARP(family="poisson").fit),
    "lowrank": Job(partial(simulated, "lowrank", 500), gd.LowRankGLARP(family="poisson").fit),
    "hidden": Job(partial(simulated, "hidden", 500), gd.HiddenGLARP(family="poisson").fit),
    "sparse-gev": Job(partial(simulated, "sparse-gev", 500), gd.SparseGEV().fit),
    "copula": Job(partial(simulated, "sparse-gev", 500), gd.CopulaGranger().fit),
    "entropy": Job(partial(simulated, "sparse-gev", 500), gd.TransferEntropy().fit),
    "gev": Job(partial(simulated, "gev", 500), gd.GEV().fit),
}


def speed_up(name: str, job: Job, *, once: bool, verbose: bool) -> None:
    with dask.config.set(num_workers=1), one_blas_thread():
        job.run(job.prepare(job.n_few))
        given, cluster = job.prepare(job.n_series), SimulatedCluster(CORES)
        with cluster.chosen():
            job.run(given)
        stretches = cluster.stretches.values()
        serial = sum(stretch.serial for stretch in stretches)
        alone = serial + sum(stretch.work for stretch in stretches)
        if not once:
            began = time.process_time()
            job.run(given)
            alone = time.process_time() - began
    print(
        f"{name}, {job.n_series:,} series: best speed-up {alone / cluster.now:.1f}; {alone:.1f} s on one "
        f"core, {cluster.now:.2f} s on {CORES}, of which {serial:.2f} s on the coordinator; "
        f"{sum(stretch.tasks for stretch in stretches):,} tasks",
        flush=True,
    )
    if verbose:
        print(f"  {'line':<32}{'serial before':>14}{'waited':>8}{'tasks':>7}{'work':>8}{'longest':>8}")
        for line, cost in sorted(cluster.stretches.items(), key=lambda it: -it[1].serial - it[1].waited)[:12]:
            print(
                f"  {line:<32}{cost.serial:14.2f}{cost.waited:8.2f}{cost.tasks:7}{cost.work:8.2f}"
                f"{cost.longest:8.2f}"
            )


def answer_bytes(answer: Any) -> int:
    answer = getattr(answer, "_dataset", answer)
    return int(answer.memory_usage(deep=True).sum() if hasattr(answer, "memory_usage") else answer.nbytes)


def memory(name: str, job: Job) -> None:
    """The most that the coordinator allocates, at a tenth of the series and at all. Data come from a store.

    The scheduler of a local cluster lives in the coordinator's process, so what it holds is counted.
    """
    for n_series in (job.n_few, job.n_series // 10, job.n_series):
        with tempfile.TemporaryDirectory() as folder:
            given = job.prepare(n_series)
            if isinstance(given, xr.DataArray):
                write_data(given, Path(folder, "data.zarr"))
                given = gd.read(Path(folder, "data.zarr"))
            with connect(2, None):
                tracemalloc.start()
                answer = job.run(given)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
            if n_series != job.n_few:
                size = answer_bytes(answer)
                print(f"{name}, {n_series:,} series: peak {peak / MB:,.1f} MB, answer {size / MB:,.2f} MB")


def scheduler_costs(rounds: int = 20) -> None:
    """What the constants of `simulated_cluster` are on this machine, from tasks that do nothing."""
    with connect(1, None) as client:
        map_blocks(abs, range(CORES))
        with measured(client) as use:
            for _ in range(rounds):
                map_blocks(abs, range(CORES))
        began = time.perf_counter()
        for _ in range(rounds):
            map_blocks(abs, [0])
        each_round = (time.perf_counter() - began) / rounds
    own, workers = (1000 * part / rounds / CORES for part in (use.own_seconds, use.seconds - use.own_seconds))
    print(
        f"A task costs the coordinator and scheduler {own:.1f} ms of CPU and its worker {workers:.1f} ms. "
        f"A round of one task takes {1000 * each_round:.0f} ms."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--series", type=int, help="in place of the job's own number")
    parser.add_argument("-v", "--verbose", action="store_true", help="list the lines that cost most")
    parser.add_argument("--once", action="store_true", help="sum the CPU time, without a run on one core")
    parser.add_argument("--memory", action="store_true", help="the coordinator's, on two worker processes")
    parser.add_argument("--scheduler", action="store_true", help="measure what a task and a round cost")
    asked = parser.parse_args()
    if unknown := set(asked.jobs) - set(JOBS):
        parser.error(f"There is no job {min(unknown)!r}. Choose from: {', '.join(JOBS)}.")
    if asked.scheduler:
        return scheduler_costs()
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in asked.jobs or JOBS:
        job = JOBS[name]._replace(n_series=asked.series or JOBS[name].n_series)
        if asked.memory:
            memory(name, job)
        else:
            speed_up(name, job, once=asked.once, verbose=asked.verbose)


if __name__ == "__main__":
    main()
