"""The list of models. Nothing is imported until it is asked for, so that the command line starts fast."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

from glarp_dask._core.errors import InputError

if TYPE_CHECKING:
    from glarp_dask.models.core.model import Model
    from glarp_dask.models.core.simulation import Simulator


class Entry(NamedTuple):
    """`models/<folder>/model.py` defines the class, and `simulator.py` beside it `<class>Simulator`."""

    folder: str
    class_name: str
    summary: str
    simulates: bool = True


MODELS = {
    "glarp": Entry("glarp.plain", "GLARP", "A sparse network of counts, events or measurements."),
    "lowrank": Entry(
        "glarp.lowrank", "LowRankGLARP", "A sparse network beside a low-rank part for hidden drivers."
    ),
    "hidden": Entry("glarp.hidden", "HiddenGLARP", "A sparse network beside explicit hidden drivers."),
    "lds": Entry("lds", "LDS", "Spatial maps and the sparse graph between them, for scans."),
    "sparse-gev": Entry("extremes.sparse_gev", "SparseGEV", "A sparse network of extremes."),
    "gev": Entry("extremes.gev", "GEV", "The distribution of each series' extremes, and return levels."),
    "copula": Entry(
        "extremes.copula", "CopulaGranger", "A network on Gaussian scores of any marginals.", False
    ),
    "entropy": Entry("extremes.entropy", "TransferEntropy", "A network by transfer entropy.", False),
    "arima": Entry("arima", "ARIMA", "A seasonal ARIMA model of each series."),
    "rate": Entry("rate", "EventRate", "A smoothed Poisson rate for each sender or pair."),
    "field": Entry("field", "FieldModel", "Bayesian forecasts of a field from its leading patterns."),
}


def model_class(name: str) -> "type[Model]":
    entry = _entry(name)
    return getattr(importlib.import_module(f"glarp_dask.models.{entry.folder}.model"), entry.class_name)


def simulator_class(name: str) -> "type[Simulator]":
    entry = _entry(name)
    if not entry.simulates:
        raise InputError(f"The model {name!r} has no simulator. Simulate from 'glarp' or 'sparse-gev'.")
    module = importlib.import_module(f"glarp_dask.models.{entry.folder}.simulator")
    return getattr(module, f"{entry.class_name}Simulator")


def model_name(model: "Model") -> str:
    """The name on the command line and in stored fits."""
    names = {entry.class_name: name for name, entry in MODELS.items()}
    return next(names[kind.__name__] for kind in type(model).__mro__ if kind.__name__ in names)


def _entry(name: str) -> Entry:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose one of: {', '.join(MODELS)}.")
    return MODELS[name]
