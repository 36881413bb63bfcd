"""A report's paragraph on how its result was made."""

from collections.abc import Mapping
from typing import Any

from glarp_dask._core.options import purpose


def fit_methods(fit: Any) -> str:
    attrs, facts = fit._dataset.attrs, fit._facts()
    details = "; ".join(
        f"{name}: {facts[name]}" for name in ("model", "penalty", "penalties", "prepared by") if name in facts
    )
    sentences = [
        attrs["data"].get("reading"),
        f"The model {type(fit.model).__name__} of glarp-dask {attrs['glarp_version']} was fitted to "
        f"{facts['data']}" + (f" ({details})." if details else "."),
        purpose(type(fit.model)),
    ]
    if hasattr(fit, "edges"):
        sentences.append(
            "The edges shown are estimates, not tests: they say what helps to forecast, which need not be "
            "a cause."
        )
    return " ".join(filter(None, sentences))


def backtest_methods(settings: Mapping[str, Any]) -> str:
    test, folds = settings["test"], settings["folds"]
    period = f"{test:,} steps" if isinstance(test, int) else f"{test:.0%} of the steps"
    return (
        f"{settings['data']} The last {period} were forecast up to {settings['horizon']:,} ahead, in "
        f"{folds:,} fold{'s' * (folds > 1)}. "
        "Before each fold, every model was prepared, tuned and fitted on earlier steps alone. Scores are "
        "averages over the cells that all models forecast. "
        "The baselines repeat the last value or the last season, with Gaussian bands."
    ).strip()


def comparison_methods(distance: str) -> str:
    return (
        f"Each fit was matched to its nearest by the {distance} distance, and the fits were clustered by "
        "average linkage on that distance."
    )
