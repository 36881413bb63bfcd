"""Names as people type them: padded, in any case, with accents stored in either of two ways."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from glarp_dask._core.errors import name_some, warn

PART_MARK, PAIR_MARK = " / ", " → "
"""What joins the parts of a name from several columns: those that were found, and those that were given."""

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")


def tidy(name: str) -> str:
    if name.isascii() and name.isalnum():
        return name
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", name)).split())


def folded(name: object) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy(str(name))).casefold()


def natural(name: object) -> tuple[list[Any], str]:
    """A sort key that puts run2 before run10."""
    parts = re.split(r"([0-9]{1,40})", str(name).casefold())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], str(name)


def find(wanted: object, names: Sequence[Any]) -> list[int]:
    """Where `wanted` is among `names`: exactly, else in another case, else as a list with commas."""
    for spell in (str, folded):
        target = spell(wanted)
        if found := [place for place, name in enumerate(names) if spell(name) == target]:
            return found[:1]
    parts = [find(part, names) for part in str(wanted).split(",")] if "," in str(wanted) else []
    return [part[0] for part in parts] if all(parts) else []


def suggest(wanted: object, names: Iterable[Any]) -> str:
    """A sentence for a name that was not found."""
    known = [str(name) for name in names]
    close = difflib.get_close_matches(str(wanted), known[:5000], n=1)
    return f"Did you mean {close[0]!r}?" if close else f"There are: {name_some(known, 12)}."


def distinct(names: Sequence[Any]) -> list[Any]:
    """Number the repeats of a name, `a`, `a (2)`, with a warning."""
    taken = set(names)
    if len(taken) == len(names):
        return list(names)
    counts: dict[Any, int] = {}
    result = []
    for name in names:
        counts[name] = number = counts.get(name, 0) + 1
        while number > 1 and f"{name} ({number})" in taken:
            counts[name] = number = number + 1
        result.append(f"{name} ({number})" if number > 1 else name)
    repeated = [name for name, count in counts.items() if count > 1]
    warn(f"These names are repeated: {name_some(repeated)}. Later ones are numbered, as '{repeated[0]} (2)'.")
    return result
