"""Running a job on workers with little memory, and saying how they fared."""

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from distributed import Client

from glarp_dask.engine.clusters.connect import connect

MB = 1e6


def peak_megabytes() -> float:
    """The most memory that this process has held, on Linux."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / MB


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


@dataclass
class Use:
    """The workers' largest peak, mean traffic and summed reading, in bytes, and CPU seconds."""

    memory: float = 0
    traffic: float = 0
    read: float = 0
    seconds: float = 0
    """Of all processes."""
    own_seconds: float = 0
    """Of this process, which is the coordinator and the scheduler."""


def counters() -> tuple[float, float, float, float]:
    """This process's peak memory, traffic on its open connections, bytes read from files, and CPU seconds."""
    traffic, process = 0, psutil.Process()
    for connection in process.net_connections("tcp"):
        with socket.fromfd(connection.fd, connection.family, connection.type) as channel:
            info = channel.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
        traffic += sum(struct.unpack_from("QQ", info, 120))
    return peak_megabytes() * MB, traffic, process.io_counters().read_chars, time.process_time()


@contextmanager
def measured(client: Client) -> Iterator[Use]:
    use, before, began = Use(), np.array(list(client.run(counters).values())), time.process_time()
    yield use
    use.own_seconds = time.process_time() - began
    after = np.array(list(client.run(counters).values()))
    _, traffic, use.read, seconds = (after - before).sum(axis=0)
    use.memory, use.traffic, use.seconds = after[:, 0].max(), traffic / len(after), seconds + use.own_seconds
