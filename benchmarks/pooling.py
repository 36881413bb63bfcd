"""What pooling costs where the series have nothing in common: `python -m benchmarks.pooling`."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

import glarp_dask as gd
from benchmarks.gaps import gaussian_network
from glarp_dask._core.types import Array
from glarp_dask.evaluate import scores

_DRAWS, _TESTED = 20, 200


def counts(model: str, **options: object) -> Callable[[int], tuple[xr.DataArray, Array]]:
    def draw(seed: int) -> tuple[xr.DataArray, Array]:
        data, truth = gd.simulate(model, seed=seed, **options)
        return data, truth.coef.values[0]

    return draw


NETWORKS = {
    "Gaussian, 50 series": ("gaussian", lambda seed: gaussian_network(seed, n_steps=1200)),
    "Poisson, 60 series": ("poisson", counts("glarp", n_series=60, n_steps=700)),
    "inhibitory Poisson, 50 series": (
        "poisson",
        counts(
            "glarp",
            n_series=50,
            n_steps=1200,
            parents=5,
            weights=(-1, 0),
            flip=0,
            intercept=0,
            transform="identity",
        ),
    ),
}


def measure(model: gd.GLARP, data: xr.DataArray, truth: Array) -> tuple[float, float, float, bool]:
    """Edge AUC, held-out log score, the false share of the edges that pass at 0.1, and whether it pooled."""
    fit = model.fit(data[:-_TESTED])
    edges = fit.edges(fdr=0.1).query("source != target")
    false = (truth[edges["target"], edges["source"]] == 0).sum() / max(len(edges), 1)
    score = scores.log_score(fit._predictive(data)[0].last(_TESTED), data.values[-_TESTED:])
    return scores.edge_auc(fit.scores(), truth), score, false, bool(fit.input_coef.size)


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    for name, (family, draw) in NETWORKS.items():
        draws = [draw(seed) for seed in range(_DRAWS)]
        transform = "identity" if "inhibitory" in name else None
        for pool in (False, "auto", True):
            model = gd.GLARP(family=family, transform=transform, pool=pool)
            auc, score, false, pooled = np.mean([measure(model, *each) for each in draws], axis=0)
            print(
                f"{name}, pool={pool}: edge AUC {auc:.4f}, log score {score:.4f}, false share {false:.3f}, "
                f"pooled in {pooled:.0%} of {_DRAWS} draws",
                flush=True,
            )


if __name__ == "__main__":
    main()
