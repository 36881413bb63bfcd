"""GLARP on worker processes: `python -m benchmarks.scaling [workers|large|file]`."""

import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.workers import limited_workers
from glarp_dask.data.series import as_series
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine.clusters.connect import connect

RARE = {"intercept": np.log(0.018), "weights": (0.5, 1.5), "flip": 0, "transform": "clip"}
INHIBITORY = {"parents": 5, "weights": (-1, 0), "flip": 0, "transform": "identity"}


def two_workers_against_one(store: Path) -> None:
    """The better of two on the wall clock; the first also loads the kernels."""
    write_data(gd.simulate("glarp", n_series=3000, n_steps=3000, intercept=0, **INHIBITORY).data, store)
    data, model, seconds = gd.read(store), gd.GLARP(family="poisson", transform="identity"), []
    for workers in (1, 2):
        with connect(workers, None):
            seconds.append(min(timeit.repeat(lambda: model.fit(data), number=1, repeat=2)))
    one, two = seconds
    print(f"3,000 × 3,000, tuned: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times faster")


def large_sparse_counts(store: Path) -> None:
    data = gd.simulate("glarp", n_series=20_000, n_steps=5000, **RARE).data
    write_data(data.astype(np.int16), store)
    print(f"20,000 series × 5,000 steps, {float((data == 0).mean()):.1%} zeros, λ = 0.0012:")
    with limited_workers(2, "2GB"):
        print(gd.GLARP(family="poisson", penalty=0.0012).fit(gd.read(store)))


def design_in_a_file(store: Path) -> None:
    """Dense counts whose design alone is over the worker's limit. The first 64 series are the targets."""
    data = gd.simulate("glarp", n_series=64, n_steps=16_000, intercept=0, **INHIBITORY).data.values
    others = np.random.default_rng(0).integers(0, 3, (16_000, 10_000 - 64), np.int8)
    write_data(as_series(np.hstack([data.astype(np.int8), others])), store)
    model = gd.GLARP(family="poisson", transform="identity", penalty=0.015, targets=list(range(64)))
    print("10,000 series × 16,000 steps, a design of 640 MB, λ = 0.015:")
    with limited_workers(1, "640MB"):
        from_file = model.fit(gd.read(store))._weights
    began = time.process_time()
    difference = abs(model.fit(gd.read(store))._weights - from_file).max()
    seconds = time.process_time() - began
    print(f"In memory: {seconds:.0f} s of CPU; the weights differ by at most {difference:.0e}")


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {"workers": two_workers_against_one, "large": large_sparse_counts, "file": design_in_a_file}
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen(parts, "part"):
            parts[name](Path(folder, f"{name}.zarr"))


if __name__ == "__main__":
    main()
