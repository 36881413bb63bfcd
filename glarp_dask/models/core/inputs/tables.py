"""The options `inputs` and `exposure` as (row, column) arrays of numbers, from tables or files."""

from collections.abc import Collection, Mapping
from os import PathLike, fspath
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import BeforeValidator

from glarp_dask._core.errors import InputError, collect_warnings, name_some
from glarp_dask._core.options import FILE
from glarp_dask.data.names import folded

TRIAL_CLOCK = "segment_time"
INPUTS_HELP = (
    "Outside inputs: a table with a row for each step, or with times of its own. Rows labelled by "
    "segment_time repeat in each trial."
)
_DIMS = ("row", "column")
_NO_CATEGORY = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL")  # "none" can be a category
_FEW_CATEGORIES = 12


def as_inputs(given: Any) -> xr.DataArray | None:
    """A text column becomes an indicator for each category but the first. `attrs` keep the categories."""
    if given is None or _is_table(given):
        return given
    frame = _inputs_frame(given)
    categories = {str(name): _categories(frame[name]) for name in _text_columns(frame)}
    return _encoded(frame, categories)


def with_alignment(table: xr.DataArray, how: str | None) -> xr.DataArray:
    """Inputs that are aligned by time. Those of fits from before that was done lack the attribute."""
    return table.assign_attrs(alignment=how or "")


def matching_inputs(given: Any, fitted: xr.DataArray) -> xr.DataArray:
    """New inputs with the columns and categories of the `fitted` ones. Unnamed columns go by position."""
    categories, names = fitted.attrs.get("categories", {}), fitted.attrs.get("names")
    names = names or [str(name) for name in fitted["column"].values]
    frame = _inputs_frame(given, as_text=categories)
    unnamed = "column" not in fitted.coords or frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    if unnamed and frame.shape[1] == len(names):
        frame = frame.set_axis(names, axis=1)
    frame = frame.rename(columns=str)
    lacking, unknown = [name for name in names if name not in frame], frame.columns.difference(names)
    if lacking or len(unknown):
        fault = f"has {name_some(unknown)}" if len(unknown) else f"lacks {name_some(lacking)}"
        raise InputError(f"`inputs` should have the columns {name_some(names)}, but it {fault}.")
    if text := [name for name in _text_columns(frame) if name not in categories]:
        raise InputError(f"`inputs` has text in {name_some(text)}, where the fit had numbers. Give numbers.")
    table = _encoded(frame[names], categories)
    return with_alignment(table, fitted.attrs["alignment"]) if "alignment" in fitted.attrs else table


def as_exposure(given: Any) -> xr.DataArray | None:
    """A text column holds the names of the series, and labels the rows."""
    if given is None or _is_table(given):
        return given
    frame = _indexed_by_dates(_read_exposure(given) if isinstance(given, str | PathLike) else given)
    text = _text_columns(frame, codes_too=frame.shape[1] == 2)
    if len(text) == 2:  # the first holds the names, and the second should be numbers
        _refuse_stray_text(frame[text[1]], "exposure")
        text = _text_columns(frame) or text[:1]
    if text and (len(text) > 1 or frame.shape[1] != 2):
        raise InputError(
            f"`exposure` has text in {name_some(text)}. Give a row for each step, or just two columns: "
            "the name of each series and its exposure."
        )
    if text:
        names = frame.pop(text[0]).astype(str)
        frame.index = pd.Index(names.to_numpy(object), dtype=object)
    return _labelled(frame)


Inputs = Annotated[Any, BeforeValidator(as_inputs), FILE]
Exposure = Annotated[Any, BeforeValidator(as_exposure), FILE]


def _is_table(given: Any) -> bool:
    return isinstance(given, xr.DataArray) and given.dims == _DIMS


def _labelled(frame: pd.DataFrame) -> xr.DataArray:
    """With those labels that the frame has."""
    axes = {"row": frame.index.rename("row"), "column": frame.columns.rename("column")}
    named = {name: axis for name, axis in axes.items() if not axis.equals(pd.RangeIndex(len(axis)))}
    plain = {name: axis.to_numpy(object) if axis.dtype == "str" else axis for name, axis in named.items()}
    return xr.DataArray(frame.astype(float).to_numpy(), plain, dims=_DIMS)


def _text_columns(frame: pd.DataFrame, *, codes_too: bool = False) -> list[Any]:
    """The columns with text. Text that is all numbers, such as 01001, counts only with `codes_too`."""

    def has_text(column: pd.Series) -> bool:
        words = [cell for cell in column.dropna().unique() if isinstance(cell, str)]
        return bool(words) and (codes_too or bool(pd.to_numeric(pd.Series(words), "coerce").isna().any()))

    return [name for name, column in frame.items() if column.dtype.kind not in "biufM" and has_text(column)]


def _words(column: pd.Series) -> pd.Series:
    words = column.astype("string").str.strip()
    return words.mask(words.isin(_NO_CATEGORY))


def _refuse_stray_text(column: pd.Series, option: str) -> None:
    words = _words(column).dropna()
    if 0.5 < (is_number := pd.to_numeric(words, "coerce").notna()).mean() < 1:
        raise InputError(
            f"The column {column.name!r} of `{option}` holds numbers, but also "
            f"{name_some(words[~is_number].unique())}. Correct those cells, or leave them empty."
        )


