"""Run tigramite's PCMCI on recordings (draw, time, series). `edge_tests` runs this script.

The kind "lagged" gives PCMCI's p-values at lag 1, and "plus" those of PCMCI+ at lag 0.
"""

import sys
import time

import numpy as np


def main(source: str, result: str, kind: str) -> None:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    p_values, seconds = [], []
    for values in np.load(source):
        began = time.process_time()
        search = PCMCI(DataFrame(values), ParCorr(significance="analytic"))
        run, lag = (search.run_pcmciplus, 0) if kind == "plus" else (search.run_pcmci, 1)
        found = run(tau_min=lag, tau_max=1)
        seconds.append(time.process_time() - began)
        p_values.append(found["p_matrix"][:, :, lag].T)
    np.savez(result, p_values=p_values, seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
