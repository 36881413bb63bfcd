"""The list of models. It imports none of them, so that the command line starts fast."""

import importlib
from typing import Any, NamedTuple

from glarp_dask._core.errors import InputError


class ModelEntry(NamedTuple):
    """`folder` is a dotted path below the `layer`, and its `model.py` defines the class.

    If the model `simulates`, then `simulator.py` beside it defines `<class>Simulator`, unless the model
    borrows the simulator of the model named in `simulated_as`.
    """

    folder: str
    class_name: str
    summary: str
    simulates: bool = True
    simulated_as: str | None = None
    layer: str = "models"

    def import_class(self, module: str, suffix: str = "") -> Any:
        found = importlib.import_module(f"glarp_dask.{self.layer}.{self.folder}.{module}")
        return getattr(found, self.class_name + suffix)


MODELS = {
    "auto": ModelEntry(
        "auto", "Auto", "Try the models that suit the data, and average the best.", False, layer="evaluate"
    ),
    "glarp": ModelEntry("glarp.plain", "GLARP", "A sparse network of counts, events or measurements."),
    "lowrank": ModelEntry(
        "glarp.lowrank",
        "LowRankGLARP",
        "A sparse network beside a low-rank part for hidden drivers.",
        simulated_as="hidden",
    ),
    "hidden": ModelEntry("glarp.hidden", "HiddenGLARP", "A sparse network beside explicit hidden drivers."),
    "lds": ModelEntry("lds", "LDS", "Spatial maps and the sparse graph between them, for scans."),
    "sparse-gev": ModelEntry("extremes.sparse_gev", "SparseGEV", "A sparse network of extremes."),
    "gev": ModelEntry("extremes.gev", "GEV", "The distribution of each series' extremes, and return levels."),
    "copula": ModelEntry(
        "extremes.copula", "CopulaGranger", "A network on Gaussian scores of any marginals.", False
    ),
    "entropy": ModelEntry("extremes.entropy", "TransferEntropy", "A network by transfer entropy.", False),
    "arima": ModelEntry("arima", "ARIMA", "A seasonal ARIMA model of each series."),
    "rate": ModelEntry("rate", "EventRate", "A smoothed Poisson rate for each sender or pair."),
    "field": ModelEntry("field", "FieldModel", "Bayesian forecasts of a field from its leading patterns."),
}


def model_entry(name: str) -> ModelEntry:
    if name not in MODELS:
        raise InputError(f"There is no model {name!r}. Choose one of: {', '.join(MODELS)}.")
    return MODELS[name]


def model_name(model: object) -> str:
    """The name on the command line and in stored fits."""
    names = {entry.class_name: name for name, entry in MODELS.items()}
    return next(names[kind.__name__] for kind in type(model).__mro__ if kind.__name__ in names)
