"""Run tigramite's PCMCI on recordings (draw, time, series). `edge_tests` runs this script."""

import sys
import time

import numpy as np


def main(source: str, result: str) -> None:
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    p_values, seconds = [], []
    for values in np.load(source):
        began = time.process_time()
        found = PCMCI(DataFrame(values), ParCorr(significance="analytic")).run_pcmci(tau_min=1, tau_max=1)
        seconds.append(time.process_time() - began)
        p_values.append(found["p_matrix"][:, :, 1].T)
    np.savez(result, p_values=p_values, seconds=seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
