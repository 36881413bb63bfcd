"""Reading the YAML that people write, so that every error can name its line.

Catalogs and pipelines share these rules. `010`, `NO`, `12:30` and dates stay text, and `1e-3` is a number.
Anchors and `<<` work. Tags, unknown keys and repeated keys are errors that name their line. Put a value in
quotes if it starts with `{` or `*`.
"""

import difflib
import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import yaml

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.files import PathLike
from glarp_dask._core.limits import check_yaml, check_yaml_size
from glarp_dask._core.options import FILE, Options
from glarp_dask._core.text import text_blocks

FORMAT_VERSION = 1

Record = TypeVar("Record", bound=Options)

# YAML 1.1 would make 010 the number 8, NO false and 12:30 the number 750. Here those stay text.
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")
_DECIMAL = re.compile(r"[-+]?(((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?|\.inf)")
_HINTS = {
    "'\\t'": " Indent with spaces, not tabs.",
    "'`'": " Remove the lines of backticks.",
    "escape": " Put a Windows path in single quotes.",
    "alias": " Put a pattern that starts with * in quotes.",
    "mapping values": " Check the indentation, and put text with a colon in quotes.",
    "expected": " Check the indentation, and put text with braces in quotes.",
}


class LocatedError(InputError):
    """Its message already starts with the file and line."""


class Section(dict[str, Any]):
    """A mapping that knows where it and each of its keys stand."""

    def __init__(self, file: Path, line: int) -> None:
        self.file, self.line = file, line
        self.lines: dict[str, int] = {}

    @property
    def folder(self) -> Path:
        return self.file.absolute().parent

    def note_key(self, key: yaml.Node) -> str:
        """Keep the line of a key, which must be a name that is new here, and give that name."""
        where = f"{self.file}, line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise LocatedError(f"{where}: A key should be a name. Put text with braces in quotes.")
        if key.value in self.lines:
            raise LocatedError(f"{where}: {key.value!r} was given already, on line {self.lines[key.value]}.")
        self.lines[key.value] = key.start_mark.line + 1
        return key.value

    def error(self, key: str | None, message: str) -> InputError:
        return LocatedError(f"{self.file}, line {self.lines.get(key or '', self.line)}: {message}")

    @contextmanager
    def at(self, key: str | None = None) -> Iterator[None]:
        """Errors inside the block get the line of the option that they name, or else that of `key`."""
        try:
            yield
        except LocatedError:
            raise
        except InputError as error:
            option = getattr(error, "option", None)
            raise self.error(option if option in self else key, str(error)) from error

    def section(self, key: str) -> "Section":
        """The mapping under `key`; an empty one if there is none."""
        if self.get(key) is None:
            return Section(self.file, self.lines.get(key, self.line))
        if not isinstance(self[key], Section):
            raise self.error(key, f"{key!r} should hold 'name: value' lines, but it is {self[key]!r:.60}.")
        return self[key]

    def record(self, declared: type[Record]) -> Record:
        self.allow(declared.model_fields)
        with self.at():
            return declared(**{key: value for key, value in self.items() if value is not None})

    def allow(self, keys: Collection[str]) -> None:
        for key in self:
            if key not in keys:
                raise self.error(key, f"{key!r} is not known here. {choices(key, keys)}")


