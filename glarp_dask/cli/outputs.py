"""The options that name something to write. `Command` hands them to the guard before any work starts."""

from collections.abc import Callable, Iterable, Mapping
from itertools import permutations
from typing import Any

import click

from glarp_dask._core.errors import InputError
from glarp_dask.data.outputs import Writes, check_output, location

__all__ = ["Output", "Writes", "check_outputs", "output_option"]


class Output(click.Option):
    """`replaces` names the argument whose store may be written over, and is if no output is given."""

    def __init__(self, *names: Any, writes: Writes, replaces: str = "", **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.writes, self.replaces = writes, replaces


def output_option(writes: Writes, *names: str, **settings: Any) -> Callable[[Any], Any]:
    """An option that names something to write, by default `-o`. `Command` checks it."""
    return click.option(
        *names or ("-o", "--output"), cls=Output, writes=writes, **{"metavar": "FILE"} | settings
    )


def check_outputs(parameters: Iterable[click.Parameter], given: Mapping[str, Any]) -> None:
    """Check each output of a command against all its other arguments."""
    outputs = {str(each.name): each for each in parameters if isinstance(each, Output)}
    others = {name: value for name, value in given.items() if name not in outputs}
    paths: dict[str, str] = {}
    for name, option in outputs.items():
        replaced = given.get(option.replaces)
        if path := given.get(name) or replaced:
            replacing = replaced is not None and location(path) == location(replaced)
            check_output(path, option.writes, others, replacing=replacing)
            paths[option.opts[-1]] = path
    for (flag, path), (other_flag, other) in permutations(paths.items(), 2):
        if location(other).is_relative_to(location(path)):
            raise InputError(f"{flag} and {other_flag} both name {path}. Give each its own place.")
