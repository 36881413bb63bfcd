"""The lines of a GLARP's summary: what its series share, what its scores mean, and how well it forecasts."""

import numpy as np

from glarp_dask._core.types import Array
from glarp_dask.data.provenance import in_words
from glarp_dask.models.glarp.background.memories import NEIGHBOURS, OWN, TOTAL
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.models.glarp.parameters import GLARPParameters

_PARTS = {OWN: "the own past", TOTAL: "the total of all series", NEIGHBOURS: "the neighbours"}


def input_facts(model: GLARPOptions) -> dict[str, str]:
    how = "" if model.inputs is None else model.inputs.attrs.get("alignment", "")
    smooth = ", ".join(f"{name} ({len(knots)} knots)" for name, knots in (model.splines or {}).items())
    facts = {"inputs": "" if how == "matched to the rows" else how, "splines": smooth}
    return {name: fact for name, fact in facts.items() if fact}


def pooling_facts(fit: GLARPParameters) -> dict[str, str]:
    model, columns = fit.model, fit._background.columns
    if columns is None:
        return {}
    shared = [words for part, words in _PARTS.items() if part in dict(columns.names)]
    shrunk = {
        "level": model._family.discrete,
        "factors on the shared parts": model.link == "additive",
        "size": model.family == "negative_binomial" and model._fits_dispersion,
        "season": model.seasonal,
        "weights of inputs": model.inputs is not None or model.activity,
        "penalty": model.penalty == "cv",
    }
    own = "its edges"
    if names := [name for name, applies in shrunk.items() if applies]:
        own += f" and its {in_words(names)}, which {'are' if names[1:] else 'is'} pulled toward the usual one"
    return {
        "shared by all": f"{len(columns.names)} weights on longer memories of {in_words(shared)}",
        "each series' own": own,
    }


def event_facts(fit: GLARPParameters) -> dict[str, str]:
    """What changes the meaning of an event log's scores."""
    if fit.model.score_by == "caused":
        return {"scores": "the events that a source is expected to have caused"}
    if not fit._of_people:
        return {"people": "no"} if fit._dataset.attrs["data"].get("events") else {}
    signs = "no weight is negative, and " * (fit.model._bounds[0] == 0)
    return {"people": f"yes, so {signs}scores also count the time that two are active together"}


def held_out_ratio(fit: GLARPParameters) -> float | None:
    """The RMSE on the folds over the last value's: over all counts, or averaged over series with units."""
    if not len(errors := _held_out_errors(fit)):
        return None
    ours, last = errors.T
    return float(np.sqrt(ours.sum() / last.sum() if fit.model._family.discrete else np.mean(ours / last)))


def _held_out_errors(fit: GLARPParameters) -> Array:
    """(series, 2): the squared errors of the fit and of the last value, for the series that were compared."""
    errors = fit._dataset["held_out_error"].values if "held_out_error" in fit._dataset else np.empty((0, 2))
    return errors[errors[:, 1] > 0]


def skill_facts(fit: GLARPParameters) -> dict[str, str]:
    if (ratio := held_out_ratio(fit)) is None:
        return {}
    verdict = (
        ", so it forecasts worse than the last value. Try `glarp fit auto`" if round(ratio, 2) > 1 else ""
    )
    facts = {"on its folds": f"RMSE {ratio:.3g} times the last value's{verdict}"}
    if score := fit._dataset.attrs.get("common_score"):
        n_series = len(_held_out_errors(fit))
        facts["tuned on"] = (
            f"a sample of {n_series} series, which prefer one penalty of {score:.2g} standard errors"
        )
    return facts
