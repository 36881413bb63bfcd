"""What drives what, and what comes next, in many time series at once.

The names in `__all__`, and their members without a leading underscore, are the public interface.
The sub-packages are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from glarp_dask._core.errors import DataWarning, InputError, RunError
from glarp_dask._version import __version__ as __version__
from glarp_dask.models.core.registry import MODELS as _MODELS

if TYPE_CHECKING:
    from glarp_dask.data.read import read as read
    from glarp_dask.evaluate.auto.model import Auto as Auto
    from glarp_dask.evaluate.backtest import backtest as backtest
    from glarp_dask.evaluate.compare import compare as compare
    from glarp_dask.evaluate.describe import describe as describe
    from glarp_dask.evaluate.features import feature_influence as feature_influence
    from glarp_dask.evaluate.graph_features import graph_features as graph_features
    from glarp_dask.evaluate.group.run import group_test as group_test
    from glarp_dask.evaluate.halves import split_half as split_half
    from glarp_dask.evaluate.plan import plan as plan
    from glarp_dask.evaluate.stored import load as load
    from glarp_dask.models.arima.model import ARIMA as ARIMA
    from glarp_dask.models.core.simulation import simulate as simulate
    from glarp_dask.models.extremes.copula.model import CopulaGranger as CopulaGranger
    from glarp_dask.models.extremes.entropy.model import TransferEntropy as TransferEntropy
    from glarp_dask.models.extremes.gev.model import GEV as GEV
    from glarp_dask.models.extremes.sparse_gev.model import SparseGEV as SparseGEV
    from glarp_dask.models.field.model import FieldModel as FieldModel
    from glarp_dask.models.glarp.hidden.model import HiddenGLARP as HiddenGLARP
    from glarp_dask.models.glarp.lowrank.model import LowRankGLARP as LowRankGLARP
    from glarp_dask.models.glarp.plain.model import GLARP as GLARP
    from glarp_dask.models.lds.model import LDS as LDS
    from glarp_dask.models.rate.model import EventRate as EventRate
    from glarp_dask.report.export import export as export
    from glarp_dask.report.layouts import HUB_QUANTILES as HUB_QUANTILES
    from glarp_dask.report.page import write_report as write_report
    from glarp_dask.report.sections import figures as figures
    from glarp_dask.report.tables import forecast_table as forecast_table

# Imported on first use, so that the command line starts fast.
_HOMES = {
    "read": "data.read",
    "load": "evaluate.stored",
    "write_report": "report.page",
    "figures": "report.sections",
    "export": "report.export",
    "HUB_QUANTILES": "report.layouts",
    "forecast_table": "report.tables",
    "backtest": "evaluate.backtest",
    "compare": "evaluate.compare",
    "group_test": "evaluate.group.run",
    "split_half": "evaluate.halves",
    "simulate": "models.core.simulation",
    "plan": "evaluate.plan",
    "describe": "evaluate.describe",
    "feature_influence": "evaluate.features",
    "graph_features": "evaluate.graph_features",
} | {entry.class_name: f"{entry.layer}.{entry.folder}.model" for entry in _MODELS.values()}

__all__ = ["DataWarning", "InputError", "RunError"]
__all__ += list(_HOMES)


def _import(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # a type checker would accept any misspelt name
    __getattr__ = _import


def __dir__() -> list[str]:
    return sorted(__all__)
