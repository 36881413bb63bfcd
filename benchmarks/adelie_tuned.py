"""Time adelie's `cv_grpnet` on the Poisson rows in a file. It runs under adelie's own interpreter.

Usage: `python adelie_tuned.py PROBLEM.npz`; prints JSON. Each row gets 3 folds and 20 penalties down to a
tenth of its largest, and then one fit at the best. Of the set-ups below, the fastest on a few rows is timed.
"""

import itertools
import json
import sys
import time
from typing import Any

import adelie
import numpy as np

PILOT_ROWS = 2


def run(design: Any, responses: Any, dtype: str, rule: str) -> dict[str, Any]:
    """CPU seconds a row for the cross-validation alone, and the fits at the penalties that it chose."""
    matrix = adelie.matrix.dense(np.asfortranarray(design, dtype))
    seconds, coef, intercept = 0.0, [], []
    for x in responses.astype(dtype):
        options = {"screen_rule": rule, "progress_bar": False}
        began = time.process_time()
        found = adelie.cv_grpnet(
            matrix, adelie.glm.poisson(x), n_folds=3, lmda_path_size=20, min_ratio=0.1, seed=0, **options
        )
        seconds += time.process_time() - began
        path = found.lmdas[: found.best_idx + 1].astype(dtype)
        state = adelie.grpnet(matrix, adelie.glm.poisson(x), lmda_path=path, early_exit=False, **options)
        coef.append(state.betas[-1].toarray()[0].tolist())
        intercept.append(float(state.intercepts[-1]))
    return {"seconds": seconds / len(responses), "coef": coef, "intercept": intercept, "setup": (dtype, rule)}


def main() -> None:
    problem = np.load(sys.argv[1])
    design, responses = problem["design"], problem["responses"]
    setups = itertools.product(("float32", "float64"), ("pivot", "strong"))
    fastest = min(setups, key=lambda setup: run(design, responses[:PILOT_ROWS], *setup)["seconds"])
    print(json.dumps(run(design, responses, *fastest)))


if __name__ == "__main__":
    main()
