"""The default, tuned GLARP against adelie's `cv_grpnet`, on one thread: `python -m benchmarks.default_fit`.

The parts are `adelie` and `panels`.
Set GLARP_ADELIE_PYTHON to an interpreter that has adelie. Times are CPU seconds after compilation. Ours is
the whole of `fit`. adelie's is its cross-validation alone, on a sample of the targets, and is scaled up.
"""

import warnings
from functools import partial
from itertools import product
from unittest.mock import patch

import dask.config
import numpy as np
from scipy import special

import glarp_dask as gd
from benchmarks import real_data
from benchmarks.arguments import chosen
from benchmarks.row_solver import Case, least_time, network, simulate, time_adelie
from glarp_dask._core.types import Array
from glarp_dask.evaluate.scores import edge_auc, log_score
from glarp_dask.models.glarp.estimation import common_penalty

SERIES, STEPS, HELD_OUT, PEER_ROWS = 1500, 3000, 1000, 40
REPEATS = 3


def accuracy(mean: Array, scores: Array, later: Array, truth: Array) -> str:
    """`mean` and `later` are (step, target), and the others (target, source), for the first targets."""
    deviance = 2 * special.kl_div(later, mean).mean()
    return f"held-out deviance {deviance:.5f}, edge AUC {edge_auc(scores, truth):.4f}"


def against_adelie() -> None:
    case = Case(SERIES, STEPS + HELD_OUT)
    counts, truth = simulate(case).T.copy(), network(case) != 0
    past, later = counts[:STEPS], counts[STEPS:]

    def ours(name: str, repeats: int = REPEATS, **options: str) -> float:
        model = gd.GLARP(**options)
        model.fit(past[:600, :600])  # loads the kernels
        seconds, fit = least_time(partial(model.fit, past), repeats)
        mean, scores = fit._predictive(counts)[0].mean()[STEPS:], fit.scores().values
        print(f"{name}: {seconds:.2f} s; {accuracy(mean, scores, later, truth)}")
        for what, ranks in (("scores", scores), ("weights", np.abs(fit.coef.values[0]))):
            found = accuracy(mean[:, :PEER_ROWS], ranks[:PEER_ROWS], later[:, :PEER_ROWS], truth[:PEER_ROWS])
            print(f"  adelie's {PEER_ROWS} targets, ranked by {what}: {found}", flush=True)
        return seconds

    with dask.config.set(num_workers=1):
        seconds = ours("Poisson", family="poisson")
        ratio = ours("negative binomial", family="negative_binomial") / seconds
        print(f"  {ratio:.2f} times the Poisson's time")
        with patch.object(common_penalty, "FEWEST_TARGETS", np.inf):
            ours("Poisson, with a search for each target", 1, family="poisson")

    # The counts as they are, which is the true model, and as the default transform has them.
    for name, features in (("counts", counts), ("log1p of the counts", np.log1p(counts))):
        found = time_adelie("adelie_tuned.py", design=features[: STEPS - 1], responses=past[1:, :PEER_ROWS].T)
        if found is None:
            return print("adelie not run: set GLARP_ADELIE_PYTHON")
        coef, scaled = np.array(found["coef"]), found["seconds"] * SERIES
        mean = np.exp(features[STEPS - 1 : -1] @ coef.T + found["intercept"])
        print(
            f"adelie on {name} {found['setup']}: {scaled:.0f} s, {scaled / seconds:.0f} times ours; "
            f"{accuracy(mean, np.abs(coef), later[:, :PEER_ROWS], truth[:PEER_ROWS])}"
        )


def real_panels() -> None:
    """The log score on the last tenth, with the default and with a search for each target."""
    folder = real_data.data_folder()
    panels = {
        "hospital patients": (real_data.hospital_patients(folder), "negative_binomial"),
        "burglaries": (real_data.burglaries(folder), "negative_binomial"),
        "e-mails by day": (
            real_data.emails(folder, every="1D", top=400)[0].drop_attrs(),
            "negative_binomial",
        ),
    }
    for name, (data, family) in panels.items():
        tested = len(data) // 10
        for pool, fewest in product(("auto", False), (common_penalty.FEWEST_TARGETS, np.inf)):
            with patch.object(common_penalty, "FEWEST_TARGETS", fewest):
                seconds, fit = least_time(partial(gd.GLARP(family=family, pool=pool).fit, data[:-tested]), 1)
            score = log_score(fit._predictive(data)[0].last(tested), data.values[-tested:])
            tuned = "one penalty" if "common_score" in fit._dataset.attrs else "a search for each"
            print(
                f"{name} {data.shape}, pool={pool}, {tuned}: log score {score:.4f}, {seconds:.1f} s",
                flush=True,
            )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {"adelie": against_adelie, "panels": real_panels}
    for name in chosen(parts, "part"):
        parts[name]()


if __name__ == "__main__":
    main()
