"""What goes into one piece of work, and what comes back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Job:
    """All that one piece of work needs. It is plain, so that it can travel to a worker."""

    kind: str
    options: dict[str, Any]
    model: str | None = None
    models: dict[str, tuple[str, dict[str, Any]]] = field(default_factory=dict)
    files: dict[str, list[str]] = field(default_factory=dict)
    """By role: the `data` that are read, a true `graph`, `maps`, a `table`, and those of options."""
    inputs: dict[str, str] = field(default_factory=dict)
    """The addresses of earlier results, by the names of their tasks."""
    pairs: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The tasks of each subject's test and retest."""
    start: str | None = None
    update: bool = False
    """Whether a fit goes on from `start` at its settings, if there is a `start`."""
    retune_every: int | None = None
    history: bool = False
    """Whether the data beside a fit were named by the step, and are not just its training data."""
    labels: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Those that reach the result, by file or input. The task's own have the empty name."""
    data_name: str = ""
    """The catalog's name for the data that are read, which reports show."""

    @property
    def input(self) -> str:
        return next(iter(self.inputs.values()))

    @property
    def data(self) -> str | None:
        """The second input of a step that takes a fit and data."""
        return [*self.inputs.values(), None][1]


class Outcome(NamedTuple):
    """What a piece of work says of its result."""

    summary: str
    measures: dict[str, Any] | None = None
    """What its checks are applied to."""
