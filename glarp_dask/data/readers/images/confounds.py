"""Tables of nuisance signals, and the frames that they or a censor file rule out."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError, name_some
from glarp_dask._core.types import Array
from glarp_dask.data.readers.image_options import ImageOptions
from glarp_dask.data.readers.tables.frames import read_frame

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_USUAL = [*_MOTION, "white_matter", "csf"]
_DISPLACEMENT = "framewise_displacement"
_UNSTEADY = "non_steady_state_outlier"
_MARKS = (_UNSTEADY, "motion_outlier")
_SIGNS_OF_FMRIPREP = {_DISPLACEMENT, "global_signal", "std_dvars", "a_comp_cor_00"}
_OLD_NAMES = {
    **dict(zip(("X", "Y", "Z", "RotX", "RotY", "RotZ"), _MOTION, strict=True)),
    "WhiteMatter": "white_matter",
    "CSF": "csf",
    "GlobalSignal": "global_signal",
    "FramewiseDisplacement": _DISPLACEMENT,
    "stdDVARS": "std_dvars",
    "non-stdDVARS": "dvars",
    "aCompCor": "a_comp_cor_",
    "tCompCor": "t_comp_cor_",
    "Cosine": "cosine",
    "NonSteadyStateOutlier": _UNSTEADY,
}


def read_confounds(path: Path, n_frames: int, options: ImageOptions) -> tuple[pd.DataFrame, Array]:
    """The chosen (frame, confound) columns, and booleans (frame,) for the frames to censor."""
    whole = read_frame(path)
    table = _aligned(whole, path, n_frames, options.dummy_scans)
    spelt = [str(name).strip() for name in table] if _has_header(table) else _numbered(table)
    table = table.set_axis([_modern(name) for name in spelt], axis=1)
    if not table.columns.is_unique:
        raise InputError(
            f"{path} repeats the columns {name_some(table.columns[table.columns.duplicated()])}."
        )
    chosen = _chosen(list(table), spelt, path, options.confound_columns)
    marks = [name for name in table if name.startswith(_MARKS if name in chosen else _UNSTEADY)]
    censored = (_numbers(table[marks], path).fillna(0) != 0).any(axis=1).to_numpy(copy=True)
    if len(whole) == n_frames:
        censored[: options.dummy_scans] = True
    if options.max_displacement:
        if _DISPLACEMENT not in table:
            raise InputError(
                f"'max_displacement' needs a column {_DISPLACEMENT!r}, which {path} lacks. Add it, or list "
                "the frames in a 'censor' file."
            )
        censored |= _numbers(table[[_DISPLACEMENT]], path).to_numpy()[:, 0] > options.max_displacement
    signals = _numbers(table[[name for name in chosen if name not in marks]], path)
    # A derivative has no first value, and the second stands in for it.
    signals.iloc[:1] = signals.iloc[:2].bfill().iloc[:1]
    holes = np.argwhere(~np.isfinite(signals.to_numpy()) & ~censored[:, None])
    if len(holes):
        raise InputError(
            f"{path} has no number for {signals.columns[holes[0, 1]]!r} at frame {holes[0, 0] + 1:,}. Fill "
            "it in, or leave that column out with 'confound_columns'."
        )
    return signals, censored


def read_censor(path: Path, n_frames: int, dummy_scans: int) -> Array:
    """Booleans (frame,), true where a file of ones and zeros has a zero."""
    table = read_frame(path)
    flags = _numbers(table, path).to_numpy()
    if min(flags.shape) != 1 or not np.isin(flags, (0, 1)).all():
        raise InputError(f"{path} should be one column, with 1 for a frame to keep and 0 for one to censor.")
    return _aligned(pd.DataFrame(flags.ravel()), path, n_frames, dummy_scans).to_numpy()[:, 0] == 0


def _aligned(table: pd.DataFrame, path: Path, n_frames: int, dummy_scans: int) -> pd.DataFrame:
    extra = len(table) - n_frames
    if extra not in (0, dummy_scans):
        cut_off = f" If its first {extra:,} frames were cut from the run, give dummy_scans={extra}."
        raise InputError(
            f"{path} has {len(table):,} rows, but its run has {n_frames:,} frames. Check that the files "
            f"belong together and are in the same order.{cut_off * (extra > 0)}"
        )
    return table.iloc[extra:].reset_index(drop=True)


def _has_header(table: pd.DataFrame) -> bool:
    return not all(str(name).isdigit() for name in table)


def _numbered(table: pd.DataFrame) -> list[str]:
    return [str(number + 1) for number in range(table.shape[1])]


def _modern(name: str) -> str:
    """A column's name as fMRIPrep spells it today."""
    stem = name.rstrip("0123456789")
    return re.sub(r"\s+", "_", _OLD_NAMES.get(stem, stem) + name[len(stem) :]).lower()


def _chosen(names: list[str], spelt: list[str], path: Path, patterns: list[str] | None) -> list[str]:
    """The columns to use. A pattern may match a modern name, or the file's own."""
    if patterns is None:
        from_fmriprep = _SIGNS_OF_FMRIPREP.intersection(names) and set(_MOTION) <= set(names)
        # A column without a name holds row numbers.
        return [name for name in names if (name in _USUAL if from_fmriprep else name)]
    chosen: dict[str, None] = {}
    for pattern in map(str.lower, patterns):
        found = [
            name
            for name, own in zip(names, map(str.lower, spelt), strict=True)
            if own == pattern or fnmatchcase(name, pattern) or fnmatchcase(own, pattern)
        ]
        # A run without outliers has no column for them.
        if not found and not pattern.startswith(_MARKS):
            raise InputError(f"No column of {path} matches {pattern!r}. It has {name_some(spelt, 12)}.")
        chosen |= dict.fromkeys(found)
    return list(chosen)


def _numbers(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    for name, column in table.items():
        if column.dtype.kind not in "biuf":
            words = column[column.notna() & pd.to_numeric(column, errors="coerce").isna()]
            if len(words):
                raise InputError(
                    f"The column {name!r} of {path} should hold numbers, but it has {name_some(words, 2)}."
                )
    return table.astype(float)