def choices(given: object, known: Collection[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    close = difflib.get_close_matches(str(given).lower(), list(known), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(known) or 'nothing'}."


def load_yaml(path: PathLike) -> Section:
    """The top mapping of a file, without its `format_version`, which is checked."""
    file = Path(path).expanduser()
    text = _text(path).replace("\xa0", " ")  # text pasted from a web page has no-break spaces
    with _parsing(text, file):
        node = yaml.compose(text, yaml.BaseLoader)
    top = node and _value(node, file)
    if not isinstance(top, Section):
        raise InputError(f"{file} should hold 'name: value' lines, starting with 'format_version: 1'.")
    version = top.pop("format_version", None)
    if str(version) not in (f"{FORMAT_VERSION}", f"{FORMAT_VERSION}.0"):
        newer = isinstance(version, int) and version > FORMAT_VERSION
        advice = "This file needs a newer glarp-dask" if newer else "Start the file with 'format_version: 1'"
        raise top.error("format_version", f"{advice}; this release reads format_version {FORMAT_VERSION}.")
    return top


def load_standard_yaml(path: Path, *, verbatim: bool = False) -> Section:
    """The top mapping of a file, with values as other programs read them, by the rules of YAML 1.1.

    With `verbatim`, single values at the top stay text, since those rules make the time 12:00:00 the number
    43200 and the account 0123 the number 83. Empty ones are then left out.
    """
    text = _text(path)
    with _parsing(text, path):
        node, values = yaml.compose(text, yaml.SafeLoader), yaml.safe_load(text)
    if not isinstance(node, yaml.MappingNode):
        raise InputError(f"{path} should hold lines of the form `name: value`.")
    top = Section(path, node.start_mark.line + 1)
    for key, item in node.value:
        name = top.note_key(key)
        if not (verbatim and isinstance(item, yaml.ScalarNode)):
            top[name] = values.get(name)
        elif not item.tag.endswith(":null"):
            top[name] = item.value
    return top


def _text(path: PathLike) -> str:
    file = Path(path).expanduser()
    if not os.path.isfile(file):  # noqa: PTH113 (this form takes any name without raising)
        raise InputError(f"There is no file {path}.")
    check_yaml_size(file.stat().st_size, file)
    text = ""
    try:
        with collect_warnings(quiet=True) as guessed:
            for block in text_blocks(str(file), None):
                text += block
                check_yaml_size(len(text), file)
    except InputError as error:
        raise InputError(re.sub(r"Give its 'encoding'.*", "Save it as UTF-8.", str(error))) from None
    if guessed:
        warn(f"{file} is not in UTF-8 and was read as Windows-1252. Save it as UTF-8.")
    return text


@contextmanager
def _parsing(text: str, file: Path) -> Iterator[None]:
    """Check the limits on `text`, and explain the parser's errors inside the block."""
    check_yaml(text, file)
    try:
        yield
    except yaml.MarkedYAMLError as error:
        mark, reason = error.problem_mark, ", ".join(filter(None, (error.context, error.problem)))
        hint = next((hint for sign, hint in _HINTS.items() if sign in reason), "")
        line = mark.line + 1 if mark else 1
        raise LocatedError(f"{file}, line {line}: This is not valid YAML ({reason}).{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{file} is not valid YAML: {str(error).splitlines()[0]}.") from None


def _value(node: yaml.Node, file: Path) -> Any:
    line = node.start_mark.line + 1
    if node.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map"):
        raise LocatedError(f"{file}, line {line}: Tags such as {node.tag!r} are not read. Remove it.")
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else _plain_scalar(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_value(item, file) for item in node.value]
    section = Section(file, line)
    for key, item in node.value:
        name = section.note_key(key)
        section[name] = _value(item, file)
    if getattr(node, "flow_style", False) and len(section) == 1 and item.value == "" and not item.style:
        return f"{{{key.value}}}"  # an unquoted {subject}
    merged = section.pop("<<", [])
    for other in merged if isinstance(merged, list) else [merged]:
        if not isinstance(other, Section):
            raise section.error("<<", "'<<' should be followed by the alias of a mapping.")
        for name in [name for name in other if name not in section]:
            section[name], section.lines[name] = other[name], other.lines[name]
    return section


def _plain_scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text.replace(".inf", "inf"))
    return _WORDS.get(text.lower(), text)


def file_options(declared: type[Options], options: Mapping[str, Any]) -> dict[str, list[str]]:
    """Those of the options that name files, each as a list."""
    marked = (name for name, field in declared.model_fields.items() if FILE in field.metadata)
    given = {name: options[name] for name in marked if options.get(name)}
    lists = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
    return {name: items for name, items in lists.items() if all(isinstance(item, str) for item in items)}
