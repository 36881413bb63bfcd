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

Kind = Literal["missing", "number", "date", "text", "marked"]
"""A marked cell, such as <5 or 12.3*, is a number among numbers, and else text: <5 may be an age group."""

TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)

_MARKS = (
    "- -- --- ---- ----- – — . .. ... … : *** **** ***** ? #n/a #na #div/0! #value! #ref! #num! #name? #null!"
)
_WORDS = r"na n/a n.a. n.a nan -nan nat null none nil missing <na> \n nd n.d."
MISSING = frozenset(["", "no data", *_MARKS.split(), *_WORDS.split()])
_USUAL_MISSING = ["", "NA", "n/a", "N/A", "null", "NULL"]
_UNIT_MARKS = r"^[$€£¥] ?| ?[$€£¥%]$"
_ROUGH_NUMBER = re.compile(
    r"[$€£¥]? ?[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., '’]\d{3})+([.,]\d+)?)(e[-+]?\d+)? ?[$€£¥%]?"
    r"|[-+]?inf(inity)?|true|false",
    re.ASCII,
)
_BOUND = r"^(<=?|≤|>=?|≥) ?"
# Footnotes, and the letters with which Eurostat marks estimates, breaks and provisional values.
_FOOTNOTE = r"([\d:])(?: ?[*#†‡]{1,3}| [bcdefnprsuz]{1,3})$"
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
    bare = re.sub(_BOUND, "", re.sub(_FOOTNOTE, r"\1", text))
    if bare == ":" or _ROUGH_NUMBER.fullmatch(bare):
        return "marked"
    return "date" if looks_like_time(text) else "text"


def usual_kind(cells: Sequence[str]) -> Kind:
    """The commonest kind among the cells that are not missing."""
    kinds: list[Kind] = [kind for kind in map(kind_of, cells) if kind != "missing"]
    counts = Counter(kinds)
    counts["number" if counts["number"] > counts["text"] or len(set(cells)) > 20 else "text"] += counts[
        "marked"
    ]
    order: tuple[Kind, ...] = ("date", "number", "text")
    return max(order, key=counts.__getitem__) if kinds else "missing"


def is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type))


def _any(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _blank_out(cells: pa.Array, where: pa.Array) -> pa.Array:
    return pc.if_else(where, pa.scalar(None, cells.type), cells)


class Numbers:
    """Turns the cells of one table into numbers, keeping to one decimal mark throughout."""

    def __init__(
        self, name: str, options: TableOptions, separator: str = "", declared: Sequence[float] = ()
    ) -> None:
        """`declared` are the codes for missing that the file names itself."""
        self.name, self.separator, self.declared = name, separator, declared
        self.decimal: str | None = options.decimal
        self.missing = {str(word).strip().lower() for word in listed(options.missing)}
        self.codes = [*missing_codes(options), *declared]
        self._told: set[str] = set()

    def remarks(self) -> list[str]:
        """What was understood, for the line that sums up a reading."""
        codes = [f"{code:g} is missing, as the file says" for code in self.declared]
        return codes + ["decimal commas"] * (self.decimal == ",")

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
        missing = pa.array(sorted(MISSING | self.missing))
        cells, factors = self._without_marks(_blank_out(cells, pc.is_in(cells, missing)))
        cells = _blank_out(cells, pc.is_in(cells, missing))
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
        numbers = pc.cast(_blank_out(cells, unread), pa.float64())
        return pc.if_else(pc.greater(numbers, 0), pc.multiply(numbers, factors), numbers), np.flatnonzero(
            unread
        )

    def _without_marks(self, cells: pa.Array) -> tuple[pa.Array, pa.Array | float]:
        """The cells without footnotes and signs of a bound, and the factor that each number then needs."""
        factors = 1.0
        if self._tell(cells, r"^[-+\d.,:]*" + _FOOTNOTE, "were read without their marks"):
            cells = pc.replace_substring_regex(cells, _FOOTNOTE, r"\1")
        how = "were read as bounds: <x as half of x, and >x as x. To leave them out, list them in 'missing'"
        if self._tell(cells, _BOUND + r"[-+]?[.,]?\d[\d.,]*%?$", how):
            factors = pc.if_else(pc.match_substring_regex(cells, "^[<≤]"), 0.5, 1.0)
            cells = pc.replace_substring_regex(cells, _BOUND, "")
        return cells, factors

    def _tell(self, cells: pa.Array, pattern: str, how: str) -> bool:
        """Whether any cell matches. The first that does gets a warning."""
        found = cells.filter(pc.match_substring_regex(cells, pattern))
        if len(found) and how not in self._told:
            self._told.add(how)
            warn(f"{self.name}: values such as {found[0].as_py()!r} {how}.")
        return bool(len(found))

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
