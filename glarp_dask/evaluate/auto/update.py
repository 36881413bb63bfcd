"""Updating an `Auto` fit: its members go on at their settings, and keep their weights and calibration."""

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, warn
from glarp_dask.evaluate.auto.calibration import Scale
from glarp_dask.evaluate.auto.fit import last_surprises
from glarp_dask.evaluate.auto.leads import lead_shares
from glarp_dask.evaluate.auto.members import fit_members, pack
from glarp_dask.evaluate.auto.survey import survey
from glarp_dask.models.core.screening import final_status, warn_of_unfitted
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.core.update.run import refit

_KEPT_ATTRIBUTES = ("family", "kind_of_data", "tried", "reach", "candidate_columns")


def updated_average(data: xr.DataArray, earlier: Earlier, horizon: int) -> xr.Dataset:
    stored, found, before = earlier.stored, survey(data), earlier.fit._members
    scale = Scale(stored.attrs["family"], found.usual)
    if scale.family not in (found.family, "real") and (scale.family, found.family) != ("counts", "binary"):
        raise InputError(
            f"The models were chosen for {stored.attrs['kind_of_data']}, but the data now have {found.kind}"
            f"{', some negative' * bool(found.lowest < 0)}. Check the new values, or fit afresh."
        )
    warn_of_unfitted(data.indexes["series"], found.unfitted, "there is nothing to learn from them")
    members, failures = fit_members(before, lambda member: refit(member, data))
    weights = stored["weights"].values[:, [name in members for name in before]]
    weights[~weights.any(axis=1)] = 1  # only if all that had weight have failed
    weights /= weights.sum(axis=1, keepdims=True)
    shares = (lead_shares(np.arange(horizon) + 1, stored["lead"].values) @ weights).mean(axis=0)

    table = earlier.fit.candidates
    if failures:
        warn("The other members share the weight of those that are left out. Fit afresh to choose again.")
        now = dict(zip(members, shares, strict=True)) | dict.fromkeys(failures, 0.0)
        table["weight"] = table["model"].map(now).fillna(table["weight"])
        table["note"] = ("failed: " + table["model"].map(failures)).fillna(table["note"])
    leading = list(members.values())[shares.argmax()]
    variables = {
        "status": ("series", final_status(found.unfitted, leading.status.values)),
        "usual": ("series", scale.usual),
        "weights": (("lead", "member"), weights),
        "slopes": stored["slopes"].variable,
        "shape": stored["shape"].variable,
        "surprises": (("surprise", "series"), last_surprises(members, weights[0], data, scale)),
    } | {f"candidate_{name}": ("candidate", column.to_numpy()) for name, column in table.items()}
    dataset = pack(members).assign(variables).assign_coords(lead=stored["lead"].values, member=list(members))
    return dataset.assign_attrs({name: stored.attrs[name] for name in _KEPT_ATTRIBUTES})
