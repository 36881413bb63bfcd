"""Command-line flags made from the declarations of options."""

import csv
import os
import types
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from glarp_dask._core.options import FILE, Options
from glarp_dask.cli.outputs import check_outputs
from glarp_dask.data.readers.options import listed
from glarp_dask.data.stamps import warning_of_changes


class Flag(click.Option):
    """One option of a record. Its text is only split here; the record converts and checks it."""

    def __init__(self, group: str, title: str, option: str, declared: FieldInfo) -> None:
        self.group, self.title, self.option = group, title, option
        self._kinds = _alternatives(declared.annotation)
        self._names_files = FILE in declared.metadata
        flag = "--" + option.replace("_", "-")
        switch = set(self._kinds) <= {bool, type(None)}
        super().__init__(
            [f"{flag}/--no-{flag[2:]}" if switch else flag, f"{group}__{option}"],
            default=None,
            multiple=any(get_origin(kind) is list for kind in self._kinds),
            metavar=None if switch else value_hint(declared),
            help=f"{declared.description or ''} {_default_hint(declared)}".strip(),
        )

    def parse(self, text: Any) -> Any:
        if isinstance(text, tuple):  # a list may also be given by repeating its flag
            each = [self.parse(item) for item in text]
            return each[0] if len(each) == 1 else [item for part in each for item in listed(part)]
        if not isinstance(text, str):
            return text
        if text == "none" and type(None) in self._kinds and "none" not in self._kinds:
            return None
        lists = [kind for kind in self._kinds if get_origin(kind) in (tuple, list)]
        only_lists = all(kind in lists or kind is type(None) for kind in self._kinds)
        if lists and (only_lists or "," in text):
            return [item.strip() for item in next(csv.reader([text]), [])]
        return text

    def files(self, value: Any) -> list[Any]:
        """The inputs in a parsed value. Options such as `groups` take words or a file."""
        return [item for item in listed(value) if self._names_files or os.path.isfile(str(item))]  # noqa: PTH113


class Command(click.Command):
    """Passes the flags given for each record as one dictionary, under the name of their group."""

    def invoke(self, ctx: click.Context) -> Any:
        named = dict(ctx.params)
        for flag in self.params:
            if isinstance(flag, Flag):
                given = ctx.params.setdefault(flag.group, {})
                if (text := ctx.params.pop(str(flag.name))) not in (None, ()):
                    given[flag.option] = flag.parse(text)
                named[str(flag.name)] = flag.files(given.get(flag.option))
        check_outputs(self.params, named)
        with warning_of_changes():
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "title", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def flags(
    record: type[Options], group: str, title: str = "Options", *, without: Iterable[str] = ()
) -> Callable[[Command], Command]:
    """Give a `Command` a flag for each option of `record`. Put it above `click.command(cls=Command)`."""

    def add(command: Command) -> Command:
        options = {name: declared for name, declared in record.model_fields.items() if name not in without}
        command.params += [Flag(group, title, name, declared) for name, declared in options.items()]
        return command

    return add


def value_hint(declared: FieldInfo) -> str:
    """What may be given for an option, such as `cv|ebic|NUMBER`."""
    if FILE in declared.metadata:
        return "FILE"
    words = {int: "INTEGER", float: "NUMBER", bool: "true|false", type(None): ""}
    hints = (
        kind
        if isinstance(kind, str)
        else "LIST"
        if get_origin(kind) in (tuple, list)
        else words.get(kind, "TEXT")
        for kind in _alternatives(declared.annotation)
    )
    return "|".join(dict.fromkeys(filter(None, hints)))


def _default_hint(declared: FieldInfo) -> str:
    if declared.is_required():
        return "[required]"
    default = declared.get_default(call_default_factory=True)
    if default is None or default is False or default == ():
        return ""
    return f"[default: {','.join(map(str, default)) if isinstance(default, tuple) else default}]"


def _alternatives(annotation: Any) -> list[Any]:
    """The types and literal words that an annotation allows."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _alternatives(arguments[0])
    if origin is Literal:
        return [str(word) for word in arguments]
    if origin in (Union, types.UnionType):
        return [kind for argument in arguments for kind in _alternatives(argument)]
    return [annotation]
