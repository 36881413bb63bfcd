"""The formulas of docs/sizing.md beside measurements, on Linux: `python -m benchmarks.sizing [lds] [glarp]`.

Memory is a worker's peak resident size, traffic is what its TCP sockets carried, and time is CPU time.
"""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client
from scipy.signal import lfilter

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.workers import MB, Use, measured
from glarp_dask.data.store.datasets import write_data
from glarp_dask.engine.clusters.connect import connect
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.models.lds.dynamics import moments_of
from glarp_dask.models.lds.maps import fit_maps
from glarp_dask.models.lds.scan import survey

WORKERS = 2
BLOCK_CELLS = 8e6
N_TARGETS = 300


def lds_memory(n_series: int, n_steps: int, workers: int) -> float:
    kept = 4 * n_series * n_steps
    return 350 * MB + 16 * BLOCK_CELLS + 16 * n_steps**2 + (kept / workers if kept <= 2**29 else 0)


def lds_pass_traffic(n_series: int, n_steps: int, n_states: int, workers: int) -> float:
    blocks = math.ceil(n_series * n_steps / BLOCK_CELLS)
    return (
        n_series * (4 * n_states + 42) + 4 * blocks * n_steps * n_states
    ) / workers + 8 * n_steps * n_states


def design_bytes(n_series: int, n_steps: int, fill: float) -> float:
    return n_series * n_steps * (12 * fill if fill < 0.15 else 4)


def glarp_memory(design: float) -> float:
    return 450 * MB + 3 * design


@contextmanager
def stored_for_new_workers(values: da.Array, workers: int = WORKERS) -> Iterator[tuple[xr.DataArray, Client]]:
    with tempfile.TemporaryDirectory() as folder:
        write_data(xr.DataArray(values, dims=("time", "series")), Path(folder, "data.zarr"))
        data = gd.read(Path(folder, "data.zarr"))
        with connect(workers, None) as client:
            yield data, client


def scan(n_series: int, n_steps: int, n_states: int) -> da.Array:
    rng, chunks = da.random.default_rng(0), (n_steps, 2000)
    states = lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal((n_states, n_steps))).T
    maps = rng.standard_normal((n_states, n_series), chunks=chunks, dtype=np.float32)
    noise = rng.standard_normal((n_steps, n_series), chunks=chunks, dtype=np.float32)
    return noise + maps.map_blocks(
        (0.1 * states).astype(np.float32).__matmul__, chunks=noise.chunks, meta=noise
    )


def counts(n_series: int, n_steps: int, fill: float) -> da.Array:
    """A network among the targets, beside further sources that do not act on them."""
    rate = -math.log1p(-fill)
    weights = (0.8, 1.2) if fill < 0.15 else (0.15, 0.35)
    network = gd.simulate(
        "glarp", n_series=N_TARGETS, n_steps=n_steps, intercept=math.log(rate), weights=weights
    )
    others = da.random.default_rng(0).poisson(rate, (n_steps, n_series - N_TARGETS), chunks=(n_steps, 1000))
    return da.concatenate([network.data.values, others], axis=1).astype(np.int16)


def show(what: str, formula: float, found: float) -> None:
    print(f"  {what}: formula {formula / MB:,.1f} MB, measured {found / MB:,.1f} MB ({found / formula:.2f})")


def size_lds(n_series: int, n_steps: int, n_states: int) -> None:
    print(f"LDS, {n_series:,} series × {n_steps:,} steps, {n_states} states")
    with stored_for_new_workers(scan(n_series, n_steps, n_states)) as (data, client):
        with measured(client) as fit:
            gd.LDS(n_states=n_states).fit(data)
        surveyed = survey(data, np.zeros(1, int))
        moments = moments_of(surveyed, np.random.default_rng(0).standard_normal((n_steps, n_states)))
        with measured(client) as one_pass:
            fit_maps(surveyed, moments, 0.0, surveyed.variance, None)
    show("memory", lds_memory(n_series, n_steps, WORKERS), fit.memory)
    show("traffic of a pass", lds_pass_traffic(n_series, n_steps, n_states, WORKERS), one_pass.traffic)
    print(f"  whole fit: {fit.traffic / MB:,.0f} MB of traffic for each worker, {fit.seconds:.0f} CPU s")


def size_one_scan(n_series: int = 91_282, n_steps: int = 1200, n_states: int = 30) -> None:
    """A whole fit as one task, as in a pipeline of many subjects."""
    print(f"LDS in one task, {n_series:,} series × {n_steps:,} steps, {n_states} states")
    with stored_for_new_workers(scan(n_series, n_steps, n_states), 1) as (data, client):
        path = data.attrs["source"]["paths"][0]
        with measured(client) as fit:
            map_blocks(lambda path: gd.LDS(n_states=n_states).fit(gd.read(path)).save(f"{path}.fit"), [path])
        size = sum(file.stat().st_size for file in Path(f"{path}.fit").rglob("*"))
    show("memory", lds_memory(n_series, n_steps, 1), fit.memory)
    print(f"  {fit.traffic / MB:.2f} MB of traffic, {fit.seconds:.0f} CPU s, a result of {size / MB:.0f} MB")


def size_glarp(n_series: int, n_steps: int, fill: float) -> None:
    print(f"GLARP, {n_series:,} series × {n_steps:,} steps, {fill:.0%} not zero")

    def fit(data: xr.DataArray, n_targets: int) -> Use:
        with measured(client) as use:
            gd.GLARP(family="poisson", targets=list(range(n_targets))).fit(data)
        return use

    with stored_for_new_workers(counts(n_series, n_steps, fill)) as (data, client):
        fit(data[:, :N_TARGETS], 32)  # loads the kernels
        whole, setting_up = fit(data, N_TARGETS), fit(data, 8)
    design = design_bytes(n_series, n_steps, fill)
    show("memory", glarp_memory(design), whole.memory)
    show("traffic", design, whole.traffic)
    each = (whole.seconds - setting_up.seconds) / (N_TARGETS - 8)
    print(f"  {setting_up.seconds:.1f} CPU s to set up, {1000 * each:.0f} CPU ms for each target")


def main() -> None:
    parts = chosen(["lds", "glarp"], "part")
    if "lds" in parts:
        size_lds(30_000, 1200, 30)
        size_lds(200_000, 800, 60)
        size_one_scan()
    if "glarp" in parts:
        size_glarp(20_000, 2000, 0.5)
        size_glarp(25_000, 2000, 0.05)
        size_glarp(100_000, 2000, 0.05)


if __name__ == "__main__":
    main()
