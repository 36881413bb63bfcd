"""Time adelie on the Poisson rows in a file. It runs under adelie's own interpreter, which has NumPy 1.

Usage: `python adelie_rows.py PROBLEM.npz`; prints JSON. Every set-up below is tried on a few rows. The
fastest that reach the given objectives are timed on all, and the best counts, by its least time in as many
repeats as we get. Building the matrix is free.
"""

import itertools
import json
import sys
import time
from typing import Any

import adelie
import numpy as np
from scipy import sparse

AGREEMENT = 1e-7  # relative, in the objective
PILOT_ROWS, FINALISTS = 2, 3


def run(
    problem: dict[str, Any], n_rows: int, dtype: str, rule: str, tol: float, lead_in: int
) -> dict[str, Any]:
    """CPU seconds a row, and the worst relative excess of the objective."""
    design, matrix = problem["design"], problem[dtype]
    seconds, excess = 0.0, -np.inf
    for row in range(n_rows):
        x, penalty = problem["responses"][row], float(problem["penalty"])
        # A few larger penalties on the way let its screening rules work.
        steps = np.geomspace(problem["largest"][row], penalty, lead_in + 2)[1:-1]
        path = np.append(steps[steps > penalty], penalty).astype(dtype)
        began = time.process_time()
        state = adelie.grpnet(
            matrix, adelie.glm.poisson(x.astype(dtype)), lmda_path=path, screen_rule=rule,
            tol=tol, irls_tol=tol, early_exit=False, progress_bar=False,
        )  # fmt: skip
        seconds += time.process_time() - began
        if len(state.intercepts) < len(path):
            return {"seconds": np.inf, "excess": np.inf}
        coef = state.betas[-1:].toarray().astype(float)
        eta = coef @ design.T + state.intercepts[-1:, None]
        objective = (np.exp(eta) - x * eta).mean(axis=1) + penalty * np.abs(coef).sum(axis=1)
        ours = problem["objectives"][row]
        excess = max(excess, float(np.max((objective - ours) / np.abs(ours))))
    return {"seconds": seconds / n_rows, "excess": excess}


def main() -> None:
    problem = dict(np.load(sys.argv[1]))
    if problem["is_sparse"]:
        problem["design"] = sparse.csc_matrix(problem["design"])
    for dtype in ("float32", "float64"):
        design = problem["design"].astype(dtype)
        problem[dtype] = (
            adelie.matrix.sparse(design)
            if problem["is_sparse"]
            else adelie.matrix.dense(np.asfortranarray(design))
        )
    pilots = []
    for dtype, rule, lead_in in itertools.product(("float32", "float64"), ("pivot", "strong"), (0, 3)):
        for tol in (1e-4, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12):
            pilot = run(problem, PILOT_ROWS, dtype, rule, tol, lead_in)
            if pilot["excess"] <= AGREEMENT:
                pilots.append((pilot["seconds"], (dtype, rule, tol, lead_in)))
            if pilot["excess"] <= AGREEMENT or pilot["excess"] == np.inf:
                break
    everything = len(problem["responses"])
    finals = [run(problem, everything, *setup) | {"setup": setup} for _, setup in sorted(pilots)[:FINALISTS]]
    best = min(finals, key=lambda final: final["seconds"])
    again = [run(problem, everything, *best["setup"])["seconds"] for _ in range(problem["repeats"] - 1)]
    best["seconds"] = min(best["seconds"], *again)
    print(json.dumps(best))


if __name__ == "__main__":
    main()
