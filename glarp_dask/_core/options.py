"""Options are declared once; arguments, flags, YAML keys and the reference page all come from that."""

import csv
import difflib
import inspect
import io
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from glarp_dask._core.errors import InputError

FILE = "file"
"""In an option's annotation: text given for it is a path."""

Seed = Annotated[int, Field(ge=0, description="Seed of the random numbers.")]


class Options(BaseModel):
    """A frozen, keyword-only record whose fields carry a type, a default, limits and help."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True, protected_namespaces=()
    )

    def __init__(self, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise OptionError(type(self), error) from None

    def _replace(self, **changes: Any) -> Self:
        """A checked copy with some options changed."""
        return type(self)(**{name: getattr(self, name) for name in self.model_fields_set} | changes)


def purpose(record: type[Options]) -> str:
    """The first paragraph of a record's docstring, on one line."""
    return " ".join((inspect.getdoc(record) or "").split("\n\n")[0].split())


def as_flag(name: str, value: Any) -> list[str]:
    """The words that give the flag `name` this value, with a list as one line of CSV."""
    if isinstance(value, bool):
        return [f"--{name}" if value else f"--no-{name}"]
    if isinstance(value, list | tuple):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value)
        return [f"--{name}", line.getvalue()] if value else []
    return [f"--{name}", "none" if value is None else str(value)]


class OptionError(InputError):
    """The first thing wrong with a set of options. `option` names it, if it is a single one."""

    def __init__(self, owner: type[Options], error: ValidationError) -> None:
        problems = error.errors()
        first = problems[0]
        self.option = str(first["loc"][0]) if first["loc"] else None
        # A union reports one problem for each of its alternatives.
        alike = (problem["msg"] for problem in problems if problem["loc"][:1] == first["loc"][:1])
        wanted = dict.fromkeys(text.removeprefix("Value error, ").removeprefix("Input ") for text in alike)
        if self.option is None or isinstance(first.get("ctx", {}).get("error"), InputError):
            message = next(iter(wanted))
        elif first["type"] == "extra_forbidden":
            close = difflib.get_close_matches(self.option, owner.model_fields, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It has: {', '.join(owner.model_fields)}."
            message = f"{owner.__name__} has no option {self.option!r}. {hint}"
        elif first["type"] == "missing" and len(first["loc"]) == 1:
            message = f"Give the option {self.option!r}. {owner.model_fields[self.option].description}"
        else:
            given = repr(first["input"])[:80]
            message = f"The option {self.option!r} is {given}, but it {', or '.join(wanted).rstrip('.')}."
        super().__init__(message)

    def __reduce__(self) -> tuple[type[InputError], tuple[Any, ...]]:
        return InputError, self.args
