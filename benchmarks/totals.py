"""How often the 90% band of a national total holds the truth: `python -m benchmarks.totals [MODEL...]`.

Models are refitted every 13 weeks, and every week of the test period is an origin.
"""

import warnings

import numpy as np

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import data_folder, german_influenza, us_admissions

MODELS = {"glarp": gd.GLARP(family="negative_binomial"), "auto": gd.Auto()}
PANELS = ((us_admissions, 52), (german_influenza, 104))
HORIZON, WEEKS_A_FIT = 4, 13


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    for name in chosen(MODELS, "model"):
        for read, n_weeks in PANELS:
            found = gd.backtest(
                read(data_folder()),
                {name: MODELS[name]},
                test=n_weeks + HORIZON - 1,
                folds=n_weeks // WEEKS_A_FIT,
                horizon=HORIZON,
                origins=WEEKS_A_FIT,
                groups="all",
            )
            forecasts = found.forecasts.query("model == @name")
            is_total = forecasts["series"] == "all"
            summed = forecasts[~is_total].groupby(["origin", "horizon"])[["observed", "lower", "upper"]].sum()
            for horizon in (1, HORIZON):
                total, naive = forecasts[is_total].query("horizon == @horizon"), summed.xs(horizon, level=1)
                scores = found.by_group.query("model == @name and horizon == @horizon").iloc[0]
                covered = total["observed"].between(total["lower"], total["upper"]).mean()
                width = np.median(
                    (total["upper"] - total["lower"]) / (naive["upper"] - naive["lower"]).values
                )
                print(
                    f"{name}, {read.__name__}, {horizon} ahead: the band holds {covered:.0%}, and is "
                    f"{width:.0%} as wide as the summed bands; relative CRPS {scores['relative_crps']:.2f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
