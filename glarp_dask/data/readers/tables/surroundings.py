"""What publishers write around a table: notes above it, and totals and footers below."""

import re
from collections.abc import Sequence

from glarp_dask._core.errors import warn
from glarp_dask.data.readers.tables.cells import TOTAL, kind_of
from glarp_dask.data.readers.tables.layout import TableLayout, split_rows

_LONGEST_FOOTER = 200  # lines
_SPEAKS_OF_MISSING = re.compile(r"missing|no[ _]?data|fill[ _]?value|fehl(wert|end|kennung)|ontbre|manquant")
_SUMMARY = re.compile(r"(max|min|median|std|sd|count|source|note|year)", re.IGNORECASE)
_NINES = r"(?<![\w.-])(-9+(?:\.\d+)?|9{3,}(?:\.9+)?)(?![\w-]|\.\d)"


def declared_codes(above: Sequence[str], footer: Sequence[str]) -> list[float]:
    """The codes for missing that a note names, or that stand alone on the first line below the table."""
    notes = [line for line in (*above, *footer) if _SPEAKS_OF_MISSING.search(line.lower())]
    notes += [line for line in footer[:1] if re.fullmatch(rf"\s*{_NINES}[\s,;]*", line)]
    return list(dict.fromkeys(float(code) for line in notes for code in re.findall(_NINES, line)))


def split_footer(text: str, layout: TableLayout) -> tuple[str, list[str]]:
    """The rows of the last block of a table, and the lines with anything on them that follow its last row."""
    if layout.width == 1 or not {"number", "date"}.intersection(layout.kinds):
        return text, []
    stop = len(text)
    footer: list[str] = []
    while len(footer) < _LONGEST_FOOTER and stop > 0:
        line = text[text.rfind("\n", 0, stop) + 1 : stop]
        if _is_row(last := _cells(line, layout), layout):
            break
        footer.insert(0, line)
        stop -= len(line) + 1
    else:
        return text, []
    after = [cells for line in footer if "".join(cells := _cells(line, layout)).strip()]
    if not after or line.count('"') % 2:  # the second is a quoted cell that goes on in further lines
        return text, []
    follows_at_once = after[0] == _cells(footer[0], layout)
    if follows_at_once and not any(map(_is_prose, after)) and _is_like_rows(after[0], last, layout):
        return text, []
    return text[:stop], [line for line in footer if line.strip(layout.separator + ' "')]


def _cells(line: str, layout: TableLayout) -> list[str]:
    return next(split_rows([line], layout.separator), (0, []))[1]


def warn_of_footer(footer: Sequence[str], name: str) -> None:
    if footer and not footer[0].startswith("```"):
        more = f" and {len(footer) - 1:,} more" * (len(footer) > 1)
        warn(f"{name}: below the table, the line {footer[0].strip()[:40]!r}{more} was left out.")


def _is_row(cells: Sequence[str], layout: TableLayout) -> bool:
    if len(cells) < max(layout.width - 1, 2):
        return False
    first, kinds = cells[0].strip(), [kind_of(cell) for cell in cells[: len(layout.kinds)]]
    is_word = kinds[0] == "text" and (not first[:1].isdigit() or not "".join(cells[1:]).strip())
    if (is_word and layout.kinds[0] == "date") or (layout.kinds[0] == "number" and _SUMMARY.match(first)):
        return bool(TOTAL.fullmatch(first))
    if any(
        kind == usual for kind, usual in zip(kinds, layout.kinds, strict=False) if usual in ("number", "date")
    ):
        return True
    return len(cells) >= layout.width and not first.startswith("#") and bool("".join(cells[1:]).strip())


def _is_prose(cells: Sequence[str]) -> bool:
    return not cells[0][:1].isdigit() and (":" in cells[0] or len(cells[0].split()) > 4)


def _is_like_rows(cells: Sequence[str], last: Sequence[str], layout: TableLayout) -> bool:
    """Whether a line starts as the `last` row does. It is then a row that is cut short or empty."""
    if len(cells) == layout.width and layout.kinds[0] == "text":
        return True
    start, usual = _shape(cells[0]), _shape(last[0])
    if len(cells) == 1:
        return start[:1] == "9" and usual.startswith(start)
    return start == usual if layout.separator == " " else start[:1] == usual[:1]


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", cell.strip()))
