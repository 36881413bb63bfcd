"""The participants' table: whose row is whose, and the design that its columns make."""

import re
from collections.abc import Callable, Sequence
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.types import Array
from glarp_dask.data.readers.tables.frames import read_frame
from glarp_dask.evaluate.group.options import GroupTestOptions
from glarp_dask.solvers.stats.permutation import Design

ID = "participant_id"
_MISSING = ("", "n/a", "na", "nan")
_FEWEST_FAMILIES = 6


def rows_of(subjects: Sequence[str], table: Any, options: GroupTestOptions) -> pd.DataFrame:
    """The columns that the test needs, indexed by those of the `subjects` who have them all."""
    if table is None:
        if options._columns:
            raise InputError(f"Give the participants' table that has {name_some(options._columns)}.")
        return pd.DataFrame(index=pd.Index(subjects))
    frame, name = _opened(table, options)
    places = _matched(subjects, [_text(cell) for cell in frame[ID]], name)
    if not places:
        raise InputError(
            f"No subject of the fit is in {name}: the fit has {name_some(subjects, 3)}, and the table has "
            f"{name_some(frame[ID], 3)}. Name them alike, with the model's option `subjects`."
        )
    if absent := [subject for subject in subjects if subject not in places]:
        warn(f"The subjects {name_some(absent)} have no row in {name}, and are left out.")
    if len(unfitted := frame[ID].drop(list(places.values()))):
        warn(f"The participants {name_some(unfitted)} of {name} are not in the fit.")
    rows = frame.loc[list(places.values()), options._columns].set_axis(pd.Index(list(places)))
    for column in options._columns:
        if (missing := rows[column].map(_text).astype(object).str.lower().isin(_MISSING)).any():
            warn(
                f"The subjects {name_some(rows.index[missing])} lack {column!r} in {name}, and are left out."
            )
            rows = rows[~missing]
        if rows.empty:
            raise InputError(f"No subject is left who has a value of {column!r} in {name}. Leave it out.")
    if options.contrast:
        groups = rows[options.test].map(_text).astype(object)
        if unknown := [group for group in options.contrast if group not in set(groups)]:
            raise InputError(
                f"No subject has {name_some(unknown)} as {options.test!r} in {name}. Choose the `contrast` "
                f"from {name_some(groups.unique())}."
            )
        rows = rows[groups.isin(options.contrast)]
    return rows


def design_of(rows: pd.DataFrame, options: GroupTestOptions) -> tuple[Design, str]:
    """The design, and what its effect is in words."""
    ones = np.ones(len(rows))
    covariates = np.column_stack(
        [np.empty((len(rows), 0)), *(_columns(rows[name]) for name in options.covariates)]
    )
    covariates -= covariates.mean(axis=0)
    covariates /= np.where(covariates.any(axis=0), covariates.std(axis=0), 1)
    families = np.arange(len(rows))
    if options.blocks is not None:
        families = pd.factorize(rows[options.blocks].map(_text))[0]
        if families.max() + 1 < _FEWEST_FAMILIES:
            raise InputError(
                f"{options.blocks!r} makes {families.max() + 1} blocks, but a test needs at least "
                f"{_FEWEST_FAMILIES} independent families. For a site or scanner, use `covariates`."
            )
    if options.test is None:
        design, meaning = Design(ones, covariates, families), "the mean of all subjects"
    else:
        tested, meaning = _tested(rows[options.test], options.contrast)
        design = Design(tested - tested.mean(), np.c_[ones, covariates], families)
    if design.freedom < 2:
        raise InputError(
            f"With {len(rows):,} subjects, nothing is left from which to judge {meaning}. Give more "
            "subjects, or leave out covariates that have many levels or that determine the tested column."
        )
    return design, meaning


def _opened(table: Any, options: GroupTestOptions) -> tuple[pd.DataFrame, str]:
    if isinstance(table, str | PathLike):
        frame, name = read_frame(table, as_text=[ID], key=ID, header=True), fspath(table)
    elif isinstance(table, pd.DataFrame):
        frame, name = table.reset_index(drop=table.index.name != ID or ID in table), "the table"
    else:
        raise InputError(f"`table` is a {type(table).__name__}. Give a DataFrame or a file with {ID!r}.")
    frame = frame.rename(columns=str)
    for column in (ID, *options._columns):
        if list(frame).count(column) != 1:
            raise InputError(f"Expected one column {column!r} in {name}, which has {name_some(frame, 12)}.")
    return frame, name


