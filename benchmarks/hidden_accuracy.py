"""Edge AUC under hidden drivers, with default tuning: `python -m benchmarks.hidden_accuracy`."""

import argparse
from typing import Any

import pandas as pd

import glarp_dask as gd
from glarp_dask.evaluate.scores import coverage, edge_auc


def models(**options: Any) -> dict[str, Any]:
    return {
        "plain": gd.GLARP(**options),
        "convex": gd.LowRankGLARP(**options),
        "greedy": gd.LowRankGLARP(solver="greedy", **options),
        "EM": gd.HiddenGLARP(**options),
    }


def one_draw(n_factors: int, seed: int) -> pd.DataFrame:
    """Each model's figures on 60 Poisson series of 500 steps. The coverage is of the next 200."""
    data, truth = gd.simulate("hidden", n_factors=n_factors, n_steps=700, seed=seed)
    found = {}
    for name, model in models(family="poisson").items():
        fit = model.fit(data[:500])
        predictive, observed = fit._predictive(data[450:])
        found[name] = {
            "edge AUC": edge_auc(fit.scores(), truth.coef),
            "drivers found": fit._dataset.sizes.get("factor", 0),
            "90% coverage": coverage(predictive, observed.values, axis=1)[50:].mean(),
        }
    return pd.DataFrame(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    draws = range(parser.parse_args().draws)
    runs = {(count, seed): one_draw(count, seed) for count in (0, 1, 3, 5) for seed in draws}
    table = pd.concat(runs, names=["factors", "seed", "measure"])
    print(table.groupby(["measure", "factors"]).mean().round(3).to_string())
    print("\nOver all draws with hidden factors:")
    print(table.drop(0, level="factors").groupby("measure").mean().round(3).to_string())


if __name__ == "__main__":
    main()
