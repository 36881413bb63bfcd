"""A model: a frozen record of options with one method, `fit`."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.options import Options
from glarp_dask.data.prepare.operations import CHOICES
from glarp_dask.data.prepare.preparation import Preparation, Steps, takes_logarithms
from glarp_dask.data.series import as_series, fingerprint
from glarp_dask.engine.blas import one_blas_thread
from glarp_dask.engine.checkpoints import checkpoints_for
from glarp_dask.models.core.fit import LAST_ROWS, Fit
from glarp_dask.models.core.registry import model_entry, model_name
from glarp_dask.models.core.update.earlier import Earlier
from glarp_dask.models.core.value_range import on_values_in_range

_CHECKPOINT_FORMAT = 3  # raised whenever a state changes its keys, so that older checkpoints are not read

Result = TypeVar("Result", bound=Fit)

# The types of options that several models have.
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Strength = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def _left_open(given: Any) -> Any:
    return None if isinstance(given, str) and given == "auto" else given


AUTO = BeforeValidator(_left_open)
"""In the annotation of a number that tunes itself when it is left out: "auto" means the same."""


class Model(Options, Generic[Result]):
    """A frozen record of options, whose `fit` gives a fit. scikit-learn's `clone` works on it.

    Type checkers and editors know each model's options and the class of its fit. A subclass declares its
    options, names its `_result` class and implements `_estimate`.
    """

    _result: ClassVar[type[Any]]
    _before_they_existed: ClassVar[Mapping[str, object]] = {}
    """For options that older stored fits lack, the values that say how those were fitted."""

    prepare: Steps = Field(
        default=(), description=f"Steps to take before fitting and undo in forecasts, out of {CHOICES}."
    )

    def fit(self, data: Any, *, start: Result | None = None) -> Result:
        """Fit to a (time, series) DataArray, DataFrame or array, or to a list of them as segments.

        The work runs on the active `distributed.Client` if there is one, else on this machine's cores.
        `start` is an earlier fit of the same series, from which GLARP and the LDS go on.

        Every model treats awkward data alike:

        - With missing values, or series that start late or end early, it fits the rest and forecasts across
          the gaps.
        - It counts an infinite value as missing, with a warning, in the training data and in new data.
        - For a value beyond 1e35, or a series that is all below 1e-35, it asks for other units, unless
          `prepare` begins with a logarithm.
        - It marks a series that is constant, missing or has too few values in `status`, and fits the others.
        - It never looks from one segment into the next.
        - It matches the series of new data, or of a `history`, by name.
        - With the same `seed` it gives the same answer.
        """
        return self._fit_as(self._fit_class, data, start)

    def _fit_as(self, kind: type[Any], data: Any, start: Result | Earlier | None) -> Result:
        with one_blas_thread(), collect_warnings() as notes:
            series = as_series(data)
            model, dataset = on_values_in_range(
                lambda usable: self._fitted(usable, start), series, any_size=takes_logarithms(self.prepare)
            )
        return kind._of(model, dataset, series, notes)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Every option by name, as in scikit-learn. Models hold no other models, so `deep` has no effect."""
        return dict(self)

    def set_params(self, **options: Any) -> Self:
        """A checked copy with some options changed. Unlike in scikit-learn, this model stays as it is."""
        return self._replace(**options)

    def __sklearn_clone__(self) -> Self:
        return self.model_copy()

    @property
    def _fit_class(self) -> type[Any]:
        """`_result`, or the subclass of it that the options call for."""
        return self._result

    def _fitted(self, series: xr.DataArray, start: Result | Earlier | None) -> tuple[Self, xr.Dataset]:
        """The model with its defaults settled, and what its fit stores."""
        preparation = Preparation.learn(self.prepare, series) if self.prepare else None
        prepared = preparation.apply(series) if preparation else series
        if isinstance(start, Earlier):
            model, kind = self._settled_as_before(prepared), f" updated {start.digest}"
        else:
            model = self._settled(prepared)
            start = model._usable_start(start, series)
            kind = " started" * bool(start)
        kind = f" format {_CHECKPOINT_FORMAT}{kind}"
        with checkpoints_for(lambda: model._identity() + fingerprint(series) + kind):
            if isinstance(start, Earlier):
                dataset = start.with_tuning_record(model._estimate_again(prepared, start))
            else:
                dataset = model._estimate_from(prepared, start) if start else model._estimate(prepared)
        return model, preparation.store(dataset) if preparation else dataset

    def _settled(self, data: xr.DataArray) -> Self:
        """The model with those defaults filled in that depend on the kind of data."""
        return self

    def _estimate(self, data: xr.DataArray) -> xr.Dataset:
        """Everything that the fit stores, `status(series)` among it. Series labels are added afterwards."""
        raise NotImplementedError

    def _estimate_from(self, data: xr.DataArray, start: Result) -> xr.Dataset:
        """`_estimate`, going on from an earlier fit of the same series."""
        warn(f"{type(self).__name__} cannot go on from an earlier fit, so it starts afresh.")
        return self._estimate(data)

    def _settled_as_before(self, data: xr.DataArray) -> Self:
        """`_settled` for an update, which leaves open nothing that the earlier fit had decided."""
        return self._settled(data)

    def _estimate_again(self, data: xr.DataArray, earlier: Earlier) -> xr.Dataset:
        """`_estimate` at the settings that the `earlier` fit was tuned to. For models that tune."""
        return self._estimate(data)

    def _usable_start(self, start: Result | None, data: xr.DataArray) -> Result | None:
        if start is None:
            return None
        if not isinstance(start, Fit):
            raise InputError("`start` should be a fit. Open a stored one with `load`.")
        if type(start.model) is type(self) and start._dataset.indexes["series"].equals(
            data.indexes["series"]
        ):
            return start
        warn("The earlier fit is of another model or of other series, so this one starts afresh.")
        return None

    def _record(self) -> tuple[dict[str, Any], dict[str, xr.DataArray]]:
        """The options, split into plain values and tables."""
        tables = {name: value for name, value in self if isinstance(value, xr.DataArray)}
        return {name: value for name, value in self if name not in tables}, tables

    def _described(self) -> str:
        """The call that makes this model, with the options that were given or settled."""
        given = (
            f"{name}={value!r}"
            for name, value in self._record()[0].items()
            if name in self.model_fields_set and value != ()
        )
        return f"{type(self).__name__}({', '.join(given)})"

    def _identity(self) -> str:
        """A digest that differs between any two models that could give different fits."""
        plain, tables = self._record()
        digest = hashlib.sha256(json.dumps([model_name(self), plain, list(tables)], sort_keys=True).encode())
        for table in tables.values():
            for part in (table, *table.coords.values()):
                values = np.asarray(part)
                digest.update(
                    str(values.tolist()).encode() if values.dtype.kind in "OT" else values.tobytes()
                )
        return digest.hexdigest()


def model_class(name: str) -> type[Model]:
    return model_entry(name).import_class("model")


def load(path: str | PathLike[str]) -> Any:
    """Open a fit that `save` or `glarp fit` wrote."""
    from glarp_dask.data.store.datasets import open_store, store_groups

    dataset = open_store(path, kind="fit")
    tables = {
        name: open_store(path, group=f"option_{name}")["table"] for name in dataset.attrs["option_tables"]
    }
    kind = model_class(dataset.attrs["model"])
    model = kind(**{**kind._before_they_existed, **json.loads(dataset.attrs["options"]), **tables})
    rows = open_store(path, group=LAST_ROWS)["values"] if LAST_ROWS in store_groups(path) else None
    return model._fit_class(model, dataset, _stored_rows=rows)
