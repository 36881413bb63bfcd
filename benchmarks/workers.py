"""Running a job on workers with little memory, and saying how they fared."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client

from glarp_dask.engine.clusters.connect import connect


def peak_megabytes() -> float:
    """The most memory that this process has held, on Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


@contextmanager
def limited_workers(count: int, memory: str) -> Iterator[Client]:
    """Print the block's time, each worker's peak memory and the number of restarts."""
    with connect(count, None, memory) as client:
        started, began = set(client.nthreads()), time.perf_counter()
        yield client
        seconds, peaks = time.perf_counter() - began, client.run(peak_megabytes)
        busy = sum(client.run(time.process_time).values())
        print(
            f"{seconds:.1f} s on {count} workers of {memory}, which used {busy:.0f} s of CPU; peaks "
            f"{', '.join(f'{peak:,.0f} MB' for peak in peaks.values())}; {len(started - set(peaks))} restarts"
        )
