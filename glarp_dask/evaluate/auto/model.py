"""`Auto`."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import xarray as xr
from pydantic import Field

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.data.prepare.operations import mean_of_known
from glarp_dask.engine.blocks import SeriesBlock, series_blocks
from glarp_dask.engine.tasks import map_blocks
from glarp_dask.evaluate.auto.calibration import Calibration, Scale
from glarp_dask.evaluate.auto.candidates import FALLBACK, forecast_candidates
from glarp_dask.evaluate.auto.choice import Choice, choose
from glarp_dask.evaluate.auto.fit import AVERAGE, AutoFit, last_surprises
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.members import pack
from glarp_dask.evaluate.auto.survey import Survey, survey
from glarp_dask.evaluate.auto.table import SCORES, held_out_scores
from glarp_dask.evaluate.auto.trials import FEWEST_STEPS, FOLDS, try_candidates
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import Model
from glarp_dask.models.core.screening import final_status, warn_of_unfitted


class Auto(Model[AutoFit]):
    """Tries the models that suit the data on their own past, and averages the best with calibrated bands."""

    _result = AutoFit

    goal: Literal["forecast"] = Field(default="forecast", description="What the model is chosen for.")
    horizon: int = Field(
        default=1, ge=1, description="How many steps ahead matter. The fit can still forecast any number."
    )

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        found = survey(data)
        candidates, baselines = forecast_candidates(data, found)
        models, sample = candidates | baselines, found.sample
        scale = _scale(sample, found)
        if len(sample) < FEWEST_STEPS:
            warn(f"Under {FEWEST_STEPS} steps are too few to compare models, so smoothing is used.")
            names, failures, reach, tried = [FALLBACK], {}, 0, "nothing: too few steps"
            neutral = Calibration(*map(np.atleast_2d, Calibration.neutral(scale)))
            choice, scores = Choice(np.ones(1), np.ones((1, 1)), neutral), np.full((2, len(SCORES)), np.nan)
        else:
            trials = try_candidates(models, sample, self.horizon)
            names, failures, reach = trials.names, trials.failures, int(trials.further.leads[-1])
            is_baseline = np.isin(names, list(baselines))
            choice = choose(trials, sample, scale, ~(is_baseline & scale.counts))
            scores = held_out_scores(trials, choice, sample, scale, self.horizon, is_baseline)
            tried = (
                f"{len(models)} models on {FOLDS} folds of the last {len(trials.next_step.origins):,} steps"
            )
            if sample.shape != (len(data), (found.unfitted == "").sum()):
                tried += f", in a sample of {sample.shape[1]:,} series × {len(sample):,} steps"

        wanted = [
            name
            for name, used in zip(names, choice.weights.any(axis=0), strict=True)
            if used or name == FALLBACK
        ]
        members = _fit_members({name: models[name] for name in wanted}, data, failures)
        weights = choice.weights[:, [names.index(name) for name in members]] + 0.0
        weights = np.where(weights.any(axis=1, keepdims=True), weights, 1)
        weights /= weights.sum(axis=1, keepdims=True)
        shown = dict(
            zip(
                members,
                (lead_shares(np.arange(self.horizon) + 1, choice.leads) @ weights).mean(axis=0),
                strict=True,
            )
        )
        by_name = dict(zip([*names, AVERAGE], scores, strict=True))
        rows = [name for name in models if name in names or name in failures] + [AVERAGE]
        table = [
            [(shown | {AVERAGE: np.nan}).get(name, 0), *by_name.get(name, np.nan * scores[0])]
            for name in rows
        ]
        notes = dict.fromkeys(baselines, "baseline") | {
            name: f"failed: {why}" for name, why in failures.items()
        }

        warn_of_unfitted(data.indexes["series"], found.unfitted, "they took no part in the choice")
        scale = _scale(data, found)
        leading = members[max(shown, key=shown.__getitem__)]
        return (
            pack(members)
            .assign(
                status=("series", final_status(found.unfitted, leading.status.values)),
                usual=("series", scale.usual),
                weights=(("lead", "member"), weights),
                slopes=(("lead", "sign"), choice.calibration.slopes),
                shape=(("lead", "shape_term"), choice.calibration.shape),
                surprises=(("surprise", "series"), last_surprises(members, weights[0], data, scale)),
                candidate_scores=(("candidate", "score"), np.array(table)),
            )
            .assign_coords(lead=choice.leads, member=list(members), candidate=rows, score=["weight", *SCORES])
            .assign_attrs(
                candidates=[
                    {
                        "model": name,
                        "settings": _settings(models[name]) if name in models else "",
                        "note": notes.get(name, ""),
                    }
                    for name in rows
                ],
                family=scale.family,
                kind_of_data=found.kind,
                seasons=[name if isinstance(name, str) else f"{name} steps" for name in found.seasons],
                tried=tried,
                reach=reach,
            )
        )


def _fit_members(models: Mapping[str, Model], data: xr.DataArray, failures: dict[str, str]) -> dict[str, Fit]:
    """Fit each model to all the data, in turn and with all workers. One that cannot joins the `failures`."""
    members = {}
    for name, model in models.items():
        try:
            with collect_warnings(quiet=True):
                members[name] = model.fit(data)
        except InputError as error:
            failures[name] = str(error)
            warn(f"The candidate {name!r} is left out, since it cannot be fitted to all the data: {error}")
    if not members:
        raise InputError(f"No model could be fitted. {failures[next(iter(models))]}")
    return members


def _scale(data: xr.DataArray, found: Survey) -> Scale:
    family = (
        "binary"
        if found.kind == "binary values"
        else "counts"
        if found.counts
        else "positive"
        if found.lowest >= 0
        else "real"
    )
    return Scale(family, np.concatenate(map_blocks(_mean_size, series_blocks(data.data))))


def _mean_size(block: SeriesBlock) -> Array:
    return mean_of_known(np.abs(block.load(float)))


def _settings(model: Model) -> str:
    given = ", ".join(
        f"{name}={value!r}" for name, value in model if name in model.model_fields_set and value != ()
    )
    return f"{type(model).__name__}({given})"
