"""ARIMA on many series against a loop over statsmodels: `python -m benchmarks.classical_speed`.

The loop is timed on a sample of the series and scaled up. Both sides get data in the layout that suits them.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

import glarp_dask as gd
from glarp_dask._core.types import Array

WEIGHTS = (0.4, -0.2, 0.1, 0.1, -0.1)


def best_time(work: Callable[[], Any], repeats: int) -> tuple[float, float, Any]:
    """The least wall-clock and processor seconds of several runs, and the result."""
    runs = []
    for _ in range(repeats):
        wall, processor = time.perf_counter(), time.process_time()
        result = work()
        runs.append((time.perf_counter() - wall, time.process_time() - processor))
    wall, processor = np.min(runs, axis=0)
    return wall, processor, result


def compare(
    name: str, model: Any, values: Array, peer: Callable[[Array], Array], sample: int
) -> dict[str, Any]:
    model.fit(values[:, :8])  # compiles
    wall, processor, fit = best_time(lambda: model.fit(values), 3)
    rows = np.ascontiguousarray(values[:, :sample].T)
    peer_wall, peer_processor, theirs = best_time(lambda: np.array([peer(row) for row in rows]), 2)
    scale = values.shape[1] / len(rows)
    return {
        "against": name,
        "series": values.shape[1],
        "ours, s": wall,
        "loop, s": peer_wall * scale,
        "times faster": peer_wall * scale / wall,
        "per core": peer_processor * scale / processor,
        "largest difference": np.abs(np.c_[fit.ar, fit.ma][: len(rows)] - theirs).max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=1000)
    size = parser.parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    values = rng.standard_normal((size.steps, size.series))
    for step in range(len(WEIGHTS), size.steps):
        values[step] += np.array(WEIGHTS[::-1]) @ values[step - len(WEIGHTS) : step]
    mixed = lfilter(
        [1, 0.4], [1, -0.6], rng.standard_normal((size.steps, max(size.series // 50, 10))), axis=0
    )

    moments, conditional = (gd.ARIMA(order=(5, 0, 0), method=name) for name in ("yule-walker", "conditional"))
    cases = [
        ("yule_walker()", moments, values, lambda x: yule_walker(x, 5, "mle")[0], 5000),
        (
            "ARIMA.fit(method='yule_walker')",
            moments,
            values,
            lambda x: ARIMA(x - x.mean(), order=(5, 0, 0), trend="n").fit(method="yule_walker").arparams,
            100,
        ),
        ("AutoReg.fit()", conditional, values, lambda x: AutoReg(x, 5).fit().params[1:], 300),
        (
            "ARIMA(1,0,1).fit()",
            gd.ARIMA(order=(1, 0, 1)),
            mixed,
            lambda x: ARIMA(x, order=(1, 0, 1)).fit().params[1:3],
            20,
        ),
    ]
    print(pd.DataFrame(compare(*case) for case in cases).to_string(index=False, float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
