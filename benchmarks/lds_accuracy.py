"""How well the LDS recovers, forecasts and identifies: `python -m benchmarks.lds_accuracy [PART...]`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import data_folder
from glarp_dask._core.types import Array
from glarp_dask.data.series import segment_slices
from glarp_dask.evaluate.compare import compare
from glarp_dask.evaluate.distances import match_columns
from glarp_dask.evaluate.scores import coverage, edge_auc


def recovery(fit: Any, truth: Any) -> tuple[float, float]:
    """The mean correlation of matched maps, and the edge AUC between the matched states."""
    _, order, correlations = match_columns(truth.loadings.values, fit.loadings.values)
    scores = fit.scores().values[np.ix_(order, order)]
    return float(np.abs(correlations).mean()), edge_auc(scores, truth.transition.values != 0)


def svd_var_error(training: xr.DataArray, test: xr.DataArray, size: int, *, memory: bool = False) -> float:
    """The one-step squared error of a VAR on principal components; with `memory`, plus AR(1) residuals."""

    def pairs(data: xr.DataArray) -> tuple[Array, Array]:
        runs = [data.values[run] - mean for run in segment_slices(data)]
        return np.concatenate([run[:-1] for run in runs]), np.concatenate([run[1:] for run in runs])

    mean = training.values.mean(axis=0, dtype=float)
    axes = np.linalg.svd(training.values - mean, full_matrices=False)[2][:size].T
    before, after = pairs(training)
    step = np.linalg.lstsq(before @ axes, after @ axes)[0]
    left, next_left = (part - part @ axes @ axes.T for part in (before, after))
    lingering = memory * (left * next_left).sum(axis=0) / ((left**2).sum(axis=0) + 1e-12)
    before, after = pairs(test)
    forecast = before @ axes @ step @ axes.T + lingering * (before - before @ axes @ axes.T)
    return float(np.mean((after - forecast) ** 2))


def lds_error(fit: Any, test: xr.DataArray) -> float:
    return float(np.nanmean((fit.predict(test)["predicted_mean"].values - test.values) ** 2))


def real_scans() -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each scan's training and test frames, detrended and standardised."""
    folder, cleaning = data_folder(), {"detrend": True, "standardize": True}
    runs = sorted(folder.glob("haxby2001/BOLD/*/bold_1slice.nii.gz"))
    haxby = gd.read(runs, mask=folder / "haxby2001/mask.nii.gz", **cleaning).compute()
    surface = gd.read(next(folder.glob("surface_brainspace/*.dtseries.nii")), **cleaning).compute()
    return {"haxby2001": (haxby[: 9 * 121], haxby[9 * 121 :]), "surface": (surface[:520], surface[520:])}


def kirby_paths(visit: int) -> list[Path]:
    return sorted(data_folder().glob(f"kirby21_roi/visit_{visit}/*/tc.txt"))


def kirby_visits(**options: Any) -> list[list[Any]]:
    return [
        [
            gd.LDS(**options).fit(gd.read(path, transpose=True, detrend=True, standardize=True))
            for path in kirby_paths(visit)
        ]
        for visit in (1, 2)
    ]


def simulated() -> None:
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "no smoothness": {"smoothness": 0},
        "nor sparsity": {"smoothness": 0, "sparsity": 0},
        "no rotation": {"rotation": "none"},
    }
    for seed in range(5):
        data, truth = gd.simulate("lds", n_steps=1200, seed=seed)
        scan, later = data[:1000], data[1000:]
        print(f"seed {seed}: {gd.LDS().fit(scan).loadings.shape[1]} states chosen")
        for name, options in variants.items():
            fit = gd.LDS(n_states=20, **options).fit(scan)
            maps, auc = recovery(fit, truth)
            inside = coverage(fit._predictive(later)[0], later.values)
            print(f"  {name}: maps {maps:.3f}, AUC {auc:.3f}, 90% bands cover {inside:.1%}", flush=True)


def forecasts() -> None:
    for name, (training, test) in real_scans().items():
        for size in (5, 11, 30):
            errors = {
                "LDS": lds_error(gd.LDS(n_states=size).fit(training), test),
                "SVD + VAR": svd_var_error(training, test, size),
                "LDS without memory": lds_error(
                    gd.LDS(n_states=size, noise_memory=False).fit(training), test
                ),
                "SVD + VAR with memory": svd_var_error(training, test, size, memory=True),
            }
            print(
                f"{name}, {size} states:",
                "; ".join(f"{key} {value:.4f}" for key, value in errors.items()),
                flush=True,
            )


def transform() -> None:
    """Shared maps from the first visits; the second visits are fitted on those."""
    first, second = (
        gd.read(paths, transpose=True, detrend=True, standardize=True) for paths in map(kirby_paths, (1, 2))
    )
    for size in (11, 20, 30):
        fit = gd.LDS(n_states=size, subjects="segments").fit(first)
        print(
            f"kirby21, {size} shared maps: {matched(fit, fit.transform(second), 'fingerprint')}", flush=True
        )


def matched(first: Any, second: Any, distance: str) -> str:
    matching = compare(first, retest=second, distance=distance).matching
    nearest, assigned = ((matching[key] == matching["retest"]).sum() for key in ("nearest", "assigned"))
    return f"nearest {nearest}, one to one {assigned} of 20"


def retest() -> None:
    for size in (11, "auto"):
        first, second = kirby_visits(n_states=size)
        for distance in ("fingerprint", "operator", "maps", "correlation", "signed_correlation"):
            print(f"kirby21, {size} states, {distance}: {matched(first, second, distance)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {part.__name__: part for part in (simulated, forecasts, retest, transform)}
    for wanted in chosen(parts, "part"):
        parts[wanted]()