def _text(cell: Any) -> str:
    """A whole number reads the same whether or not gaps have made its column floating."""
    if pd.isna(cell):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _label(name: str) -> str:
    """`01`, of `sub-01` or of `sub-01/func/sub-01_bold`."""
    labels = re.findall(r"(?<![A-Za-z0-9])sub-([A-Za-z0-9]+)", name)
    return labels[-1] if labels else name


def _number(name: str) -> str:
    """`1`, of `sub-01`: spreadsheets drop leading zeros."""
    return re.sub(r"^0+(?=\d+$)", "", _label(name))


def _matched(subjects: Sequence[str], participants: list[str], name: str) -> dict[str, int]:
    """Each subject's row, under the strictest spelling that matches as many as any."""
    spellings: tuple[Callable[[str], str], ...] = (str, _label, _number)

    def matches(spell: Callable[[str], str]) -> int:
        return int(pd.Index(map(spell, subjects)).isin(list(map(spell, participants))).sum())

    spell = max(spellings, key=matches)
    ours, theirs = pd.Index(map(spell, subjects)), pd.Index(map(spell, participants))
    if (twice := theirs.duplicated(keep=False) & theirs.isin(ours)).any():
        repeated = name_some(dict.fromkeys(np.array(participants)[twice]))
        raise InputError(f"There are several rows for {repeated} in {name}. Keep one for each participant.")
    if (twice := ours.duplicated(keep=False) & ours.isin(theirs)).any():
        raise InputError(
            f"The subjects {name_some(np.array(subjects)[twice])} share rows of {name}, so they are not "
            "independent. Fit each person's runs as one subject, as with subjects='subject'."
        )
    places = {key: place for place, key in enumerate(theirs)}
    return {subject: places[key] for subject, key in zip(subjects, ours, strict=True) if key in places}


def _numbers(column: pd.Series) -> Array | None:
    """The values, unless the column names groups."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    values = pd.to_numeric(column.map(_text), errors="coerce").to_numpy(float)
    odd = ~np.isfinite(values)
    if odd.any() and len(np.unique(values[~odd])) > max(2, column[odd].nunique()):
        raise InputError(
            f"The column {column.name!r} has numbers, but {_text(column[odd].iloc[0])!r} for the subject "
            f"{column.index[odd][0]!r}. Write a number there, or n/a."
        )
    return None if odd.any() else values


def _levels(column: pd.Series) -> list[str]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(map(_text, column.cat.remove_unused_categories().cat.categories))
    return sorted(set(map(_text, column)), key=lambda level: (level.casefold(), level))


def _columns(column: pd.Series) -> Array:
    """A covariate's numbers, or an indicator of each of its groups but the first."""
    if (values := _numbers(column)) is not None:
        return values
    return np.array([*map(_text, column)])[:, None] == np.array(_levels(column)[1:], str)


def _tested(column: pd.Series, contrast: tuple[str, ...] | None) -> tuple[Array, str]:
    if len(levels := _levels(column)) < 2:
        raise InputError(
            f"All the subjects that can be tested have {levels[0]!r} as {column.name!r}. Test a column in "
            "which they differ, or leave out `test` for their mean."
        )
    if contrast is None and (values := _numbers(column)) is not None:
        return values, f"the slope on {column.name}"
    if len(levels) > 2:
        raise InputError(
            f"The column {column.name!r} has the groups {name_some(levels)}. Name two of them as `contrast`."
        )
    first, second = contrast or levels[::-1]
    tested = np.array([_text(cell) == first for cell in column], float)
    sizes = {first: int(tested.sum()), second: int(len(tested) - tested.sum())}
    if min(sizes.values()) < 2:
        raise InputError(
            f"The group {min(sizes, key=sizes.__getitem__)!r} of {column.name!r} has one subject, so its "
            "spread is unknown. Give at least two."
        )
    return tested, f"{column.name} " + " minus ".join(f"{group} ({size:,})" for group, size in sizes.items())
