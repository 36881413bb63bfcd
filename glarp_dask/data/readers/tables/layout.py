"""The layout of a delimited table, from its first lines: separator, titles, header and first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from glarp_dask._core.errors import InputError, name_some, warn
from glarp_dask._core.limits import MAX_COLUMNS, check_columns
from glarp_dask.data.names import tidy
from glarp_dask.data.readers.options import TableOptions
from glarp_dask.data.readers.tables.aligned import parted
from glarp_dask.data.readers.tables.cells import Kind, kind_of, usual_kind

ONE_COLUMN = "\x1f"
_SEPARATORS = "\t;|, "
_INSIDE = {" ": r"\d\s+[-\d]"}
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _SAMPLE_COLUMNS, _LINE_START = 300, 300_000, 60, 20_000
_SHORT_PROSE = 3  # lines
_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|%|°?[cfk]|[kmcµ]?[gmsl](/[a-z0-9²³]+)?|h?pa|k?wh?|count|[ymd/.-]{6,}|utc"
    r"|deg ?[cft]|days|hours|\d+[sdn]"  # the last are formats, such as 14n for a number of 14 characters
)

Row = list[str]


@dataclass(frozen=True)
class TableLayout:
    separator: str
    width: int
    names: list[str] | None
    lines_above: int
    kinds: list[Kind]
    """Of the first columns."""


class KeyedOptions(TableOptions):
    """For a table whose header is the first row with the name `key`, and all of whose later rows are data."""

    key: str


def split_rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Each row's cells, after the number of the line on which it starts, counting from 0."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    start = 0
    try:
        for row in reader:
            yield start, row
            start = reader.line_num
    except csv.Error:  # a cell past the module's limit: give the caller a row that it will refuse
        yield start, ['"']


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _usual_width(rows: list[Row]) -> int:
    """The width that accounts for the most cells."""
    widths = Counter(len(row) for row in rows)
    return max(widths, key=lambda width: (widths[width] * min(width, 4) * (width > 1 or 0.9), width))


def _table_lines(lines: list[str]) -> range:
    """The lines that are left without long runs of prose above and below, which have few digits."""
    shares = [
        0.0 if line.startswith(("#", "%")) else len(re.findall(r"\d", line[:200])) / max(len(line[:200]), 1)
        for line in lines
    ]
    usual = sorted(shares)[-max(len(shares) // 10, min(len(shares), 3))]
    full = [number for number, share in enumerate(shares) if share >= 0.6 * usual]
    start, stop = full[0], full[-1] + 1
    return range(
        start if start > _SHORT_PROSE else 0, stop if len(lines) - stop > _SHORT_PROSE else len(lines)
    )


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The separator that gives rows of one width, with the most cells that are numbers or dates."""
    body = [line for line in lines if line.strip() and not line.startswith(("# ", "```"))] or lines
    body = [parted(line[:_LINE_START]) for line in body[len(body) // 3 :][-20:]]
    is_parted = re.compile(r"[;|\t]|^[^a-z:]*\S +\S[^a-z:]*$" + "|," * (decimal != ","), re.IGNORECASE)
    alone = [line for line in body if not is_parted.search(line.strip())]
    if sum(kind_of(line) != "text" for line in alone) > 0.6 * len(body):
        return ONE_COLUMN
    splits = {mark: [row for _, row in split_rows(body, mark) if row] for mark in _SEPARATORS}
    is_cut = len(body[0]) == _LINE_START
    evenness = {
        mark: sum(is_cut or len(row) == width for row in rows) / len(rows)
        for mark, rows in splits.items()
        if rows and (width := _usual_width(rows)) > 1
    }
    scores = {ONE_COLUMN: 0.45}
    for rank, (mark, even) in enumerate(evenness.items()):
        rows = [[cell for cell in row[:_SAMPLE_COLUMNS] if kind_of(cell) == "text"] for row in splits[mark]]
        text = sum(map(len, rows)) / sum(len(row[:_SAMPLE_COLUMNS]) for row in splits[mark])
        # A wrong separator leaves the right one inside its cells.
        rivals = [
            _INSIDE.get(other, f"[{other}]") for other in evenness if other != mark and evenness[other] > 0.7
        ]
        leaks = sum(any(re.search(rival, cell) for cell in row for rival in rivals) for row in rows) / len(
            rows
        )
        scores[mark] = even + 0.2 * (1 - text) - 0.35 * leaks - 0.02 * rank - 0.08 * (mark == " ")
    return max(scores, key=scores.__getitem__)


def _first_lines(block: str, skip: int) -> list[str]:
    lines: list[str] = []
    size = 0
    for found in islice(re.finditer(r"[^\n]*\n|[^\n]+", block), skip, skip + _SAMPLE_LINES):
        lines.append(found[0].rstrip("\n"))
        size += len(found[0])
        if size > _SAMPLE_CHARACTERS and len(lines) > 20:
            break
    return lines


def find_layout(block: str, name: str, options: TableOptions, separator: str | None = None) -> TableLayout:
    """Work out the layout from the first block of text. Options that were given are obeyed."""
    lines = _first_lines(block, options.skip_rows)
    if lines and (declared := re.fullmatch(r'"?sep=([\t -!#-~])"?[,;\s]*', lines[0])):
        separator, lines[0] = declared[1], ""
    lines = ["" if line.startswith("```") else line for line in lines]
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty: it holds no table.")
    within = _table_lines(lines)
    separator = (
        options.separator or separator or _find_separator(lines[within.start : within.stop], options.decimal)
    )
    if (n_marks := max(lines, key=len).count(separator)) >= MAX_COLUMNS:
        check_columns(n_marks + 1 if separator != " " else max(len(line.split()) for line in lines), name)
    rows = {number: row for number, row in split_rows(lines, separator) if row and "".join(row).strip()}
    if not rows:
        raise InputError(f"{name} is empty: it holds only separators.")
    inner = [row for number, row in rows.items() if number in within] or list(rows.values())
    sample = _Sample(name, lines, rows, separator, inner)
    keyed = sample.header_with(options.key) if isinstance(options, KeyedOptions) else None
    header, start = keyed or sample.header_and_start(options.header)
    if header is None:
        _refuse_decimal_commas(sample, start, options)
        return TableLayout(separator, sample.width, None, options.skip_rows + start, sample.kinds)
    names = [tidy(cell) for cell in sample.names(header)]
    return TableLayout(separator, len(names), names, options.skip_rows + start, sample.kinds)


def _refuse_decimal_commas(sample: "_Sample", start: int, options: TableOptions) -> None:
    """`level / 1,5 / 2,25` is one named column, or a title over two."""
    above = sample.rows.get(start - 1)
    is_pairs = all(re.fullmatch(r"\s*(-?\d+(,\d+)?)?\s*", line) for line in sample.lines[start:])
    if above and sample.separator == "," and is_pairs and not (options.decimal or options.separator):
        raise InputError(
            f"{sample.name} has one name, {above[0]!r}, over lines like {sample.lines[start]!r}. Give "
            "decimal=',' if that is one number, or decimal='.' if it is two."
        )


class _Sample:
    """The first rows that are not blank, by line number, and the kind of cell that each column holds."""

    def __init__(
        self, name: str, lines: list[str], rows: dict[int, Row], separator: str, inner: list[Row]
    ) -> None:
        """`inner` are those of the `rows` that are not clearly prose."""
        self.name, self.lines, self.rows, self.separator = name, lines, rows, separator
        self.width = _usual_width(inner[len(inner) // 3 :])
        full = [row for row in inner if len(row) == self.width]
        self.body = full[len(full) // 2 :]
        columns = list(islice(zip(*self.body, strict=True), _SAMPLE_COLUMNS))
        self.kinds: list[Kind] = [usual_kind(column) for column in columns]

    def names(self, line: int) -> Row:
        row = list(self.rows[line])
        if row[0].strip() in ("#", "%") and len(row) > self.width:
            del row[0]
        row[0] = re.sub(r"^(#|%)\s+", "", row[0])
        if len(row) == self.width - 1 and any(each[-1].strip() for each in self.body):
            return ["", *row]  # R leaves its column of row names without a name
        while len(row) > self.width and not row[-1].strip():
            row.pop()
        return row + [""] * (self.width - len(row))

    def _agreement(self, row: Row) -> tuple[int, int]:
        """How many cells are of their column's kind, number or date, and how many are of another."""
        pairs = zip(map(kind_of, row), self.kinds, strict=False)
        same = [
            cell == column
            for cell, column in pairs
            if column in ("number", "date") and cell not in ("missing", "marked")
        ]
        return sum(same), len(same) - sum(same)

    def _is_data(self, row: Row) -> bool:
        same, other = self._agreement(row)
        spans = len(row) >= self.width - (not self.body[0][-1].strip())
        return (
            spans and not other and (same > 0 or all(kind_of(cell) in ("missing", "marked") for cell in row))
        )

    def header_with(self, key: str) -> tuple[int, int] | None:
        """As `header_and_start`, if a row has the name `key`."""
        line = next((line for line, row in self.rows.items() if key in map(tidy, row)), None)
        return None if line is None else (line, self._after(line))

    def header_and_start(self, has_header: bool | None) -> tuple[int | None, int]:
        """The line of the header, if there is one, and the first line of data."""
        lines = list(self.rows)
        wide = [line for line in lines if len(self.rows[line]) >= max(self.width - 1, min(self.width, 2))]
        if has_header is False:
            return None, wide[0]
        first = next((line for line in wide if self._is_data(self.rows[line])), None)
        if first is None:  # nothing but text: a name that comes again further down is no column name
            later = {cell for line in wide[1:] for cell in self.rows[line]}
            if not has_header and later.intersection(filter(None, self.rows[wide[0]])):
                return None, wide[0]
            return wide[0], self._after(wide[0])
        above = [line for line in lines if line < first and self._could_name(line)]
        if not above:
            if has_header or self._numbers_are_names(first):
                return first, self._after(first)
            return None, first
        header = max(above, key=self._header_score)
        below = [line for line in lines if header < line < first and not self._agreement(self.rows[line])[0]]
        if below and below[0] == self._after(header):
            warn(f"{self.name}: the row below the header was left out ({name_some(self.rows[below[0]], 4)}).")
            return header, self._after(below[0])
        return header, self._after(header)

    def _after(self, line: int) -> int:
        return line + 1 + sum(cell.count("\n") for cell in self.rows[line])

    def _could_name(self, line: int) -> bool:
        row = self.rows[line]
        if row[0].startswith("#") and len(self.names(line)) != self.width:
            return False
        if self.separator == " " and len(self.names(line)) != self.width:
            return False
        named = sum(any(each[place].strip() for each in self.body) for place in range(self.width))
        has_index = len(row) == 1 and named == 2 and self.lines[line].startswith('"')
        return has_index or 2 * _filled(row) > named or (_filled(row) == named - 1 and not row[0].strip())

    def _header_score(self, line: int) -> tuple[bool, bool, bool, int, int]:
        row = self.names(line)
        units = sum(bool(_UNIT.fullmatch(cell.strip().lower())) for cell in row if len(cell.strip()) > 1)
        is_name_row = 2 * units < _filled(row)
        distinct = len({cell.strip() for cell in row} - {""})
        is_all_names = not self._agreement(row)[0] and distinct >= self.width - 2
        # Between spaces every title has cells, and only the true header has exactly one for each column.
        n_cells = (
            len([cell for cell in self.rows[line] if cell != "#"]) if self.separator == " " else len(row)
        )
        return n_cells == self.width, is_name_row, is_all_names, distinct, line

    def _numbers_are_names(self, line: int) -> bool:
        """Whether a first row of numbers is a header: station codes, years, or a data frame's 0, 1, 2."""
        row = [cell.strip() for cell in self.rows[line]]
        rest = [other for number, other in self.rows.items() if number > line and len(other) == self.width]
        if not rest:
            return False
        if not row[0] and all(other[0].strip() for other in rest) and len(set(row)) == len(row):
            first_column = [other[0].strip() for other in rest]
            if self.kinds[0] != "number" or first_column[:2] in (["0", "1"], ["1", "2"]):
                return True
        ending = '"' + self.separator * (not row[-1])
        quoted = [text.rstrip().endswith(ending) for text in self.lines[line:]]
        if quoted[0] and not any(quoted[1:]) and self.kinds[-1] == "number":
            return True
        places = [place for place, kind in enumerate(self.kinds) if kind == "number"]
        if (
            len(places) < 2
            or "date" in self.kinds
            or not all(re.fullmatch("[0-9]{1,18}", row[p]) for p in places)
        ):
            return False
        numbers = [int(row[place]) for place in places]
        cells = [other[place].strip() for other in rest for place in places]
        fractions = sum(not cell.lstrip("-").isdigit() for cell in cells if kind_of(cell) == "number") / len(
            cells
        )
        steps = {after - before for before, after in pairwise(numbers)}
        longest = max(map(len, cells))
        counts_up = numbers == list(range(self.width)) and self.separator != " " and len(rest) > 9
        if counts_up and self.width == 2 and fractions <= 0.7:
            warn(f"{self.name}: the first row, 0 and 1, was taken as data. If it is names, give header=True.")
        is_names = len(set(numbers)) == len(numbers) and (
            (fractions > 0.7 and len(rest) > 2 and (len(numbers) > 3 or numbers == [0, 1, 2][: len(numbers)]))
            or (counts_up and self.width > 2 and rest[0][0] != str(self.width))
            or (steps == {1} and numbers[0] <= 1 and len(numbers) > 5 and len(rest) > 5)
            or (steps in ({1}, {5}, {10}) and 1700 <= numbers[0] <= 2100 and len(numbers) > 2)
            or (len(rest) > 10 and all(len(row[place]) > longest + 1 for place in places))
        )
        if is_names:
            warn(
                f"{self.name}: the first row, {name_some(row, 3)}, was taken as names. If not, give "
                "header=False."
            )
        return is_names
