"""What first use, worker processes and a kill add to a fit: `python -m benchmarks.overheads [CASE...]`.

Times are CPU seconds of whole commands, with all the processes that they start.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from glarp_dask.data.store.datasets import write_data

DEMO = Path(__file__).parents[1] / "pipelines/quickstart.yaml"
FIT = "fit glarp counts.zarr --family poisson -o"


def seconds_of(line: str, *, kill_after: float = np.inf, **environment: str) -> float:
    """Run `glarp` on two cores' threads. Each process is watched, since not all are waited for."""
    command = [sys.executable, "-m", "glarp_dask", *line.split()]
    settings = os.environ | {"DASK_NUM_WORKERS": "2"} | environment
    used: dict[int, float] = {}
    with psutil.Popen(command, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [run, *run.children(recursive=True)]
                used |= {process.pid: sum(process.cpu_times()[:2]) for process in family}
                if sum(used.values()) > kill_after:
                    for process in family:
                        process.kill()
            time.sleep(0.05)
    if run.returncode and kill_after == np.inf:
        raise SystemExit(f"`glarp {line}` failed.")
    return sum(used.values())


def prepare(n_series: int, n_steps: int) -> None:
    """Write the data, and compile the kernels on a part of them."""
    data = gd.simulate("glarp", n_series=n_series, n_steps=n_steps).data
    gd.GLARP(family="poisson").fit(data[:, :300])
    write_data(data, "counts.zarr")


def workers() -> None:
    prepare(3000, 500)
    pairs = [[seconds_of(f"{FIT} fit.zarr {where}") for where in ("", "--workers 2")] for _ in range(2)]
    threads, processes = np.min(pairs, axis=0)
    print(f"two threads {threads:.1f} s, --workers 2 {processes:.1f} s: {processes / threads:.2f} times")


def resuming() -> None:
    prepare(5000, 3000)  # half a minute, since start-up is paid twice
    whole = seconds_of(f"{FIT} whole.zarr --workers 2")
    seconds_of(f"{FIT} fit.zarr --workers 2", kill_after=0.7 * whole)
    if Path("fit.zarr").exists():
        raise SystemExit("The fit ended before it was killed. Run this on a quiet machine.")
    rest = seconds_of(f"{FIT} fit.zarr --workers 2")
    xr.testing.assert_identical(gd.load("fit.zarr")._dataset, gd.load("whole.zarr")._dataset)
    print(f"whole {whole:.1f} s; killed at 70%, the same result in {rest:.1f} s: {rest / whole:.2f} of it")


def first_use() -> None:
    cache = str(Path("compiled").absolute())
    cold, warm = (seconds_of(f"run {DEMO} -o {name}", NUMBA_CACHE_DIR=cache) for name in ("cold", "warm"))
    print(f"the demo: {cold:.1f} s at first and {warm:.1f} s later, so {cold - warm:.1f} s of compiling")


def main() -> None:
    cases = {"workers": workers, "resuming": resuming, "first-use": first_use}
    for name in chosen(list(cases), "case"):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            cases[name]()


if __name__ == "__main__":
    main()
