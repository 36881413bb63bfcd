"""The experiments of Hall, Raskutti and Willett: `python -m benchmarks.papers.rmle`.

Inference of High-dimensional Autoregressive Generalized Linear Models, section 3.3: 20 Poisson series with
known intercepts of 0, s weights from [−1, 0] with at most 5 in a row, λ = 0.1/√T, and medians of 100 trials.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.linalg import block_diag

import glarp_dask as gd
from glarp_dask._core.types import Array
from glarp_dask.engine.tasks import map_blocks

SERIES, MOST_IN_A_ROW, TRIALS, BURN_IN = 20, 5, 100, 10_000
LENGTHS, LONGER, EDGE_COUNTS = (100, 200, 300, 400), (800, 1600, 3200), (10, 20, 30, 40, 50)
USUAL_LENGTH, USUAL_EDGES = 400, 30
RESULTS = Path("results")


def random_network(rng: np.random.Generator, n_edges: int) -> Array:
    places = np.concatenate(
        [row * SERIES + rng.choice(SERIES, MOST_IN_A_ROW, replace=False) for row in range(SERIES)]
    )
    weights = np.zeros(SERIES**2)
    weights[rng.choice(places, n_edges, replace=False)] = -rng.random(n_edges)
    return weights.reshape(SERIES, SERIES)


def record(rng: np.random.Generator, networks: Array, n_steps: int, burn_in: int) -> Array:
    """(network, 1 + n_steps, series), all networks at once. The first values of all are Poisson(1)."""
    counts, kept = np.zeros((len(networks), SERIES, 1)), []
    for step in range(burn_in + 1 + n_steps):
        counts = rng.poisson(np.exp(networks @ counts)).astype(float)
        if step >= burn_in:
            kept.append(counts[..., 0])
    return np.stack(kept, axis=1)


def estimate(counts: Array) -> Array:
    model = gd.GLARP(family="poisson", transform="identity", penalty="paper", intercept=0.0)
    return model.fit(counts).coef.values[0]


def squared_errors() -> pd.DataFrame:
    """The quartiles of ‖Â − A‖² over the trials, for each burn-in, number of edges and length."""
    rng, rows = np.random.default_rng(0), []
    for n_edges in EDGE_COUNTS:
        networks = np.array([random_network(rng, n_edges) for _ in range(TRIALS)])
        for burn_in in (0, BURN_IN):
            lengths = (*LENGTHS, *LONGER) if n_edges == USUAL_EDGES else (USUAL_LENGTH,)
            counts = record(rng, networks, max(lengths), burn_in)
            for length in lengths:
                errors = ((map_blocks(estimate, list(counts[:, : length + 1])) - networks) ** 2).sum(
                    axis=(1, 2)
                )
                rows.append((burn_in, n_edges, length, *np.quantile(errors, (0.25, 0.5, 0.75))))
    return pd.DataFrame(rows, columns=["burn_in", "s", "T", "low", "median", "high"])


def slope(table: pd.DataFrame) -> float:
    return float(np.polyfit(np.log(table["T"]), np.log(table["median"]), 1)[0])


def report_errors(errors: pd.DataFrame) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    panels = figure.subplots(2, 2)
    for burn_in, table in errors.groupby("burn_in"):
        name = f"burn-in of {burn_in:,}" if burn_in else "no burn-in"
        by_length, by_edges = table[table["s"] == USUAL_EDGES], table[table["T"] == USUAL_LENGTH]
        early, late = (slope(by_length[by_length["T"].isin(part)]) for part in (LENGTHS, LONGER))
        print(f"Published: the error falls as 1/T ({name}).")
        print(f"  Ours: log-log slope {early:.2f} for T from 100 to 400, {late:.2f} from 800 to 3,200.")
        rise, start = np.polyfit(by_edges["s"], by_edges["median"], 1)
        straightness = np.corrcoef(by_edges["s"], by_edges["median"])[0, 1] ** 2
        print(f"Published: the error is about linear in the number of edges s ({name}).")
        print(f"  Ours at T = {USUAL_LENGTH}: {start:.2f} + {rise:.4f} s, with R² = {straightness:.3f}.")
        curves = [
            (by_length, "T", 1, "squared error"),
            (by_length, "T", by_length["T"], "squared error × T"),
            (by_edges, "s", 1, "squared error"),
            (by_edges, "s", 1 / by_edges["s"], "squared error / s"),
        ]
        for axes, (rows, along, factor, label) in zip(panels.flat, curves, strict=True):
            low, median, high = (rows[column] * factor for column in ("low", "median", "high"))
            axes.errorbar(
                rows[along], median, (median - low, high - median), marker="o", capsize=3, label=name
            )
            axes.set(
                xlabel=f"steps T (s = {USUAL_EDGES})" if along == "T" else f"edges s (T = {USUAL_LENGTH})",
                ylabel=label,
            )
    panels[0, 0].set(xscale="log", yscale="log")
    panels[0, 1].set(xscale="log")
    for axes in panels.flat[1:]:
        axes.set_ylim(bottom=0)
    panels[0, 0].legend()
    figure.suptitle(f"Poisson RMLE: medians and quartiles of {TRIALS} trials")
    figure.savefig(RESULTS / "rmle_error.png", dpi=130)
    medians = errors.pivot(index=["s", "T"], columns="burn_in", values="median")
    ratios = medians[BURN_IN] / medians[0]
    print("Published: the errors are about the same after a burn-in.")
    print(f"  Ours: {ratios.min():.2f} to {ratios.max():.2f} times those without.")


def report_blocks() -> None:
    rng = np.random.default_rng(0)
    truth = block_diag(*-rng.random((SERIES // MOST_IN_A_ROW, MOST_IN_A_ROW, MOST_IN_A_ROW)))
    counts = record(rng, truth[None], 1000, 0)[0]
    pictures = {"truth": truth} | {f"T = {n:,}": estimate(counts[: n + 1]) for n in (100, 316, 1000)}
    print("Published: a block-diagonal network shows at T = 100, and spurious weights fade as T grows.")
    figure = Figure(figsize=(11, 3), layout="constrained")
    for axes, (name, weights) in zip(figure.subplots(1, 4), pictures.items(), strict=True):
        image = axes.imshow(weights, cmap="gray_r", vmin=-1, vmax=0)
        axes.set(title=name, xticks=[], yticks=[], xlabel="source", ylabel="target")
        if weights is not truth:
            errors, edges = (weights - truth) ** 2, truth != 0
            print(
                f"  Ours at {name}: {np.mean(weights[edges] < -0.1):.0%} of the edges and "
                f"{np.mean(weights[~edges] < -0.1):.0%} of the rest are below −0.1; squared error "
                f"{errors.sum():.2f}, {errors[~edges].sum() / errors.sum():.0%} of it off the blocks."
            )
    figure.colorbar(image, label="weight")
    figure.savefig(RESULTS / "rmle_blocks.png", dpi=130)


def main() -> None:
    RESULTS.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.DataWarning)
        report_errors(squared_errors())
        report_blocks()
    print(f"The figures are {RESULTS / 'rmle_error.png'} and {RESULTS / 'rmle_blocks.png'}.")


if __name__ == "__main__":
    main()
