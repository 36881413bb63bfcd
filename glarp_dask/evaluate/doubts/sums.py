"""Finding the series that are totals of others, and the fewest names that drop them."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from glarp_dask._core.types import Array

_PARTS = " / "
"""What joins the parts of a name that came from several columns."""
_WORD_BREAKS = re.compile(r"\s*[_.:/|-]\s*|\s+")
_MOST_NAMES_COMPARED = 20_000
_FEWEST_ROWS = 8
_TOLERANCE = 0.05
"""What a total may miss, as a share of its own variation. Publishers leave out small or unknown groups."""
_MOST_OF_A_PART = 0.6


def totals_of_others(values: Array, names: list[str]) -> Array:
    """(series): whether it is the sum of all others, or of those that share a part of its name."""
    found = np.zeros(len(names), bool)
    for members in dict.fromkeys(_groups(names)):
        if len(members) > 2 and (total := _total_among(values[:, members])) is not None:
            found[members[total]] = True
    return found


def _groups(names: list[str]) -> Iterator[tuple[int, ...]]:
    yield tuple(range(len(names)))
    groups: dict[object, list[int]] = {}
    for place, name in enumerate(names if len(names) <= _MOST_NAMES_COMPARED else ()):
        parts = name.split(_PARTS) if _PARTS in name else _WORD_BREAKS.split(name)
        all_but_one = ((*parts[:at], None, *parts[at + 1 :]) for at in range(len(parts)))
        for key in dict.fromkeys([*parts, *all_but_one]):
            groups.setdefault(key, []).append(place)
    yield from map(tuple, groups.values())


def _total_among(values: Array) -> int | None:
    """The column that is the sum of the others, and so half the sum of all. Missing parts count as 0."""
    known = np.isfinite(values)
    filled = np.where(known, values, 0).astype(float)
    misses = np.abs(filled.sum(axis=1, keepdims=True) - 2 * filled).sum(axis=0, where=known)
    sizes = np.abs(filled).sum(axis=0)
    shares = np.divide(misses, sizes, out=np.full(len(sizes), np.inf), where=sizes > 0)
    best, second = np.argsort(shares, kind="stable")[:2]
    own = filled[known[:, best], best]
    # Two copies of one series beside empty ones are each other's sum, and neither is a total.
    if np.count_nonzero(own) < _FEWEST_ROWS or shares[second] <= 2 * shares[best]:
        return None
    return int(best) if misses[best] < _TOLERANCE * np.abs(own - np.median(own)).sum() else None


def names_to_drop(names: list[str], totals: Array) -> tuple[list[str], Array]:
    """Parts of names, then whole names, that drop the `totals`, and all the series that they drop.

    A part that mostly marks totals marks the rest too: those are too sparse for their sums to be seen.
    """
    parts = [list(dict.fromkeys(name.split(_PARTS))) if _PARTS in name else [] for name in names]
    in_all = Counter(part for own in parts for part in own)
    in_totals = Counter(part for place in np.flatnonzero(totals) for part in parts[place])
    marks = [part for part, count in in_totals.items() if count > max(1, _MOST_OF_A_PART * in_all[part])]
    marked = np.array([not set(own).isdisjoint(marks) for own in parts])
    if (marked | totals).all():
        marks, marked = [], np.zeros(len(names), bool)
    return [*marks, *(names[place] for place in np.flatnonzero(totals & ~marked))], marked | totals
