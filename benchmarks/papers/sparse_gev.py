"""Tables 1 and 2 and Figure 4 of the Sparse-GEV paper (Liu, Bahadori and Li 2012).

Its simulation has 9 series of 40 steps, two lags, Gumbel noise of σ = 0.05 and τ² = 0.1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import glarp_dask as gd
from benchmarks.extremes_accuracy import models
from benchmarks.papers.summaries import curves, has_data, save, show
from benchmarks.real_data import data_folder
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import edge_auc
from glarp_dask.models.core.lags import rows_with_history
from glarp_dask.models.core.simulation import Simulation
from glarp_dask.models.extremes.sparse_gev.expectation import Variational

DRAWS, FEWER_DRAWS = 8, 3
PENALTIES, USUAL_PENALTY = (1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1), 0.01
TAUS = (0.03, 0.1, 0.3, 1.0)
PUBLISHED = pd.DataFrame(
    {
        "AUC": (0.9257, 0.9046, 0.8836, 0.8701),
        "synthetic": (0.2644, 0.2923, 0.2987, 0.3135),
        "wind": (0.0660, 0.0695, 0.0678, 0.0692),
        "gust": (0.0927, 0.0943, 0.0934, 0.0983),
        "memes": (0.0503, 0.0619, 0.1009, 0.0972),
        "hashtags": (0.1190, 0.1410, 0.1240, 0.1302),
    },
    ["Sparse-GEV", "Lasso-Granger", "Copula", "Transfer entropy"],
).T


def unit_range(data: xr.DataArray) -> xr.DataArray:
    """Each series scaled to [0, 1], as in the paper."""
    low, high = data.min("time"), data.max("time")
    return (data - low) / (high - low)


def by_draw(rows: Sequence[pd.DataFrame], setting: str) -> pd.DataFrame:
    return pd.concat(dict(enumerate(rows)), names=["seed", setting])


def with_leads(scores: dict[str, float]) -> pd.DataFrame:
    """Paired differences vary far less between draws than the scores do."""
    row = pd.Series(scores)
    return pd.DataFrame({"ours": row, "less Sparse-GEV's": row - row["Sparse-GEV"]}).T


def areas(draw: Simulation) -> dict[str, float]:
    data = unit_range(draw.data)
    return {name: edge_auc(model.fit(data).scores(), draw.truth.coef) for name, model in models().items()}


def sliding_errors(data: xr.DataArray) -> dict[str, float]:
    """The RMSE of the last ten steps, each forecast by a fit to the window before it."""
    compared = models() | {"no network": gd.GEV(xi=0)}
    result = gd.backtest(unit_range(data), compared, test=10, folds=10, window="sliding")
    return result.scores.set_index("model")["rmse"].reindex([*compared, "last value"]).to_dict()


def stand_ins() -> dict[str, xr.DataArray]:
    """The paper's records are not public. The tweets' first week is cut to the five most mentioned firms."""
    folder = data_folder()
    tweets = gd.read(sorted(folder.glob("nab_tweets/*.csv")), stack="series", every="h", agg="sum")
    tweets = tweets[1 : 1 + 7 * 24].compute()  # the first hour is incomplete
    return {
        "German wind": gd.read(folder / "german_wind_max/wind.csv")[-180:].compute(),
        "tweets": tweets[:, np.argsort(-tweets.values.sum(axis=0))[:5]],
    }


def report_tables(draws: Sequence[Simulation]) -> None:
    print(f"\nPublished: the AUC of Table 1, and the RMSE of Table 2\n{PUBLISHED.to_string()}")
    show("Table 1, edge AUC", by_draw([with_leads(areas(draw)) for draw in draws], "AUC"))
    errors = [with_leads(sliding_errors(draw.data)) for draw in draws[:FEWER_DRAWS]]
    show("Table 2, synthetic", by_draw(errors, "RMSE"))
    if has_data("Table 2 on real records"):
        real = pd.DataFrame({name: sliding_errors(data) for name, data in stand_ins().items()}).T
        print(f"\nTable 2, RMSE on public stand-ins\n{real.round(4).to_string()}", flush=True)


def gumbel_fit(data: xr.DataArray, **options: Any) -> Any:
    """The paper's own model: Gumbel noise, independent shocks and a plain lasso."""
    settings = {"lags": 2, "xi": 0, "shared_shocks": 0, "calibrate": False, "penalty": USUAL_PENALTY}
    return gd.SparseGEV(**settings | options).fit(data)


