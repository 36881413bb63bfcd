"""The LDS against its floor and against dynamax: `python -m benchmarks.lds_speed [PART...]`.

`table` times the five sizes of the MR. SID paper in Gram products (Y Y′ in single precision), and `dynamax`
one EM step of each; both are CPU seconds on one thread, after compilation. Set GLARP_DYNAMAX_PYTHON to an
interpreter that has dynamax. `growth` follows time and memory up to a million voxels.
"""

import os
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.config
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import glarp_dask as gd
from benchmarks.arguments import chosen

STEPS = 30
# (series, states, frames), and the minutes that the paper reports on its own hardware.
PAPER = {
    (100, 10, 100): 0.07,
    (1000, 30, 300): 0.30,
    (10_000, 50, 500): 5.15,
    (100_000, 100, 1000): 111.38,
    (100_000, 500, 1000): 1127.18,
}


def seconds(job: Callable[..., Any], *arguments: Any, repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        job(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def scan(n_series: int, n_states: int, n_steps: int) -> xr.DataArray:
    return gd.simulate("lds", design="paper", n_series=n_series, n_states=n_states, n_steps=n_steps).data


def fit(data: xr.DataArray, n_states: int) -> None:
    penalty = float(np.sqrt(len(data)))
    result = gd.LDS(n_states=n_states, penalty=penalty, ridge=1e-3, smoothness=0, tol=0, max_iter=STEPS).fit(
        data
    )
    if len(result.objective_trace) != STEPS:
        raise SystemExit(f"The fit stopped after {len(result.objective_trace)} steps.")


def table() -> None:
    for (n_series, n_states, n_steps), minutes in PAPER.items():
        data = scan(n_series, n_states, n_steps)
        gram = seconds(np.matmul, data.values, data.values.T, repeats=3)
        ours = seconds(fit, data, n_states, repeats=1 if n_states > 100 else 2)
        print(
            f"{n_series:,} × {n_steps:,}, {n_states} states: {ours:.2f} s, {ours / gram:,.1f} Gram products "
            f"(the paper: {60 * minutes:,.0f} s)",
            flush=True,
        )


def dynamax() -> None:
    if not (python := os.environ.get("GLARP_DYNAMAX_PYTHON")):
        return print("dynamax: skipped, since GLARP_DYNAMAX_PYTHON is not set.")
    data = scan(1000, 30, 300)
    ours = seconds(fit, data, 30, repeats=3) / STEPS
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "scan.npy"), data.values)
        command = [python, str(Path(__file__).with_name("lds_dynamax.py")), str(path), "30"]
        theirs = float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)
    return print(
        f"1,000 × 300, 30 states: {1000 * ours:.1f} ms a step with the start and rotation counted in; "
        f"dynamax {theirs:.2f} s, {theirs / ours:,.0f} times as long"
    )


def growth() -> None:
    for n_series in (125_000, 250_000, 500_000, 1_000_000):
        data = scan(n_series, 20, 300)
        tracemalloc.start()
        took, peak = seconds(fit, data, 20), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{n_series:,} × 300, 20 states: {took:.1f} s, {peak / 1e6:,.0f} MB beyond the data", flush=True
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table, dynamax, growth)}
    fit(scan(100, 3, 50), 3)
    with threadpool_limits(1), dask.config.set(num_workers=1):
        for wanted in chosen(parts, "part"):
            parts[wanted]()
