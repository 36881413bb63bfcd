"""The papers' experiments: `python -m benchmarks.papers [PAPER...]`. Plots go to results/."""

import argparse
import time
import warnings

import glarp_dask as gd
from benchmarks.papers import hidden_factors, mr_sid, rmle, sparse_gev

PAPERS = {
    "rmle": rmle.main,
    "hidden-factors": hidden_factors.main,
    "mr-sid": mr_sid.main,
    "sparse-gev": sparse_gev.main,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.papers", description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"{', '.join(PAPERS)}. Default: all.")
    wanted = parser.parse_args().papers or list(PAPERS)
    if unknown := [name for name in wanted if name not in PAPERS]:
        parser.error(f"there is no paper {unknown[0]!r}. Choose from {', '.join(PAPERS)}.")
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in wanted:
        print(f"\n# {name}", flush=True)
        began = time.process_time()
        PAPERS[name]()
        print(f"\n{name} took {time.process_time() - began:.0f} s of CPU.", flush=True)


if __name__ == "__main__":
    main()
