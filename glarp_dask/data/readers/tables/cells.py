"""What a cell holds, and columns of cells as numbers or labels."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glarp_dask._core.errors import InputError, warn
from glarp_dask._core.types import Array
from glarp_dask.data.names import tidy
from glarp_dask.data.readers.options import TableOptions, listed
from glarp_dask.data.readers.suspicious_values import PLAIN_NUMBER, missing_codes
from glarp_dask.data.time.calendar_text import looks_like_time
from glarp_dask.data.time.dates import try_cast

Kind = Literal["missing", "number", "date", "text"]

_MARKS = "- -- --- – — . .. ... ? #n/a #na #div/0! #value! #ref! #num! #name? #null!"
_WORDS = r"na n/a n.a. n.a nan -nan nat null none nil missing <na> \n nd n.d."
MISSING = frozenset(["", "no data", *_MARKS.split(), *_WORDS.split()])
_USUAL_MISSING = ["", "NA", "n/a", "N/A", "null", "NULL"]
_UNIT_MARKS = r"^[$€£¥] ?| ?[$€£¥%]$"
_ROUGH_NUMBER = re.compile(
    r"[$€£¥]? ?[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., '’]\d{3})+([.,]\d+)?)(e[-+]?\d+)? ?[$€£¥%]?"
    r"|[-+]?inf(inity)?|true|false",
    re.ASCII,
)
# Spellings in which a mark cannot be grouping thousands.
_ONLY_DECIMAL = r"^[-+]?(\d*M(\d\d?|\d{4,})|(0?|\d{4,})M\d+|\d*M\d+e[-+]?\d+|\d{1,3}([O ']\d{3})+M\d+)$"
_ONLY_GROUPING = r"^[-+]?\d{1,3}(M\d{3}){2,}$"


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    if text in MISSING:
        return "missing"
    if _ROUGH_NUMBER.fullmatch(text):
        return "number"
    return "date" if looks_like_time(text) else "text"


def usual_kind(cells: Sequence[str]) -> Kind:
    """The commonest kind among the cells that are not missing."""
    kinds: list[Kind] = [kind for kind in map(kind_of, cells) if kind != "missing"]
    order: tuple[Kind, ...] = ("date", "number", "text")
    return max(order, key=Counter(kinds).__getitem__) if kinds else "missing"


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type))


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _blank_out(cells: pa.Array, where: pa.Array) -> pa.Array:
    return pc.if_else(where, pa.scalar(None, cells.type), cells)


class Numbers:
    """Turns the cells of one table into numbers, keeping to one decimal mark throughout."""

    def __init__(self, name: str, options: TableOptions, separator: str = "") -> None:
        self.name, self.separator = name, separator
        self.decimal: str | None = options.decimal
        self.missing = {str(word).strip().lower() for word in listed(options.missing)}
        self.codes = missing_codes(options)

    def __call__(self, cells: pa.Array) -> tuple[Array, Array]:
        """The numbers, with NaN for the missing, and the places of cells that are neither."""
        unread = np.empty(0, np.int64)
        if is_text(cells):
            numbers = self._plain(cells)
            if numbers is None:
                numbers, unread = self._spelt_out(cells)
        elif pa.types.is_temporal(cells.type):
            return np.full(len(cells), np.nan), np.flatnonzero(cells.is_valid())
        else:
            numbers = pc.cast(cells, pa.float64(), safe=False)
        values = numbers.to_numpy(zero_copy_only=False)
        return np.where(np.isin(values, self.codes), np.nan, values) if self.codes else values, unread

    def _plain(self, cells: pa.Array) -> pa.Array | None:
        """The fast way, for numbers as programs write them."""
        if self.decimal == ",":
            return None
        for tidied in (False, True):
            if tidied:
                cells = pc.ascii_trim_whitespace(cells)
                cells = _blank_out(cells, pc.is_in(cells, pa.array(_USUAL_MISSING)))
            if (numbers := try_cast(cells, pa.float64())) is None:
                continue
            if self.decimal is None and self.separator == ";":
                self._find_mark(cells)
            return numbers
        return None

    def _spelt_out(self, cells: pa.Array) -> tuple[pa.Array, Array]:
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
        cells = _blank_out(cells, pc.is_in(cells, pa.array(sorted(MISSING | self.missing))))
        for pattern, plain in (("−", "-"), ("’", "'"), (_UNIT_MARKS, ""), ("^true$", "1"), ("^false$", "0")):
            cells = pc.replace_substring_regex(cells, pattern, plain)
        if self.decimal is None:
            self._find_mark(cells)
        mark, other = (",", ".") if self.decimal == "," else (".", ",")
        grouped = pc.match_substring_regex(
            cells, rf"^[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?$"
        )
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, f"[{other} ']", ""), cells)
        if mark == ",":
            cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
        unread = pc.fill_null(pc.invert(pc.match_substring_regex(cells, PLAIN_NUMBER)), False)
        return pc.cast(_blank_out(cells, unread), pa.float64()), np.flatnonzero(unread)

    def _find_mark(self, cells: pa.Array) -> None:
        votes = {}
        for mark, other in (".,", ",."):
            decimal = _ONLY_DECIMAL.replace("M", f"[{mark}]").replace("O", other)
            pattern = decimal + "|" + _ONLY_GROUPING.replace("M", f"[{other}]")
            votes[mark] = pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0
        if any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)
            return
        either = cells.filter(pc.match_substring_regex(cells, r"^[-+]?\d{1,3}[.,]\d{3}$"))
        if not len(either):
            return
        doubt = f"In {self.name}, {either[0].as_py()!r} could have a decimal mark or a thousands mark."
        if self.separator != "," and _any(either, ","):
            raise InputError(f"{doubt} Say which with 'decimal': ',' or '.'.")
        if self.separator == ";" or _any(either, ","):
            warn(f"{doubt} The point was taken as the decimal mark; otherwise give decimal=','.")
        self.decimal = "."


def label(cell: Any) -> str:
    """A name as written, but 12.0 is 12: spreadsheets and data frames add that point by themselves."""
    text = tidy("" if cell is None else str(cell))
    return text.partition(".")[0] if text.endswith(".0") and re.fullmatch(r"(0|[1-9]\d*)\.0", text) else text
