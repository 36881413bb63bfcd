"""Keeping several fits in one dataset, so that they are stored, checked and opened as one fit is.

A member's variables and dimensions get its number as a prefix. All members share the dimension `series`.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask.evaluate.auto.smoothing import SharedSmoothing
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.registry import model_name

Source = TypeVar("Source")

_SMOOTHING = "shared smoothing"


def fit_members(
    models: Mapping[str, Source], fit: Callable[[Source], Fit]
) -> tuple[dict[str, Fit], dict[str, str]]:
    """Each model's fit to all the data, or why it has none. They run in turn, each with all workers."""
    members, failures = {}, {}
    for name, model in models.items():
        try:
            with collect_warnings(quiet=True):
                members[name] = fit(model)
        except InputError as error:
            failures[name] = str(error)
            warn(f"The candidate {name!r} is left out, since it cannot be fitted to all the data: {error}")
    if not members:
        raise InputError(f"No model could be fitted. {next(iter(failures.values()))}")
    return members, failures


def pack(members: Mapping[str, Fit]) -> xr.Dataset:
    """The models of the `members` must have no tables among their options."""
    variables, records = {}, []
    for number, (name, fit) in enumerate(members.items()):
        stored, prefix = fit._dataset, _prefix(number)
        shared = set(stored["series"].coords)
        for key, variable in stored.variables.items():
            if key not in shared:
                dims = [dim if dim == "series" else f"{prefix}{dim}" for dim in variable.dims]
                variables[f"{prefix}{key}"] = xr.Variable(dims, variable.data, variable.attrs)
        records.append(
            {
                "name": name,
                "model": _SMOOTHING if isinstance(fit.model, SharedSmoothing) else model_name(fit.model),
                "options": json.dumps(fit.model._record()[0]),
                "coordinates": [key for key in stored.coords if key not in shared],
                "attrs": {key: value for key, value in stored.attrs.items() if key != "data"},
            }
        )
    return xr.Dataset(variables, attrs={"members": records})


def unpack(dataset: xr.Dataset) -> dict[str, Fit]:
    members = {}
    for number, record in enumerate(dataset.attrs["members"]):
        prefix = _prefix(number)
        variables = {
            str(key).removeprefix(prefix): xr.Variable(
                [str(dim).removeprefix(prefix) for dim in variable.dims], variable.data, variable.attrs
            )
            for key, variable in dataset.variables.items()
            if str(key).startswith(prefix)
        }
        stored = xr.Dataset(variables, dataset["series"].coords, record["attrs"])
        kind: Any = SharedSmoothing if record["model"] == _SMOOTHING else model_class(record["model"])
        model = kind(**{**kind._before_they_existed, **json.loads(record["options"])})
        stored = stored.set_coords(record["coordinates"]).assign_attrs(data=dataset.attrs["data"])
        members[record["name"]] = model._result(model, stored)
    return members


def _prefix(number: int) -> str:
    return f"member{number + 1}_"
