"""The row solver against adelie and skglm, on one thread: `python -m benchmarks.row_solver [CASE...]`.

Set GLARP_ADELIE_PYTHON to an interpreter that has adelie. Times are CPU seconds after compilation, and ours
start from the raw counts. Where a solver is timed on a sample of the rows, its time is scaled up.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.arguments import chosen
from glarp_dask._core.types import Array
from glarp_dask.families import FAMILIES
from glarp_dask.solvers.lasso.design import Design
from glarp_dask.solvers.lasso.rows import RowProblem, max_penalty, solve_rows

# Our default is far tighter than the 1e-7 in the objective that is asked of the peers. This is nearer to it.
LOOSE = 3e-4
REPEATS = 7  # of which the fastest counts, for us and for adelie


@dataclass(frozen=True)
class Case:
    n_series: int
    n_steps: int
    events: bool = False
    peer_rows: int = 20


CASES = {
    "network": Case(2000, 3000),
    "small": Case(200, 3000, peer_rows=100),
    "events": Case(1000, 20_000, events=True, peer_rows=50),
}


def _edges(case: Case, rng: np.random.Generator) -> tuple[Array, Array]:
    """(series, 5): the sources and their weights, which inhibit, or excite if the counts are rare events."""
    size = case.n_series
    sources = np.array([rng.choice(size, 5, replace=False) for _ in range(size)])
    return sources, rng.random((size, 5)) * (1.5 if case.events else -1)


def network(case: Case, seed: int = 0) -> Array:
    """(target, source): the weights behind `simulate`."""
    coef = np.zeros((case.n_series, case.n_series))
    np.put_along_axis(coef, *_edges(case, np.random.default_rng(seed)), axis=1)
    return coef


def simulate(case: Case, seed: int = 0) -> Array:
    """Poisson counts (series, steps)."""
    rng, size = np.random.default_rng(seed), case.n_series
    sources, weights = _edges(case, rng)
    intercept = np.log(0.018) if case.events else 0.0
    counts = np.zeros((case.n_steps + 100, size), np.float32)
    for t in range(1, len(counts)):
        drive = (weights * counts[t - 1, sources]).sum(axis=1)
        counts[t] = rng.poisson(np.exp(np.minimum(intercept + drive, 0)))
    return np.ascontiguousarray(counts[100:].T)


def least_time(work: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def time_adelie(script: str, **problem: Any) -> dict[str, Any] | None:
    interpreter = os.environ.get("GLARP_ADELIE_PYTHON")
    if not interpreter:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "problem.npz", **problem)
        command = [interpreter, Path(__file__).with_name(script), Path(folder) / "problem.npz"]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | threads
        )
    return json.loads(output.stdout.splitlines()[-1])


def time_skglm(design: Array, responses: Array, penalty: float, objectives: Array) -> dict[str, Any]:
    from skglm.datafits import Poisson
    from skglm.penalties import L1
    from skglm.solvers import ProxNewton

    design = np.asfortranarray(design, float)

    def solve(x: Array) -> Array:
        return ProxNewton(tol=1e-5, fit_intercept=True).solve(design, x, Poisson(), L1(penalty))[0]

    solve(responses[0])
    seconds, coef = least_time(lambda: np.array([solve(x) for x in responses]), 1)
    eta = coef[:, :-1] @ design.T + coef[:, -1:]
    found = (np.exp(eta) - responses * eta).mean(axis=1) + penalty * np.abs(coef[:, :-1]).sum(axis=1)
    return {"seconds": seconds / len(responses), "excess": np.max((found - objectives) / np.abs(objectives))}


def measure(name: str, case: Case) -> None:
    counts = simulate(case)
    features = sparse.csr_array(counts) if case.events else counts
    responses, design = counts[:, 1:].astype(float), counts[:, :-1].T

    def pose() -> RowProblem:
        return RowProblem(Design(features, 1), FAMILIES["poisson"], responses, np.ones(case.n_series))

    largest = max_penalty(pose())
    # For events, about the same multiple of the gradient's noise as on the test network.
    penalty = (0.018 if case.events else 0.4) * np.sqrt(2 * np.log(case.n_series) / case.n_steps)

    def time_ours(**options: float) -> tuple[float, Array, str]:
        seconds, found = least_time(lambda: solve_rows(pose(), penalty, **options), REPEATS)
        converged = np.mean(found.status == "converged")
        return (
            seconds,
            found.objective,
            f"{converged:.1%} converged, {found.coef.nnz / case.n_series:.0f} edges a row",
        )

    shape = f"{case.n_series:,} series, {case.n_steps:,} steps, {np.mean(counts == 0):.0%} zeros"
    print(f"{name}: {shape}, one penalty")
    seconds, objectives, outcome = time_ours()
    print(f"  glarp-dask {seconds:8.3f} s {outcome}")
    loose_seconds, loose, _ = time_ours(tol=LOOSE)
    excess = np.max((loose - objectives) / np.abs(objectives))
    print(f"  tol={LOOSE:<6g} {loose_seconds:8.3f} s, objective at most {excess:.0e} above the default's")
    if not case.events:
        floor = 2 * least_time(lambda: counts[:, 1:] @ design, REPEATS)[0]
        print(f"  floor      {floor:8.3f} s for two float32 products; ours is {seconds / floor:.1f}× that")

    sample = slice(case.peer_rows)
    peers = {
        "adelie": time_adelie(
            "adelie_rows.py",
            design=design,
            is_sparse=case.events,
            repeats=REPEATS,
            responses=responses[sample],
            penalty=penalty,
            largest=largest[sample],
            objectives=objectives[sample],
        )
    }
    if not case.events:
        peers["skglm"] = time_skglm(design, responses[sample], penalty, objectives[sample])
    for peer, found in peers.items():
        if found is None:
            print(f"  {peer:10} not run: set GLARP_ADELIE_PYTHON")
            continue
        scaled = found["seconds"] * case.n_series
        print(
            f"  {peer:10} {scaled:8.3f} s from {case.peer_rows} rows: {scaled / seconds:.1f} times ours "
            f"({scaled / loose_seconds:.1f} at tol={LOOSE:g}); objective at most {found['excess']:.0e} above "
            f"{found.get('setup', '')}"
        )


def main() -> None:
    with threadpool_limits(1):
        for name in chosen(CASES, "case"):
            measure(name, CASES[name])


if __name__ == "__main__":
    main()
