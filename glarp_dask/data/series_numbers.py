"""Options that give a number to each of some series."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, name_some


def numbers_by_series(given: Any, noun: str) -> dict[str, float]:
    """From a mapping, a Series, texts `NAME=NUMBER`, or a table with the columns `series` and `noun`."""
    if isinstance(given, str) and "=" in given and not Path(given).exists():
        given = [given]
    origin = f"The table of {noun}s"
    if isinstance(given, str | PathLike):
        from glarp_dask.data.readers.tables.frames import read_frame

        origin, given = str(given), read_frame(Path(given), as_text=("series", "Series"), header=True)
    if isinstance(given, xr.DataArray) and given.ndim == 1:
        given = given.to_series()
    pairs: list[tuple[Any, Any]]
    if isinstance(given, pd.DataFrame):
        table = given.rename(columns=lambda name: str(name).strip().lower())
        if not {"series", noun} <= set(table):
            raise InputError(
                f"{origin} should have the columns 'series' and {noun!r}, not {name_some(given)}."
            )
        pairs = list(zip(table["series"], table[noun], strict=True))
    elif isinstance(given, Mapping | pd.Series):
        pairs = list(given.items())
    elif isinstance(given, list | tuple) and all(isinstance(text, str) and "=" in text for text in given):
        pairs = [(name.strip(), value) for name, _, value in (text.rpartition("=") for text in given)]
    else:
        raise InputError(
            f"Cannot tell each series' {noun} from {given!r:.60}. Give a mapping, NAME=NUMBER, or a table "
            f"with the columns 'series' and {noun!r}."
        )
    numbers = {}
    for name, value in pairs:
        if str(name) in numbers:
            raise InputError(f"The series {str(name)!r} has more than one {noun}. Give it one.")
        numbers[str(name)] = _number(value, f"The {noun} of {str(name)!r}")
    return numbers


def require_series(names: Iterable[str], labels: Iterable[Any], option: str) -> None:
    known = dict.fromkeys(map(str, labels))
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"`{option}` names {name_some(unknown)}, but the series are {name_some(known)}.")


def _number(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"{what} is {str(value)!r:.40}. Give a finite number, or leave that series out.")
    return number
