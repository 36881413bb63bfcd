"""Are the posteriors and the 90% bands right? `python -m benchmarks.classical_calibration`.

Simulation-based calibration draws parameters from the prior and data from them. If the sampler is right,
the rank of the truth among its draws is uniform.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import glarp_dask as gd
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import coverage
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.solvers.arma.filters import predictions
from glarp_dask.solvers.arma.polynomials import Orders
from glarp_dask.solvers.statespace.field_sampler import Evidence, Prior, run_chain

BINS = 10


def uniformity(truth: Array, draws: Array) -> float:
    """The χ² p-value of the ranks of `truth` (case) among `draws` (case, 19), in ten bins."""
    ranks = (draws < truth[:, None]).sum(axis=1)
    return float(stats.chisquare(np.bincount(ranks // 2, minlength=BINS)).pvalue)


def arima_calibration(p: int, q: int, cases: int, n_steps: int = 40) -> dict[str, float]:
    """The prior of the mean and variance is the invariant one, so any fixed truth is a fair draw from it."""
    rng, orders = np.random.default_rng(0), Orders(p, q)
    weights = orders.from_partials(rng.uniform(-1, 1, (cases, p + q)))
    noise = rng.standard_normal((cases, 1, n_steps))
    means, variances = predictions(
        noise, np.arange(n_steps) == 0, *orders.expand(weights), np.zeros((cases, 0)), 0
    )
    values = 10 + 2 * (means[:, 0] + np.sqrt(variances) * noise[:, 0])
    draws = gd.ARIMA(order=(p, 0, q), method="bayes", draws=57).fit(values.T).posterior["draws"]
    draws = draws.drop_sel(parameter="slope")[:, ::3]
    truth = np.c_[weights, np.tile([10, 4], (cases, 1))]
    names = draws["parameter"].values
    return {str(name): uniformity(truth[:, at], draws.values[..., at]) for at, name in enumerate(names)}


def field_calibration(cases: int, n_steps: int = 14, n_cells: int = 5, lead: int = 2) -> dict[str, float]:
    """Two modes on fixed patterns, with a fifth of the values missing."""
    rng, prior = (
        np.random.default_rng(0),
        Prior(2.0, noise_shape=4.0, spare_freedom=6.0, scatter=3.0, ridge=3.0),
    )
    patterns, earlier = rng.standard_normal((n_cells, 2)), np.maximum(np.arange(n_steps) - lead, -1)
    truths, draws = [], []
    for _ in range(cases):
        covariance = stats.invwishart.rvs(
            2 + prior.spare_freedom, prior.scatter * np.eye(2), random_state=rng
        )
        root, noise = np.linalg.cholesky(covariance), prior.noise_scale / rng.gamma(prior.noise_shape)
        transition = root @ rng.standard_normal((2, 2)) / np.sqrt(prior.ridge)
        states = rng.standard_normal((n_steps, 2))
        for step in range(lead, n_steps):
            states[step] = transition @ states[step - lead] + root @ states[step]
        seen = rng.random((n_steps, n_cells)) > 0.2
        field = seen * (states @ patterns.T + np.sqrt(noise) * rng.standard_normal(seen.shape))
        gram = np.einsum("ts,si,sj->tij", seen, patterns, patterns)
        chain = run_chain(
            rng, Evidence(gram, field @ patterns, (field**2).sum(), seen.sum()), earlier, prior, 15, 57
        )
        truths.append(np.r_[transition.ravel(), covariance.ravel(), noise])
        draws.append(np.hstack([each.reshape(57, -1) for each in chain.values()])[::3])
    names = {"M11": 0, "M12": 1, "M21": 2, "M22": 3, "Σ11": 4, "Σ12": 5, "Σ22": 7, "σ²": 8}
    return {name: uniformity(np.array(truths)[:, at], np.array(draws)[..., at]) for name, at in names.items()}


def bands(model: Any, simulator: str, repeats: int = 1, **truth: Any) -> dict[str, float]:
    """Coverage one step ahead over 100 held-out steps, and of the 12 steps that follow the training data."""
    shares = []
    for seed in range(repeats):
        data = gd.simulate(simulator, n_steps=400, seed=seed, **truth).data
        data = np.exp(data / 50) if "log" in model.prepare else data
        fit = model.fit(data[:300])
        held_out = data.where(data["time"] >= 300).values
        ahead = fit._predictive_ahead(ForecastOptions(horizon=12))[0]
        shares.append((coverage(fit._predictive(data)[0], held_out), coverage(ahead, held_out[300:312])))
    return dict(zip(("predict", "forecast"), np.mean(shares, axis=0), strict=True))


def show_ranks() -> None:
    calibrations = {
        "AR(2)": arima_calibration(2, 0, 1000),
        "ARMA(1,1)": arima_calibration(1, 1, 1000),
        "field": field_calibration(1000),
    }
    for name, p_values in calibrations.items():
        print(
            f"{name}, p-values of uniform ranks:",
            ", ".join(f"{term} {p:.2f}" for term, p in p_values.items()),
        )


def show_bands() -> None:
    short = {"n_modes": 3, "chains": 1, "draws": 100, "warm_up": 30}
    many, season = {"n_series": 300}, {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
    rows = {
        f"AR(2), {method}": bands(gd.ARIMA(order=(2, 0, 0), method=method), "arima", order=(2, 0, 0), **many)
        for method in ("yule-walker", "conditional", "exact", "bayes")
    } | {
        "ARMA(1,1), order chosen": bands(gd.ARIMA(), "arima", **many),
        "seasonal ARIMA": bands(gd.ARIMA(**season), "arima", 6, **season, **many),
        "ARMA(1,1) after log,diff": bands(
            gd.ARIMA(order=(1, 0, 1), prepare="log,diff"), "arima", 6, order=(1, 1, 1), **many
        ),
        "EventRate": bands(gd.EventRate(), "rate", **many),
        "FieldModel, lead 1": bands(gd.FieldModel(**short), "field", 40),
        "FieldModel, lead 6": bands(gd.FieldModel(lead=6, **short), "field", 40, lead=6),
    }
    print("Coverage of the 90% band", pd.DataFrame(rows).T.to_string(float_format="{:.1%}".format), sep="\n")


def main() -> None:
    studies = {"ranks": show_ranks, "bands": show_bands}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=list(studies), help="default: both")
    wanted = parser.parse_args().study
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in [wanted] if wanted else studies:
        studies[name]()


if __name__ == "__main__":
    main()
