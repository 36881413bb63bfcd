"""An additive GLARP as a branching process: each event causes further events."""

import numpy as np
import pandas as pd
from scipy import sparse

from glarp_dask._core.errors import InputError
from glarp_dask.models.core.network.stability import spectral_radius
from glarp_dask.models.glarp.parameters import GLARPParameters


def _branches(fit: GLARPParameters) -> bool:
    model = fit.model
    return model.link == "additive" and model._transform == "identity" and "memory_coef" not in fit._dataset


def offspring(fit: GLARPParameters) -> sparse.csr_array:
    """(series, series): the events of a target that one event of a source causes directly, Σ_l A_l."""
    if not _branches(fit):
        raise InputError(
            "Events can be traced to their causes only where effects add up. Fit with link='additive' and "
            "pool=False, and leave out `transform`."
        )
    areas = fit._dataset["kernel"].values.sum(axis=1)[:, None]
    return sparse.csr_array(fit._weights @ sparse.kron(areas, sparse.eye_array(fit._dataset.sizes["series"])))


def branching_ratio(fit: GLARPParameters) -> float:
    return float(spectral_radius(offspring(fit), np.ones((1, 1))))


def events_caused(fit: GLARPParameters) -> pd.DataFrame:
    stored, each = fit._dataset, offspring(fit)
    events, per_event = np.rint(stored["typical"].values * stored.attrs["n_steps"]), each.sum(axis=0)
    table = {
        "series": stored.indexes["series"],
        "events": events,
        "per_event": per_event,
        "caused": events * per_event,
        "caused_in_others": events * (per_event - each.diagonal()),
    }
    order = ["caused_in_others", "per_event"]
    return pd.DataFrame(table).sort_values(order, ascending=False, kind="stable", ignore_index=True)


def branching_facts(fit: GLARPParameters) -> dict[str, str]:
    if not _branches(fit):
        return {}
    facts = {"branching ratio": f"{branching_ratio(fit):.3g}"}
    leaders = events_caused(fit).query("caused_in_others >= 0.5").head(5)
    if len(leaders):
        pairs = zip(leaders["series"], leaders["caused_in_others"], strict=True)
        facts["events caused in others"] = ", ".join(f"{count:,.0f} by {name}" for name, count in pairs)
    return facts