def _categories(column: pd.Series) -> list[str]:
    words = _words(column).dropna()
    _refuse_stray_text(column, "inputs")
    found = sorted(words.unique())
    if (alike := pd.Index(map(folded, found)).duplicated(keep=False)).any():
        raise InputError(
            f"The column {column.name!r} of `inputs` has the categories {name_some(pd.Index(found)[alike])}, "
            "which look like one. Spell each category in one way."
        )
    if len(found) > max(_FEW_CATEGORIES, len(words) / 2):
        raise InputError(
            f"The column {column.name!r} of `inputs` has {len(found):,} different texts in {len(words):,} "
            f"rows, such as {name_some(found, 2)}: too many for categories. Leave it out."
        )
    return found


def _encoded(frame: pd.DataFrame, categories: Mapping[str, list[str]]) -> xr.DataArray:
    columns = {}
    for name, column in frame.items() if categories else ():
        if (known := categories.get(str(name))) is None:
            columns[str(name)] = column
            continue
        words = _words(column)
        if unseen := sorted(set(words.dropna()) - set(known)):
            raise InputError(
                f"The column {name!r} of `inputs` has {name_some(unseen)}, which the fit has not seen, so "
                f"its effect is unknown. Use one of {name_some(known)}."
            )
        columns |= {f"{name}={category}": (words == category).astype("Float64") for category in known[1:]}
    table = _labelled(pd.DataFrame(columns, frame.index) if categories else frame)
    if np.isinf(table.values).any():
        raise InputError("`inputs` has infinite values. Make them NaN if they are missing.")
    if frame.index.name == TRIAL_CLOCK:
        table.attrs["clock"] = TRIAL_CLOCK
    names = [str(name) for name in frame.columns]
    return table.assign_attrs(categories=dict(categories), names=names) if categories else table


def _inputs_frame(given: Any, as_text: Collection[str] = ()) -> pd.DataFrame:
    frame = _indexed_by_dates(_read_inputs(given, as_text) if isinstance(given, str | PathLike) else given)
    if list(frame.columns).count(TRIAL_CLOCK) == 1 and frame.shape[1] > 1:
        frame = frame.set_index(TRIAL_CLOCK)
    if not frame.columns.is_unique:
        raise InputError(
            f"`inputs` repeats the column {name_some(frame.columns[frame.columns.duplicated()])}."
        )
    return frame


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "biufM" or not len(cells := column.dropna()):
        return column.dtype.kind == "M"
    from glarp_dask.data.readers.tables.cells import usual_kind

    return usual_kind([str(cell) for cell in cells.iloc[:50]]) == "date"


def _indexed_by_dates(given: Any) -> pd.DataFrame:
    """A copy as a frame. If its rows are merely numbered, its first column of dates labels them."""
    frame = pd.DataFrame(given.to_pandas() if isinstance(given, xr.DataArray) else given).copy()
    dated = [name for name, column in frame.items() if _holds_dates(column)]
    if dated and frame.shape[1] > 1 and not isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.set_index(dated[0])
    if frame.index.inferred_type in ("string", "date") and _holds_dates(frame.index.to_series()):
        from glarp_dask.data.time.dates import parse_times

        frame.index = parse_times(frame.index, f"The column {frame.index.name or 'of times'!r}")
    return frame


def _read_plainly(path: str | PathLike[str], as_text: Collection[str] = ()) -> pd.DataFrame | None:
    """The cells of a file as they stand, or None if it is no table."""
    from glarp_dask.data.readers.inputs import expand, format_of
    from glarp_dask.data.readers.tables.frames import read_frame

    paths = expand(fspath(path))
    if len(paths) > 1 or format_of(paths[0]) not in ("text", "excel", "json", "parquet"):
        return None
    with collect_warnings(quiet=True):
        return read_frame(path, as_text=as_text)


def _read_in_time(path: str | PathLike[str], plain: pd.DataFrame | None) -> pd.DataFrame:
    """The file read as time series. A table too short to show a step, say, is taken as it stands."""
    from glarp_dask.data.read import read_every_column

    try:
        return pd.DataFrame(read_every_column(path).to_pandas())
    except InputError:
        if plain is None:
            raise
        return plain


def _read_inputs(path: str | PathLike[str], as_text: Collection[str]) -> pd.DataFrame:
    """`read` would leave out text columns, or take them for the names of series."""
    from glarp_dask.data.readers.tables.roles.words import names_a_time

    plain = _read_plainly(path, as_text)
    if plain is None:
        return _read_in_time(path, plain)
    if TRIAL_CLOCK in plain:
        return plain.drop(columns="", errors="ignore")
    dates = [name for name, column in plain.items() if _holds_dates(column)]
    text = [name for name in plain if name in (*_text_columns(plain), *as_text) and name not in dates]
    times = dates or [name for name in plain if name not in text and name and names_a_time(name)]
    if not text or (times and plain[times].duplicated().any()):  # repeated times: a row for each input
        return _read_in_time(path, plain)
    plain = plain.drop(columns="", errors="ignore") if "" not in times else plain
    if len(dates) == 1 or not times:
        return plain
    with collect_warnings(quiet=True):
        numbers = _read_in_time(path, None)
    if len(numbers) != len(plain) or not (dates or plain[times[0]].is_monotonic_increasing):
        raise InputError(
            f"{path} has text columns, so it needs one column of dates, or a row for every step."
        )
    return numbers.assign(**{str(name): plain[name].to_numpy() for name in text})


def _read_exposure(path: str | PathLike[str]) -> pd.DataFrame:
    """`read` would take the codes of the series for times or for values."""
    from glarp_dask.data.readers.tables.roles.words import names_a_time

    plain = _read_plainly(path)
    if plain is None or any(_holds_dates(column) for _, column in plain.items()):
        return _read_in_time(path, plain)
    text = _text_columns(plain, codes_too=True)
    timed = any(names_a_time(name) and (folded(name) or not text) for name in plain)
    return plain if not timed and (text or plain.shape[1] == 2) else _read_in_time(path, plain)