def report_penalty(axes: Axes, draws: Sequence[Simulation]) -> None:
    def measures(draw: Simulation, penalty: float) -> dict[str, float]:
        fit, truth = gumbel_fit(draw.data, penalty=penalty), draw.truth.coef
        return {"scores()": edge_auc(fit.scores(), truth), "|β|": edge_auc(abs(fit.coef).max("lag"), truth)}

    rows = [pd.DataFrame([measures(draw, penalty) for penalty in PENALTIES], PENALTIES) for draw in draws]
    show("Figure 4a, edge AUC with pairs ranked by", table := by_draw(rows, "λ"))
    curves(axes, table, "λ")
    axes.set(xscale="log", ylabel="edge AUC", title=f"Mean and range of {len(draws)} draws")
    axes.legend(title="pairs ranked by")


def report_rounds(axes: Axes, draws: Sequence[Simulation]) -> None:
    rows = []
    for draw in draws:
        fit, early = gumbel_fit(draw.data), gumbel_fit(draw.data, max_iter=10)
        trace = fit._dataset["objective_trace"].values
        axes.plot(np.arange(1, len(trace) + 1), trace - trace[-1], color="C0", alpha=0.6)
        found = {
            "rounds to stop": len(trace),
            "share of the fall by round 10": (trace[0] - trace[:10][-1]) / (trace[0] - trace[-1]),
            "AUC after 10": edge_auc(early.scores(), draw.truth.coef),
            "AUC at the end": edge_auc(fit.scores(), draw.truth.coef),
        }
        rows.append(pd.DataFrame(found, [USUAL_PENALTY]))
    show("Figure 4b, EM", by_draw(rows, "λ"))
    axes.axvline(10, color="gray", linestyle=":")
    axes.set(xlabel="EM round", ylabel="objective less its last value, nats a step", title="Each draw")


def hidden_means(fit: Any, data: xr.DataArray) -> Array:
    """(time, series): E[μ | x] plus the noise's mean, which puts it on the level of the data."""
    model = fit._forecaster(rows_with_history(data, fit.model.lags)).model
    cells = fit._cells(data.values.T, data)
    found = Variational.of(cells).settled(model, fit._noise)
    return fit._dataset["centre"].values + fit._spread * found.posterior.mean.T


def report_tau(axes: Axes, draws: Sequence[Simulation]) -> None:
    def measures(draw: Simulation, tau: float) -> dict[str, float]:
        fit, values = gumbel_fit(draw.data, tau=tau), draw.data.values
        means = hidden_means(fit, draw.data)
        if draw is draws[0]:
            axes.plot(means[:, 0], label=f"τ = {tau:g}")
        return {
            "size of steps / the data's": np.diff(means, axis=0).std() / np.diff(values, axis=0).std(),
            "RMS gap to the data": np.sqrt(np.mean((means - values) ** 2)),
            "edge AUC": edge_auc(fit.scores(), draw.truth.coef),
        }

    rows = [pd.DataFrame([measures(draw, tau) for tau in TAUS], TAUS) for draw in draws]
    show("Figure 4c, the hidden locations", by_draw(rows, "τ"))
    axes.plot(draws[0].data.values[:, 0], "k.", label="data")
    axes.set(xlabel="step", ylabel="inferred location, at the data's level", title="One series")
    axes.legend(ncols=3, fontsize="small")


def main() -> None:
    draws = [gd.simulate("sparse-gev", sigma=0.05, n_steps=40, seed=seed) for seed in range(DRAWS)]
    figure = Figure(figsize=(14, 4), layout="constrained")
    for axes, report in zip(figure.subplots(1, 3), (report_penalty, report_rounds, report_tau), strict=True):
        report(axes, draws[:FEWER_DRAWS])
    figure.suptitle("Sparse-GEV: sensitivity to λ, convergence, and the effect of τ")
    save(figure, "sparse_gev_sensitivity")
    report_tables(draws)
