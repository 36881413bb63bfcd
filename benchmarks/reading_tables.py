"""Reading of event logs and wide tables against pandas: CPU seconds and peak memory.

Each measurement has a process of its own, and leaves imports out of its time. pandas is told the date
format and the columns' roles, which we have to find.
"""

import argparse
import importlib
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import glarp_dask as gd

DATES = {"iso": "%Y-%m-%d %H:%M:%S", "us": "%m/%d/%y %I:%M %p"}
TOP, EVERY = 1000, "10min"
Work = Callable[[Path], float]


def write_log(path: Path, n_rows: int) -> None:
    """A year of messages among 50,000 accounts, a few of them very busy, in no order."""
    random = np.random.default_rng(0)
    minutes = pd.date_range("2021-01-01", "2021-12-31", freq="min") + pd.Timedelta("17s")
    stamps = pa.array(minutes.strftime(DATES[path.stem]), pa.string())
    users = pa.array([f"user{number}" for number in range(50_000)])
    with path.open("wb") as file:
        file.write(b"sender,recipient,time\n")
        for start in range(0, n_rows, 500_000):
            size = min(500_000, n_rows - start)
            columns = [users.take((len(users) * random.random(size) ** 4).astype(int)) for _ in range(2)]
            rows = pa.table([*columns, stamps.take(random.integers(len(stamps), size=size))], list("abc"))
            csv.write_csv(rows, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def write_wide(path: Path, n_rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(n_rows, 2000)).round(4)
    days = pd.date_range("2000-01-01", periods=n_rows, name="date")
    csv.write_csv(pa.Table.from_pandas(pd.DataFrame(values, days).add_prefix("s").reset_index()), path)


def our_log(path: Path) -> float:
    return float(gd.read(path, every=EVERY, top=TOP).data.sum())


def pandas_log(path: Path) -> float:
    rows = pd.read_csv(path, usecols=["sender", "time"], dtype={"sender": "category"})
    rows = rows[rows["sender"].isin(rows["sender"].value_counts().index[:TOP])]
    bins = pd.to_datetime(rows["time"], format=DATES[path.stem]).dt.floor(EVERY)
    counts = rows.groupby([bins, "sender"], observed=True).size().astype(np.int8)
    return float(counts.unstack(fill_value=0).asfreq(EVERY, fill_value=0).to_numpy().sum())


def our_wide(path: Path) -> float:
    return float(gd.read(path).data.sum())


def pandas_wide(path: Path) -> float:
    return float(pd.read_csv(path, index_col="date", parse_dates=True).to_numpy().sum())


def measure(work: Work, path: Path) -> tuple[float, float, float]:
    """Seconds, gigabytes, and the sum of what was read."""
    if work in (our_log, our_wide):
        for module in ("read", "readers.table_files"):
            importlib.import_module(f"glarp_dask.data.{module}")
    start = time.process_time()
    total = work(path)
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return time.process_time() - start, int(kilobytes) / 1e6, total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows of the longest log")
    rows = parser.parse_args().rows
    cases = [
        ("Log, ISO dates", "iso", rows // 10),
        ("Log, ISO dates", "iso", rows),
        ("Log, dates like 04/15/21 02:56 PM", "us", rows // 10),
        ("Table of 2,000 series", "wide", rows // 2000),
    ]
    spawn = multiprocessing.get_context("spawn")
    print("| Case | Rows | Ours, s | pandas, s | Ratio | Ours, GB | pandas, GB |\n" + "|---" * 7 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        for title, name, n_rows in cases:
            path = Path(folder, f"{name}.csv")
            write, *works = (
                (write_log, our_log, pandas_log) if name in DATES else (write_wide, our_wide, pandas_wide)
            )
            pool.submit(write, path, n_rows).result()
            ours, theirs = (pool.submit(measure, work, path).result() for work in works)
            if not np.isclose(ours[2], theirs[2]):
                raise SystemExit(f"{title}: the totals differ, {ours[2]} against {theirs[2]}.")
            figures = " | ".join(
                f"{x:.2f}" for x in (ours[0], theirs[0], theirs[0] / ours[0], ours[1], theirs[1])
            )
            print(f"| {title} | {n_rows:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
