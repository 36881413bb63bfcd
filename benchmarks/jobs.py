"""Whole commands, from file to stored result with default tuning: `python -m benchmarks.jobs [JOB...]`.

Cold is the first run ever, which compiles. The floor is the smaller of the float32 products Y′Y and Y Y′ of
the job's data: the least that relating all series can cost. Times are CPU seconds on one thread.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.row_solver import least_time
from benchmarks.scaling import RARE

ONE_THREAD = {"DASK_NUM_WORKERS": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Job(NamedTuple):
    model: str
    flags: str
    file: str
    simulation: dict[str, Any]
    grows: str
    """The size that is multiplied by ten."""


JOBS = {
    "dense": Job("glarp", "--family poisson", "x.npy", {"n_series": 200, "n_steps": 3000}, "n_series"),
    "sparse": Job(
        "glarp", "--family poisson", "x.npy", {"n_series": 200, "n_steps": 5000} | RARE, "n_series"
    ),
    "scan": Job("lds", "", "x.nii.gz", {"n_series": 8000, "n_steps": 400, "n_states": 10}, "n_series"),
    "lowrank": Job("lowrank", "--family poisson", "x.npy", {"n_series": 60, "n_steps": 500}, "n_steps"),
    "hidden": Job("hidden", "--family poisson", "x.npy", {"n_series": 60, "n_steps": 500}, "n_steps"),
    "extremes": Job("sparse-gev", "", "x.npy", {"n_series": 30, "n_steps": 365}, "n_steps"),
}


def run(words: list[str], **environment: str) -> tuple[float, float, float]:
    """The wall seconds, CPU seconds and peak megabytes of one run of Python."""
    # A child's own count of its peak starts from its parent's size, so ask the kernel for the true one.
    peak = (
        "import atexit; atexit.register(lambda: "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]))"
    )
    began, before = time.perf_counter(), os.times()
    done = subprocess.run(
        [sys.executable, "-c", f"{peak}; {words[0]}", *words[1:]],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return (
        time.perf_counter() - began,
        sum(os.times()[2:4]) - sum(before[2:4]),
        int(done.stdout.split()[-1]) / 1e3,
    )


def glarp(line: str) -> list[str]:
    return ["from glarp_dask.cli.main import main; main()", *line.split()]


def start_up() -> None:
    gd.simulate("glarp", n_series=20, n_steps=500).data.to_pandas().astype(int).add_prefix("s").to_csv(
        "small.csv"
    )
    pairs = {
        "--help": "import pandas",
        "fit glarp small.csv -o small.zarr --family poisson": "import dask.distributed, xarray, numba",
    }
    for line, imports in pairs.items():
        ours, theirs = np.min([(run(glarp(line))[0], run([imports])[0]) for _ in range(4)], axis=0)
        print(f"glarp {line}: {ours:.2f} s, {ours / theirs:.2f} times `{imports}` ({theirs:.2f} s)")


def write(data: xr.DataArray, file: str) -> None:
    if file.endswith(".npy"):
        return np.save(file, data.values)
    volumes = np.zeros((*data.attrs["geometry"]["shape"], len(data)), np.float32)
    volumes[data["i"], data["j"], data["k"]] = 100 + data.values.T
    return nibabel.Nifti1Image(volumes, np.eye(4)).to_filename(file)


def measure(name: str, job: Job, factor: int) -> None:
    data = gd.simulate(job.model, **job.simulation | {job.grows: factor * job.simulation[job.grows]}).data
    write(data, job.file)
    thin = np.ascontiguousarray(data.values if data.shape[0] < data.shape[1] else data.values.T, np.float32)
    with threadpool_limits(1):
        floor = least_time(lambda: [thin @ thin.T for _ in range(3)], 2)[0] / 3
    line = glarp(f"fit {job.model} {job.file} -o fit.zarr {job.flags}")
    environment = ONE_THREAD | {"NUMBA_CACHE_DIR": str(Path(f"compiled-{name}").absolute())}
    cold = f"cold {run(line, **environment)[1]:.1f} s, " if factor == 1 else ""
    _, seconds, peak = run(line, **environment)
    shape = f"{data.shape[1]:,} series × {data.shape[0]:,} steps"
    print(
        f"{name}, {shape}: {cold}warm {seconds:.1f} s or {seconds / floor:,.0f} floors, peak {peak:,.0f} MB"
    )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name in chosen(["start-up", *JOBS], "job"):
            if name == "start-up":
                start_up()
                continue
            for factor in (1, 10):
                measure(name, JOBS[name], factor)


if __name__ == "__main__":
    main()
