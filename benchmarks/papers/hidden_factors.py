"""Figure 2 of the paper on GLARP with hidden variables: edge AUC against the length and the hidden factors.

As there: 60 Poisson series with one lag, on all of which every factor acts; one factor while the length
varies, and 500 steps while the factors do. The paper gives no weights, so they are the simulator's.
"""

import pandas as pd
from matplotlib.figure import Figure

import glarp_dask as gd
from benchmarks.hidden_accuracy import models
from benchmarks.papers.summaries import curves, save, show
from glarp_dask.evaluate.scores import edge_auc

DRAWS = 3
LENGTHS, FACTOR_COUNTS = (125, 250, 500, 1000), (1, 3, 5)
USUAL_LENGTH, USUAL_FACTORS = 500, 1


def areas(n_factors: int, n_steps: int, seed: int) -> dict[str, float]:
    data, truth = gd.simulate("hidden", n_factors=n_factors, n_steps=n_steps, seed=seed)
    compared = models(family="poisson") | {"transfer entropy": gd.TransferEntropy(estimator="discrete")}
    return {name: edge_auc(model.fit(data).scores(), truth.coef) for name, model in compared.items()}


def main() -> None:
    settings = {(USUAL_FACTORS, n) for n in LENGTHS} | {(count, USUAL_LENGTH) for count in FACTOR_COUNTS}
    runs = [(*setting, seed) for setting in sorted(settings) for seed in range(DRAWS)]
    index = pd.MultiIndex.from_tuples(runs, names=["hidden factors", "steps", "seed"])
    table = pd.DataFrame([areas(*run) for run in runs], index)
    show("Figure 2, edge AUC", table)
    show("Its gain over the plain model", table.drop(columns="plain").sub(table["plain"], axis=0))

    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    curves(left, table.xs(USUAL_FACTORS, level="hidden factors"), "steps")
    curves(right, table.xs(USUAL_LENGTH, level="steps"), "hidden factors")
    left.set(title=f"{USUAL_FACTORS} hidden factor", ylabel="edge AUC", xticks=LENGTHS)
    right.set(title=f"{USUAL_LENGTH} steps", xticks=FACTOR_COUNTS)
    left.legend()
    figure.suptitle(f"Networks under hidden factors: mean and range of {DRAWS} draws")
    save(figure, "hidden_factors_auc")
