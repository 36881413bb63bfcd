"""What drives what, and what comes next, in many time series at once.

The names in `__all__`, and their members without a leading underscore, are the public interface.
The sub-packages are private.
"""

import importlib
from typing import Any

from glarp_dask._core.errors import DataWarning, InputError, RunError
from glarp_dask._version import __version__ as __version__
from glarp_dask.models.core.registry import MODELS as _MODELS

# Imported on first use, so that the command line starts fast.
_HOMES = {
    "read": "data.read",
    "load": "evaluate.stored",
    "write_report": "report.page",
    "figures": "report.sections",
    "export": "report.export",
    "backtest": "evaluate.backtest",
    "compare": "evaluate.compare",
    "simulate": "models.core.simulation",
    "plan": "evaluate.plan",
    "describe": "evaluate.describe",
    "feature_influence": "evaluate.features",
    "graph_features": "evaluate.graph_features",
} | {entry.class_name: f"models.{entry.folder}.model" for entry in _MODELS.values()}

__all__ = ["DataWarning", "InputError", "RunError"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
