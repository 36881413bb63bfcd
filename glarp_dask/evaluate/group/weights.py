"""Every subject's unshrunken weights, from one fit or from several."""

from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.provenance import data_name
from glarp_dask.evaluate.stored import load
from glarp_dask.models.core.fit import Fit
from glarp_dask.models.core.network.direction import direction_caution
from glarp_dask.models.core.subject_weights import weights_dataset
from glarp_dask.models.glarp.cohort.fit import GLARPCohortFit
from glarp_dask.models.glarp.cohort.unshrunken import has_unshrunken_weights, unshrunken_weights
from glarp_dask.models.glarp.plain.model import GLARP
from glarp_dask.models.lds.fit import LDSFit
from glarp_dask.models.lds.graph.subject_weights import state_weights


def cohort_weights(fits: Any) -> xr.Dataset:
    """`weight` and `variance` (subject, lag, target, source), and `steps` (subject), the rows behind them.

    Stored fits are opened one at a time. The attribute `nodes` is "states" or "series", and `caution`
    is what must be said of the edges' direction.
    """
    parts: list[xr.Dataset] = []
    first_name, first_maps, caution = "", None, ""
    for name, fit, names_subject in _each(fits):
        part = _weights_of(fit, name)
        if fit.model.subjects is None and not (names_subject or part["subject"].item()):
            raise InputError(
                f"There are no subjects in {name}. Fit with the option `subjects`, or give a mapping from "
                "each subject's name to that subject's fit."
            )
        alone = part.sizes["subject"] == 1 and names_subject
        if alone and (isinstance(fits, Mapping) or not part["subject"].item()):
            part = part.assign_coords(subject=np.array([name], object))
        maps = fit.loadings.values if isinstance(fit, LDSFit) else np.empty((0, 0))
        if first_maps is None:
            first_name, first_maps = name, maps
        elif not _same_maps(maps, first_maps):
            raise InputError(
                f"The maps of {name} are not those of {first_name}, so their edges do not correspond. Fit "
                "the subjects together, or put them on one fit's maps with `transform`."
            )
        elif not all(
            part.indexes[axis].equals(parts[0].indexes[axis]) for axis in ("lag", "target", "source")
        ):
            raise InputError(
                f"The series or lags of {name} are not those of {first_name}. Fit the subjects together, "
                "with the option `subjects`."
            )
        parts.append(part)
        caution = caution or direction_caution(fit._dataset)
    if not parts:
        raise InputError("There are no fits to test.")
    cohort = xr.concat(parts, "subject") if len(parts) > 1 else parts[0]
    if not (subjects := cohort.indexes["subject"]).is_unique:
        raise InputError(
            f"The subjects {name_some(subjects[subjects.duplicated()].unique())} are in several fits. Give "
            "each subject once, with all of that subject's runs in one fit."
        )
    return cohort.assign_attrs(
        nodes="states" if isinstance(fit, LDSFit) else "series",
        caution=caution,
        data_name=data_name(fit._dataset.attrs["data"]),
    )


def _same_maps(one: Array, other: Array) -> bool:
    """A fit's maps are zero at the series that its subjects lack."""
    if one.shape != other.shape:
        return False
    both = one.any(axis=1) & other.any(axis=1)
    return not one.size or bool(both.any() and np.allclose(one[both], other[both], 1e-4, 0))


def _each(fits: Any) -> Iterator[tuple[str, Any, bool]]:
    """Each fit's name, the fit, and whether that name may stand for its subject."""
    several = isinstance(fits, Mapping | list | tuple)
    for key, item in fits.items() if isinstance(fits, Mapping) else enumerate(fits if several else [fits]):
        is_path = isinstance(item, str | PathLike)
        fit = load(item) if is_path else item
        if isinstance(fits, Mapping):
            yield str(key), fit, True
        elif is_path:
            yield fspath(item), fit, several
        else:
            yield f"fit {key}" if several else "the fit", fit, False


def _weights_of(fit: Any, name: str) -> xr.Dataset:
    if isinstance(fit, LDSFit):
        return state_weights(fit._dataset)
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(fit, Fit) or not isinstance(model, GLARP):
        kind = type(model).__name__ + " fit" * isinstance(fit, Fit)
        raise InputError(f"A group test needs fits of the LDS or of GLARP, but {name} is a {kind}.")
    if not has_unshrunken_weights(model):
        raise InputError(
            f"A group test takes least squares weights, which {name} lacks. Fit with family='gaussian', and "
            "without `kernels` or `nonlinear`."
        )
    stored = fit._dataset
    labels = stored["series"].values
    if not isinstance(fit, GLARPCohortFit):
        with collect_warnings(quiet=True):  # the fit has warned already
            return weights_dataset([unshrunken_weights(model, fit._training_data())], [""], labels)
    if "unshrunken_weight" not in stored:
        raise InputError(
            f"No subject of {name} has enough steps for weights without a penalty: they need more than twice "
            f"the {len(labels) * model._lags:,} lagged series. Fit fewer series or lags, give "
            "`allowed_edges`, or test the states of an LDS."
        )
    parts = (stored[part].values for part in ("unshrunken_weight", "unshrunken_variance", "subject_steps"))
    return weights_dataset(list(zip(*parts, strict=True)), stored["subject"].values, labels)
