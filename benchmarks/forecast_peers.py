"""statsforecast's ETS and Theta, and a global LightGBM. `forecasts` runs this script.

Each is fitted once to the rows before the test, and gives quantiles (level, test step, series): of the next
step throughout the test if `rolling`, else of all its steps from one origin.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

LEVELS = np.arange(1, 20) / 20
_BANDS = list(range(10, 100, 10))
_LONGEST_ETS_SEASON = 24  # as in R; beyond it the season is taken off by STL
_LAGS, _WINDOWS = (0, 1, 2, 3, 5, 11), (4, 12, 52)
_TREE_ROWS = 200_000


def by_series(make: Callable[[int], Any], values: Any, split: int, season: int, rolling: bool) -> Any:
    """A seasonal model that cannot be fitted gives way to the plain one, and that to the last value."""
    from statsforecast.models import Naive

    columns = []
    for series in pd.DataFrame(values).ffill().bfill().to_numpy().T:
        for model in (make(season if split >= 2 * season else 1), make(1), Naive()):
            try:
                found = _quantiles_of(model.fit(series[:split]), series, split, rolling)
            except Exception:  # statsforecast raises many kinds, on series that are mostly zeros
                continue
            if np.isfinite(found).all():
                break
        columns.append(found)
    return np.stack(columns, axis=-1)


def _quantiles_of(fitted: Any, series: Any, split: int, rolling: bool) -> Any:
    if rolling:
        parts = [fitted.forward(series[:stop], h=1, level=_BANDS) for stop in range(split, len(series))]
    else:
        parts = [fitted.predict(h=len(series) - split, level=_BANDS)]
    keys = [*(f"lo-{band}" for band in _BANDS[::-1]), "mean", *(f"hi-{band}" for band in _BANDS)]
    return np.array([np.concatenate([np.asarray(part[key]) for part in parts]) for key in keys])


def ets(season: int) -> Any:
    from statsforecast.models import MSTL, AutoETS

    return MSTL(season_length=season) if season > _LONGEST_ETS_SEASON else AutoETS(season_length=season)


def theta(season: int) -> Any:
    from statsforecast.models import AutoTheta

    return AutoTheta(season_length=season)


def boosted_trees(values: Any, split: int, season: int, rolling: bool) -> Any:
    """One quantile regression for each level over all series, of the change from the recent level in logs.

    The lead is among the features, beside lags, moving means, the panel's mean and the phase of the season.
    """
    import lightgbm

    logs = pd.DataFrame(np.log1p(values))
    filled = logs.ffill()
    base, ones = filled.ewm(alpha=0.5).mean(), np.ones(values.shape)
    own = [filled.shift(lag) - base for lag in _LAGS]
    own += [filled.rolling(window, min_periods=1).mean() - base for window in _WINDOWS]
    panel = [each.mean(axis=1).to_numpy()[:, None] * ones for each in own]
    training, targets, testing = [], [], []
    for lead in range(1, 2 if rolling else len(values) - split + 1):
        angle = 2 * np.pi * (np.arange(len(values))[:, None] + lead) / season * ones
        last_season = filled.shift(-lead % season) - base
        features = np.stack([base, *own, *panel, last_season, np.cos(angle), np.sin(angle), lead * ones], -1)
        training.append(features[: split - lead].reshape(-1, features.shape[-1]))
        targets.append((logs.shift(-lead) - base).to_numpy()[: split - lead].ravel())
        testing.append(features[split - 1 : -1 if rolling else split])
    target, test = np.concatenate(targets), np.concatenate(testing)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(target)))[:_TREE_ROWS]
    table = lightgbm.Dataset(np.concatenate(training)[rows], target[rows], params={"verbose": -1})
    settings = {"objective": "quantile", "verbose": -1, "num_threads": 1}
    changes = [
        lightgbm.train(settings | {"alpha": level}, table).predict(test.reshape(-1, test.shape[-1]))
        for level in LEVELS
    ]
    return np.expm1(test[..., 0] + np.sort(changes, axis=0).reshape(-1, *test.shape[:2]))


PEERS: dict[str, Callable[..., Any]] = {
    "ETS": partial(by_series, ets),
    "Theta": partial(by_series, theta),
    "LightGBM": boosted_trees,
}


def main(source: str, result: str) -> None:
    import lightgbm  # noqa: F401  # so that imports are not timed
    import statsforecast.models  # noqa: F401

    given, found = np.load(source), {}
    for name, peer in PEERS.items():
        began = time.process_time()
        quantiles = peer(given["values"], int(given["split"]), int(given["season"]), bool(given["rolling"]))
        found |= {name: np.maximum(quantiles, 0), f"{name} seconds": time.process_time() - began}
    np.savez(result, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
