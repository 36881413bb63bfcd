"""What missing values cost a GLARP: `python -m benchmarks.gaps [network] [real] [speed]`."""

import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import air_quality, data_folder, uk_wind
from glarp_dask._core.types import Array
from glarp_dask.evaluate import scores

_DRAWS = 30
_LONG_GAP = 100


def gaussian_network(seed: int, n_series: int = 50, n_steps: int = 1000) -> tuple[xr.DataArray, Array]:
    """Data and weights: each series has the own weight 0.5, and three sources from ±U(0.1, 0.25)."""
    rng, weights = np.random.default_rng(seed), 0.5 * np.eye(n_series)
    for target in range(n_series):
        sources = rng.choice(np.delete(np.arange(n_series), target), 3, replace=False)
        weights[target, sources] = rng.uniform(0.1, 0.25, 3) * rng.choice([-1, 1], 3)
    return gd.GLARP.from_coefficients(weights, family="gaussian").simulate(n_steps, seed=seed), weights


def with_gaps(data: xr.DataArray, share: float, seed: int, length: int = 1) -> xr.DataArray:
    """With about that share of the cells blank, in stretches of `length` steps that differ by series."""
    rng, (n_steps, n_series) = np.random.default_rng(seed + 1000), data.shape
    stretch = (np.arange(n_steps)[:, None] + rng.integers(length, size=n_series)) // length
    blank = rng.random((stretch.max() + 1, n_series)) < share
    return data.where(~np.take_along_axis(blank, stretch, axis=0))


def network() -> None:
    """Each draw is fitted to 1,000 steps, and its bands are judged on 200 more with the same kind of gaps."""
    for share, length in ((0.1, 1), (0.3, 1), (0.1, _LONG_GAP), (0.3, _LONG_GAP)):
        draws = []
        for seed in range(_DRAWS):
            whole, truth = gaussian_network(seed, n_steps=1200)
            data = with_gaps(whole, share, seed, length)
            fit = gd.GLARP(family="gaussian").fit(data[:1000])
            edges = fit.edges(fdr=0.1).query("source != target")
            real = truth[edges["target"], edges["source"]] != 0
            covered = scores.coverage(fit._predictive(data)[0].last(200), whole.values[1000:])
            false = (~real).sum() / max(len(real), 1)
            draws.append((scores.edge_auc(fit.scores(), truth), false, real.sum() / 150, covered))
        auc, false, power, covered = np.mean(draws, axis=0)
        print(
            f"{share:.0%} blank in gaps of {length}: edge AUC {auc:.3f}, false share {false:.3f}, "
            f"{power:.0%} found, 90% bands cover {covered:.1%}",
            flush=True,
        )


def real() -> None:
    folder = data_folder()
    wind = uk_wind(folder)
    for name, data in {
        "UK wind": wind,
        "UK wind, 10% blank": with_gaps(wind, 0.1, 0),
        "air quality": air_quality(folder),
    }.items():
        split = int(0.9 * len(data))
        truth = (data if name == "air quality" else wind).values[split:]
        forecast = gd.GLARP(family="gaussian", lags=2).fit(data[:split])._predictive(data)[0].last(len(truth))
        last = pd.DataFrame(data.values).ffill().shift().to_numpy()[split:]
        print(
            f"{name}: RMSE {scores.rmse(forecast, truth):.4g}, last value seen "
            f"{np.sqrt(np.nanmean((last - truth) ** 2)):.4g}; {np.isfinite(forecast.mean()).mean():.0%} of "
            f"the cells are forecast, 90% bands cover {scores.coverage(forecast, truth):.1%}",
            flush=True,
        )


def speed() -> None:
    counts = gd.simulate("glarp", n_series=200, n_steps=1000).data
    for name, family, data in (
        ("50 Gaussian series", "gaussian", gaussian_network(0)[0]),
        ("300 Gaussian series", "gaussian", gaussian_network(0, 300)[0]),
        ("200 Poisson series", "poisson", counts),
    ):
        whole, *gappy = (_seconds(family, with_gaps(data, share, 0)) for share in (0, 0.1, 0.3))
        ratios = " and ".join(f"{seconds / whole:.2f}" for seconds in gappy)
        print(f"{name}: {whole:.2f} s without gaps, and {ratios} times that with 10% and 30%", flush=True)


def _seconds(family: str, data: xr.DataArray) -> float:
    """The least CPU time of three default fits."""
    times = []
    for _ in range(3):
        began = time.process_time()
        gd.GLARP(family=family).fit(data)
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {"network": network, "real": real, "speed": speed}
    for part in chosen(parts, "part"):
        parts[part]()
