"""What several models say, in the same words."""

from typing import Any

from glarp_dask._core.errors import name_some, warn
from glarp_dask._core.types import Array

UNFITTED = {
    "silent": "have no events",
    "constant": "are constant",
    "missing": "are missing in every usable row",
    "too few values": "have too few values",
}
"""The statuses of series that offer nothing to fit."""


def warn_of_unfitted(labels: Any, status: Array, consequence: str) -> None:
    for reason, words in UNFITTED.items():
        if (marked := status == reason).any():
            warn(f"These series {words}, so {consequence}: {name_some(labels[marked])}.")


def warn_of_stand_ins(labels: Any) -> None:
    """Name the series, if any, that a forecast needs but whose last values are missing."""
    if len(labels):
        warn(f"The last values of {name_some(labels)} are missing, so their averages stand in.")


def warn_if_unstable(radius: float) -> None:
    if radius > 1:
        warn(f"The model is unstable (spectral radius {radius:.3g}): forecasts grow without end.")


def counted(count: int, noun: str) -> str:
    """`1 lag`, `2 lags`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
