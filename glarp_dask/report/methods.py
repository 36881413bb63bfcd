"""The methods of a fit in whole sentences: all that was done to the data, then the model and its tuning."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import name_some
from glarp_dask._core.options import purpose
from glarp_dask.data.prepare.operations import describe_preparation
from glarp_dask.data.provenance import MOST_NAMED, in_words, shape_when_read, steps_taken
from glarp_dask.evaluate.auto.fit import AVERAGE, AutoFit
from glarp_dask.evaluate.auto.graph.fit import AutoGraphFit
from glarp_dask.models.core.fit import Fit, counted
from glarp_dask.models.core.gaps import stored_gap_model
from glarp_dask.models.lds.fit import LDSFit

_MOST_CELLS_COUNTED = 200_000_000
# How each line of a fit's summary that concerns its method reads as a sentence.
_FACTS = {
    "model": "It was specified as: {}.",
    "solver": "The low-rank part was found by the solver {}.",
    "splines": "Smooth effects were fitted for {}.",
    "shared by all": "All series shared {}.",
    "each series' own": "Each series also had {}.",
    "hidden drivers": "The number of hidden drivers was {}.",
    "states": "The number of states was {}.",
    "maps": "The maps were {}.",
    "modes": "The number of patterns (EOFs) was {}.",
    "smoothing": "The rates were smoothed with {}.",
    "penalty": "The penalty was {}.",
    "penalties": "The penalties were: {}.",
    "tuned on": "It was tuned on {}.",
    "same-step links": "Links within one step (lag 0) were tested as partial correlations of the "
    "residuals: {}.",
}
# What an option that was given adds to the model.
_OPTIONS = {
    "exposure": "Rates were taken as proportional to the given exposure.",
    "activity": "The recent total of all series acted on each, so that busy spells make no edges.",
    "allowed_edges": "Only the given pairs were allowed an edge.",
    "penalty_weights": "Each pair's penalty was multiplied by the given weight.",
    "group": "All the lags of a pair were kept or dropped together.",
    "relax": "The chosen edges were fitted again without the penalty.",
    "subjects": "Each subject had weights of their own.",
}


def fit_methods(fit: Fit, data: xr.DataArray | None = None) -> list[str]:
    """Paragraphs on the reading, on what the fit did with the data, and on the model.

    With its training `data`, which a fit that was not stored still has, the missing values are counted.
    """
    attrs = fit._dataset.attrs
    reading = steps_taken(attrs["data"])
    if not reading and attrs["n_steps"]:
        reading = ["The data were given from memory, so nothing is known of what was done to them before."]
    direction = fit._facts().get("direction")
    caution = [f"{direction.split('. ')[0]}."] if direction else []
    paragraphs = (
        reading,
        [*_data_used(fit), *_gaps(fit, fit._training if data is None else data), *_inputs(fit)],
        [*_model(fit), *_tuning(fit), *caution],
    )
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _data_used(fit: Fit) -> Iterator[str]:
    stored = fit._dataset
    n_steps, n_series = stored.attrs["n_steps"], stored.sizes["series"]
    if not n_steps:
        yield f"The fit was built from given coefficients for {n_series:,} series, not from data."
        return
    size = f"{n_series:,} series and {counted(n_steps, 'step')}"
    if shape_when_read(stored.attrs["data"]) in (None, (n_steps, n_series)):
        yield f"The fit was given {size}."
    else:
        yield f"The data were changed after reading, and the fit was given {size}."
    if fit.status.size < n_series:
        yield f"Only {fit.status.size:,} of the series were fitted as targets; all acted as sources."
    status = fit.status.to_series()
    for reason, own in status[~status.isin(["converged", "given"])].groupby(status):
        yield f"The status of {len(own):,} series ({name_some(own.index)}) is “{reason}”, not “converged”."
    if fit.model.prepare:
        yield describe_preparation(fit.model.prepare)
        yield "Forecasts undo that, and are in the units of the data."


def _gaps(fit: Fit, data: xr.DataArray | None) -> Iterator[str]:
    if not fit._dataset.attrs["n_steps"]:
        return
    if data is not None and data.size <= _MOST_CELLS_COUNTED:
        if not (n_missing := int(data.isnull().sum())):
            yield "No value was missing."
            return
        yield f"Of the {data.size:,} values, {n_missing:,} ({100 * n_missing / data.size:.3g}%) were missing."
    if getattr(fit.model, "gaps", None) == "drop":
        yield "Steps whose forecast needed a missing value were left out."
    elif stored_gap_model(fit._dataset) is not None:
        yield (
            "Where a missing value was needed as a source, it was filled from the past and from the other "
            "series."
        )
    elif isinstance(fit, AutoFit):
        yield "Each model dealt with any missing values in its own way, and none was scored on them."
    else:
        yield "Any missing values were left out of the fit."


def _inputs(fit: Fit) -> Iterator[str]:
    given = getattr(fit.model, "inputs", None)
    names = fit._dataset.indexes.get("input", ()) if isinstance(fit, LDSFit) else ()
    if given is not None and not len(names):
        names = given[given.dims[-1]].values
    if len(names):
        yield f"The outside inputs were {name_some(names, MOST_NAMED)}."
    if given is not None and (how := given.attrs.get("alignment")):
        yield f"They were aligned with the data thus: {how}."


def _model(fit: Fit) -> Iterator[str]:
    model, facts = fit.model, fit._facts()
    version, summary = fit._dataset.attrs["glarp_version"], purpose(type(model))
    yield f"The model was {type(model).__name__} of glarp-dask {version} (“{summary.rstrip('.')}”)."
    if isinstance(fit, AutoFit):
        yield f"The data were taken as {facts['kind']}, and the average is of {facts.pop('model')}."
    yield from (sentence.format(facts[name]) for name, sentence in _FACTS.items() if name in facts)
    options: dict[str, Any] = dict(model)
    yield from (
        sentence
        for name, sentence in _OPTIONS.items()
        if options.get(name) is not None and options[name] is not False
    )
    if periods := options.get("seasonal"):
        cycles = [period if isinstance(period, str) else f"{period:g} steps" for period in periods]
        yield f"Sines and cosines followed these seasons: {in_words(cycles)}."
    if distance := options.get("max_distance"):
        yield f"No edge could be longer than {distance:g}{' km' * ('lon' in fit._dataset.coords)}."
    for side, bound in zip(("below", "above"), options.get("bounds") or (), strict=False):
        if bound is not None and np.isfinite(bound):
            yield f"No weight could be {side} {bound:g}."


def _tuning(fit: Fit) -> Iterator[str]:
    options: dict[str, Any] = dict(fit.model)
    if not fit._dataset.attrs["n_steps"]:
        return
    if fit.changes is not None:
        yield "This fit is an update: it kept the settings that an earlier fit was tuned to."
    if isinstance(fit, AutoFit | AutoGraphFit):
        tried = [name for name in fit.candidates["model"] if name != AVERAGE]
        yield f"The candidates were {in_words(tried)}. They were compared on the data's own past."
    if isinstance(fit, LDSFit):
        if options["n_states"] == "auto":
            yield "The number of states is that of the components above the noise."
        tuned = [name for name in ("penalty", "ridge", "smoothness", "sparsity") if options[name] == "auto"]
        if "smoothness" in tuned and "geometry" not in fit._dataset.attrs["data"]:
            tuned.remove("smoothness")  # series without neighbours have none
        if tuned and "penalties" in fit._facts():
            yield f"Held-out frames were used to choose the {in_words(tuned)}."
        if options["rotation"] == "varimax":
            yield "The states were turned by varimax, so that each map is localised."
    elif options.get("penalty") in ("auto", "cv"):
        folds = f", with {counted(options['folds'], 'fold')}" if options.get("folds") else ""
        yield f"The penalty was chosen by cross-validation in time order{folds}."
    elif options.get("penalty") == "ebic":
        yield "The penalty was chosen by the extended Bayesian information criterion (EBIC)."
    if (
        options.get("n_factors", 0) is None
        or options.get("rank_penalty", 0) is options.get("rank", 0) is None
    ):
        yield "The number of hidden drivers was chosen from the data."
    if options.get("order") == "auto":
        yield f"Each series' order was chosen by its {options['criterion'].upper().replace('CC', 'Cc')}."
