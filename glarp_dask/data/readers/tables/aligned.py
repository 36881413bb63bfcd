"""Tables of fixed widths, in which only a cell's position says to which column it belongs.

Where spaces alone would mislead, because cells are blank or names hold spaces, tabs are put between columns.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glarp_dask.data.readers.tables.cells import kind_of

_MOST_LINES, _LONGEST_LINE = 3000, 3000
_WORD, _PHRASE = re.compile(r"\S+"), re.compile(r"\S+( \S+)*")
_TOUCHING = re.compile(r"((?<![\w.:/])(?:\d*\.\d+|\d{4}))(?=-\d*\.\d+(?:[-\s]|$))")
Span = tuple[int, int]


def parted(text: str) -> str:
    """A space between numbers that touch, as a minus that fills its field makes them: 23.4-0.4."""
    return _TOUCHING.sub(r"\1 ", text) if re.search(r"\d-\d*\.\d", text) else text


@dataclass(frozen=True)
class Alignment:
    spans: list[Span]
    n_above: int
    """The lines before the first row."""
    header: dict[int, str]
    """What replaces lines of names, by their numbers."""

    def tabbed(self, block: str, is_first: bool) -> str:
        lines = block.split("\n")
        start = self.n_above * is_first
        above = [self.header.get(number, line) for number, line in enumerate(lines[:start])]
        # Without its line end the last row may be cut short, and must not be filled up with blanks.
        last = "\t".join(self._row(lines[-1]).rstrip("\t").split("\t"))
        return "\n".join([*above, *map(self._row, lines[start:-1]), last])

    def _row(self, line: str) -> str:
        cells = _placed(line, self.spans, _WORD)
        return (
            line if cells is None or not _is_numeric(line) or sum(map(bool, cells)) < 2 else "\t".join(cells)
        )


def find_alignment(block: str) -> Alignment | None:
    """The columns of the first block of a table, if they are aligned and their positions are needed."""
    if "\t" in block or "  " not in block or '"' in block:
        return None
    lines = block.split("\n")
    n_words = [len(line.split()) for line in lines]
    numbered = [number for number in range(min(len(lines), _MOST_LINES)) if _is_numeric(lines[number])]
    if len(numbered) < 3:
        return None
    usual = Counter(n_words[number] for number in numbered).most_common(1)[0][0]
    full = [number for number in numbered if n_words[number] == usual]
    odd = [n for n in range(full[0], len(lines) - 1) if n_words[n] != usual and _is_numeric(lines[n])]
    inner = [number for number in odd if number < full[-1] or len(lines) > _MOST_LINES][:_MOST_LINES]
    spans = _spans([lines[number] for number in full + inner])
    if len(spans) < 2:
        return None
    edges = {
        edge for number in full + inner for word in _WORD.finditer(lines[number]) for edge in word.span()
    }

    def keeps_to_edges(number: int) -> bool:
        words = list(_WORD.finditer(lines[number]))
        on_edges = all(word.end() in edges or word.start() in edges for word in words if word[0][0].isdigit())
        return len(words) > 1 and words[0].start() < spans[0][1] and on_edges and _is_numeric(lines[number])

    first = full[0]
    while first and keeps_to_edges(first - 1) and _placed(lines[first - 1], spans, _WORD):
        first -= 1
    outer = [number for number in (*range(first, full[0]), *odd) if keeps_to_edges(number)]
    spans = _spans([lines[number] for number in full + inner + outer[:_MOST_LINES]])
    most = max(n_words[number] for number in full + inner + outer)
    if not 2 <= len(spans) <= most + bool(inner) or not all(
        _is_one_cell_each(lines[number], spans) for number in full[:50]
    ):
        return None
    header = _header(lines[:first], spans)
    is_ragged = bool(inner or outer) or len(spans) != usual
    # Where the rows split well at spaces, positions serve only for names that do not.
    helps = [
        text.split("\t") != lines[number].lstrip("#% ").split()
        and (lines[number].startswith(("#", "%")) or all(text.split("\t")))
        for number, text in header.items()
    ]
    if not is_ragged and not any(helps):
        return None
    return Alignment(spans, first, header)


def _is_numeric(line: str) -> bool:
    words = line.split()
    n_numeric = sum(word[0].isdigit() or kind_of(word) != "text" for word in words[:40])
    return 3 * n_numeric >= len(words[:40]) > 0 and not line.startswith(("#", "%"))


def _spans(lines: Sequence[str]) -> list[Span]:
    """The stretches in which any of the lines has a character."""
    if max(map(len, lines)) > _LONGEST_LINE:
        return []
    characters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    edges = np.flatnonzero(np.diff(np.r_[0, (characters > 32).any(axis=0), 0]))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]


def _is_one_cell_each(line: str, spans: Sequence[Span]) -> bool:
    """Two numbers in one stretch show that the table is not aligned after all."""
    cells = _placed(line, spans, _WORD) or ["0 0"]
    return all(sum(kind_of(word) == "number" for word in cell.split()) < 2 for cell in cells)


def _placed(line: str, spans: Sequence[Span], piece: re.Pattern[str]) -> list[str] | None:
    """Each piece of a line in the column that it overlaps or lies nearest to. None if one bridges two."""
    starts, stops = np.array(spans).T
    cells = [""] * len(spans)
    for found in piece.finditer(line):
        overlap = np.minimum(stops, found.end()) - np.maximum(starts, found.start())
        if np.count_nonzero(overlap >= np.minimum(stops - starts, 3)) > 1:
            return None
        cells[overlap.argmax()] = f"{cells[overlap.argmax()]} {found[0]}".strip()
    return cells


def _header(above: Sequence[str], spans: Sequence[Span]) -> dict[int, str]:
    """The lines of names just above the rows, with tabs. Comments that share the names become one line."""
    found: dict[int, list[str]] = {}
    for number in reversed(range(max(len(above) - 4, 0), len(above))):
        line = re.sub(r"^[#%]", " ", above[number])
        if not re.search(r"[^\W_]", line) and (line.strip() or not found):  # a rule, or space above the rows
            continue
        cells = _placed(line, spans, _PHRASE) if "  " in line.strip() else None
        if len(line.split()) == len(spans):
            cells = line.split()
        elif cells is None and len(line.split("  ")) > 2:
            cells = _placed(line, spans, _WORD)
        if cells is None or sum(map(bool, cells)) < (2 if re.search("[A-Za-z]", line) else len(spans) - 1):
            break
        found[number] = cells
    if found and all(above[n].startswith(("#", "%")) and not all(cells) for n, cells in found.items()):
        merged = (" ".join(filter(None, parts)) for parts in zip(*reversed(found.values()), strict=True))
        return dict.fromkeys(found, "") | {max(found): "\t".join(merged)}
    return {number: "\t".join(cells) for number, cells in found.items()}
