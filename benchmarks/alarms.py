"""Alarms on planted outbreaks and on real panels: `python -m benchmarks.alarms [planted|real]`."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import glarp_dask as gd
from benchmarks import real_data
from benchmarks.arguments import chosen
from glarp_dask._core.types import Array

_SERIES, _YEAR, _TRAINING, _TESTED, _DRAWS = 40, 52, 260, 104, 60
_OUTBREAKS = 0.01  # of the cells, in the training years too
_SIZE = 20


class Panel(NamedTuple):
    spread: float
    """The cases that a case causes in the next week, two thirds of them in its own series."""
    season: float
    shock: float
    """The spread of the log of a factor that all series share in a week."""


PANELS = {
    "steady": Panel(0, 0, 0),
    "contagious, seasonal": Panel(0.6, 0.8, 0),
    "the same, shared shocks": Panel(0.6, 0.8, 0.2),
}
REAL = ("german_influenza", "us_admissions", "measles", "chickenpox", "burglaries", "hospital_patients")


def simulate(panel: Panel, seed: int) -> tuple[Array, Array]:
    """Negative binomial counts, and where 3 to 8 standard deviations of cases were added, which spread on."""
    rng = np.random.default_rng(seed)
    level = np.geomspace(0.1, 50, _SERIES)
    counts, last = np.empty((_TRAINING + _TESTED, _SERIES)), level
    planted = rng.random(counts.shape) < _OUTBREAKS
    for week in range(len(counts)):
        outside = (1 - panel.spread) * level * np.exp(panel.season * np.sin(2 * np.pi * week / _YEAR))
        caught = panel.spread * (2 * last + np.r_[last[1], last[:-1]]) / 3
        mean = (outside + caught) * np.exp(panel.shock * rng.standard_normal())
        extra = np.ceil(rng.uniform(3, 8, _SERIES) * np.sqrt(mean + mean**2 / _SIZE))
        counts[week] = last = rng.poisson(rng.gamma(_SIZE, mean / _SIZE)) + planted[week] * extra
    return counts, planted[_TRAINING:]


def own_past_scores(counts: Array) -> Iterator[tuple[str, Array]]:
    """Each rule's statistic on the tested weeks. EARS comes with several floors under its spread."""
    now, weeks = counts[_TRAINING:], np.arange(_TRAINING, len(counts))
    for name, gap in (("C1", 0), ("C2", 2)):
        before = sliding_window_view(counts, 7, axis=0)[weeks - 7 - gap]
        for floor in (0.2, 0.5, 1, 2):
            spread = np.maximum(before.std(axis=2, ddof=1), floor)
            yield f"EARS {name} {floor}", (now - before.mean(axis=2)) / spread
    # Farrington's rule without trend or reweighting: quasi-Poisson on ±3 weeks of 4 years, at the power 2/3.
    before = counts[weeks[:, None] + (np.arange(-3, 4) - _YEAR * np.arange(1, 5)[:, None]).ravel()]
    mean = np.maximum(before.mean(axis=1), 0.5 / before.shape[1])
    variance = np.maximum(before.var(axis=1, ddof=1), mean) * (1 + 1 / before.shape[1])
    score = 1.5 * (now ** (2 / 3) * mean ** (1 / 3) - mean) / np.sqrt(variance)
    yield "Farrington", score
    yield "Farrington, from 5 cases", np.where(now >= 5, score, -np.inf)


def most_found(scores: Array, planted: Array, false_share: float) -> float:
    """The share of outbreaks above the best threshold, which is chosen in the knowledge of the truth."""
    found = planted.ravel()[np.argsort(-scores.ravel(), kind="stable")].cumsum()
    allowed = 1 - found / np.arange(1, len(found) + 1) <= false_share
    return found[allowed].max(initial=0) / planted.sum()


def planted() -> None:
    for name, panel in PANELS.items():
        draws = [simulate(panel, seed) for seed in range(_DRAWS)]
        model = gd.GLARP(family="negative_binomial", seasonal=_YEAR)
        fits = [model.fit(counts[:_TRAINING]) for counts, _ in draws]
        for local in (False, True):
            tables = [
                fit.alarms(counts, last=_TESTED, local=local)
                for fit, (counts, _) in zip(fits, draws, strict=True)
            ]
            print(f"{name}, local={local}: {against_own_past(tables, draws)}", flush=True)


def against_own_past(tables: list[pd.DataFrame], draws: list[tuple[Array, Array]]) -> str:
    """The rules may have the alarms' false share, or 0.05 if that is more."""
    truth = np.array([outbreaks for _, outbreaks in draws])
    hits = [
        each[table["time"] - _TRAINING, table["series"]] for each, table in zip(truth, tables, strict=True)
    ]
    false = pd.Series([(~each).sum() / max(len(each), 1) for each in hits])
    rules, allowed = [dict(own_past_scores(counts)) for counts, _ in draws], max(false.mean(), 0.05)
    peers = pd.Series(
        {rule: most_found(np.array([each[rule] for each in rules]), truth, allowed) for rule in rules[0]}
    )
    return (
        f"false share {false.mean():.3f} ± {false.sem():.3f}, "
        f"found {sum(map(np.sum, hits)) / truth.sum():.1%} "
        f"of {truth.sum():,}; best EARS {peers.filter(like='EARS').max():.1%}, "
        f"best Farrington {peers.filter(like='Farrington').max():.1%}"
    )


def real() -> None:
    """Fitted to the first three quarters of the rows, and tested on the rest."""
    for name in REAL:
        data = getattr(real_data, name)(real_data.data_folder())
        fit = gd.GLARP(family="negative_binomial").fit(data[: -(last := len(data) // 4)])
        high, local, low = (
            fit.alarms(data, last=last, **options) for options in ({}, {"local": True}, {"side": "low"})
        )
        cells = high.attrs["n_tested"]
        print(
            f"{name}: {cells:,} cells; {len(high)} alarms ({1000 * len(high) / cells:.1f} in 1,000) in "
            f"{high['time'].nunique()} of {last} steps; {len(local)} local; {len(low)} low",
            flush=True,
        )


def main() -> None:
    warnings.simplefilter("ignore", gd.DataWarning)
    parts = {"planted": planted, "real": real}
    for name in chosen(parts, "part"):
        parts[name]()


if __name__ == "__main__":
    main()
