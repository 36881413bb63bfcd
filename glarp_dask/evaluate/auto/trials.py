"""Trying the candidates: each is fitted to the past of each fold, and forecasts what followed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.calendar import ages
from glarp_dask.engine.checkpoints import State
from glarp_dask.engine.tasks import map_blocks, share
from glarp_dask.evaluate.auto.leads import later_values
from glarp_dask.evaluate.auto.moments import Moments, moments_of
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.folds import time_folds
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.model import Model

FOLDS = 3
_USUAL_REACH = 12  # steps ahead that are tried even if the user names fewer
_ORIGINS_PER_FOLD, _FEWEST_ORIGINS_PER_FOLD = 10, 3
_CELLS_PER_FOLD = 20_000  # that are forecast by simulation
_PATHS = 100


class TrialFold(NamedTuple):
    tested: slice
    """Each of these rows is forecast one step ahead, by a fit to all the rows before the first."""
    origins: Array
    """The rows after which several steps are forecast."""


class HeldOut(NamedTuple):
    """The candidates' forecasts (candidate, origin, lead, series), and what was then `observed`."""

    forecasts: Moments
    observed: Array
    origins: Array
    """(origin): the last row that each forecast had seen."""
    leads: Array


class Trials(NamedTuple):
    names: list[str]
    """The candidates that worked, in the order of the forecasts."""
    next_step: HeldOut
    further: HeldOut
    """From two steps ahead on, and from fewer origins."""
    failures: dict[str, str]


def try_candidates(candidates: Mapping[str, Model], data: xr.DataArray, horizon: int) -> Trials:
    """A task for each candidate and fold. A candidate that fails in any fold is set aside."""
    reach = max(min(max(horizon, _USUAL_REACH), len(data) // 4), 2)
    folds = _folds(data, reach)
    tasks = [(model, fold) for model in candidates.values() for fold in folds]
    found = map_blocks(_run_trial, tasks, share(data), reach, label="Trying models", resumable=True)
    results = {name: found[index * len(folds) :][: len(folds)] for index, name in enumerate(candidates)}
    failures = {
        name: str(each["failure"]) for name, parts in results.items() for each in parts if "failure" in each
    }
    names = [name for name in candidates if name not in failures]
    if not names:
        raise InputError(f"No model could be fitted. {next(iter(failures.values()))}")

    def held_out(key: str, origins: Array, leads: Array) -> HeldOut:
        both = np.stack([np.concatenate([each[key] for each in results[name]], 1) for name in names], 1)
        return HeldOut(Moments(*both), later_values(data.values, ages(data), origins, leads), origins, leads)

    return Trials(
        names,
        held_out("next_step", np.arange(folds[0].tested.start, len(data)) - 1, np.array([1])),
        held_out("further", np.concatenate([fold.origins for fold in folds]), np.arange(2, reach + 1)),
        failures,
    )


def _folds(data: xr.DataArray, reach: int) -> list[TrialFold]:
    """The first of four folds is left out: its fits would know far less than the final ones do."""
    count = np.clip(_CELLS_PER_FOLD // (reach * data.shape[1]), _FEWEST_ORIGINS_PER_FOLD, _ORIGINS_PER_FOLD)
    rng, folds = np.random.default_rng(0), []
    for _, tested in time_folds(len(data), FOLDS + 1)[1:]:
        # One origin at random in each stretch, since even spacing could fall in step with a season.
        stretches = np.array_split(np.arange(tested.start, tested.stop) - 1, count)
        folds.append(TrialFold(tested, np.array([rng.choice(rows) for rows in stretches if len(rows)])))
    return folds


def _run_trial(task: tuple[Model, TrialFold], data: xr.DataArray, reach: int) -> State:
    """`next_step` and `further`, each (moment, origin, lead, series), or the model's `failure`."""
    model, (tested, origins) = task
    with collect_warnings(quiet=True):
        try:
            fit = model.fit(data[: tested.start])
            next_step = np.array(moments_of(fit._predictive(data[: tested.stop])[0]))[:, tested, None]
        except (InputError, np.linalg.LinAlgError) as error:
            return {"failure": str(error)}
        further = np.stack([_forecast(fit, data[: origin + 1], reach) for origin in origins], axis=1)
    return {"next_step": next_step, "further": further[:, :, 1:]}


def _forecast(fit: Fit, history: xr.DataArray, reach: int) -> Array:
    """(moment, lead, series); NaN if the fit cannot start from here, as just after a segment began."""
    options = ForecastOptions(horizon=reach, paths=_PATHS, seed=len(history))
    try:
        return np.array(moments_of(fit._predictive_ahead(options, history)[0]))
    except InputError:
        return np.full((2, reach, history.shape[1]), np.nan)
