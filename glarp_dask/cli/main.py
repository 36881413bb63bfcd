"""The `glarp` command: finds the sub-command, and turns errors into one message and an exit status."""

import gc
import importlib
import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import click

from glarp_dask._core.errors import DataWarning, InputError, RunError, log
from glarp_dask._version import __version__

# Each is the `command` of the module of its name.
COMMANDS = {
    "describe": "Look at a data set before fitting it.",
    "fit": "Fit a model and store the result.",
    "update": "Fit a longer record at the settings of a stored fit.",
    "edges": "List what drives what.",
    "forecast": "Say what comes next.",
    "alarms": "List the cells that are too high for their forecast.",
    "what-if": "Follow the effect of a change to the last step or to future inputs.",
    "backtest": "Score models on the same stretches of the future.",
    "report": "Write a web page on a fit, backtest, comparison or group test.",
    "export": "Write a result as tables, brain maps or grids.",
    "compare": "Measure distances between fits, and match them.",
    "transform": "Fit new subjects on the maps of a fit or a template.",
    "group-test": "Test edges across subjects: a mean, a contrast or a slope.",
    "halves": "Measure how well edges and maps repeat between halves of the data.",
    "features": "Measure how the features of a graph's nodes act on one another.",
    "plan": "Find how long to record, and whether a network is stable.",
    "simulate": "Make up data with a known truth.",
    "ingest": "Convert data once to a fast, checksummed zarr store.",
    "catalog": "List, show and check the named data sets.",
    "run": "Run a pipeline file, redoing only what changed.",
}


class LazyGroup(click.Group):
    """Lists its commands from their summaries, and builds only the one that is run."""

    def __init__(
        self, summaries: Mapping[str, str], build: Callable[[str], click.Command], **settings: Any
    ) -> None:
        super().__init__(**settings)
        self._summaries, self._build = summaries, build

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._summaries)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._summaries:
            ctx.fail(f"There is no {cmd_name!r}. Choose one of: {', '.join(self._summaries)}.")
        return self._build(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Choices"):
            formatter.write_dl(list(self._summaries.items()))


_glarp = click.version_option(__version__, prog_name="glarp")(
    LazyGroup(
        COMMANDS,
        lambda name: importlib.import_module(f"glarp_dask.cli.{name.replace('-', '_')}").command,
        help="What drives what, and what comes next, in many time series at once.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
)


def run(words: Sequence[str]) -> int:
    """Run a command line. The status is 0 for success, 2 for bad input or usage and 1 for a failed run."""
    try:
        with _logging_to_stderr():
            return _glarp.main(list(words), "glarp", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return 2
    except InputError as error:
        return _fail(str(error), 2)
    except MemoryError:
        return _fail("The memory ran out. Use fewer series or coarser bins, or a cluster.", 1)
    except (RunError, OSError) as error:
        return _fail(str(error), 1)
    except click.Abort:
        return _fail("Interrupted.", 130)


def main() -> None:
    # Imports and numba make millions of lasting objects, and collecting among them is a fifth of a small fit.
    gc.set_threshold(100_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def _fail(message: str, status: int) -> int:
    click.echo(f"Error: {message}", err=True)
    return status


class _Lines(logging.Handler):
    """Looks up standard error for each line, since a progress bar replaces it to keep lines above itself."""

    _last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if (line := self.format(record)) != self._last:  # every fold of a backtest makes the same remark
            with suppress(OSError):
                print(line, file=sys.stderr, flush=True)
        self._last = line


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    """Send remarks and warnings to standard error, without source lines."""
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = lambda message, *_, **__: log.warning("Warning: %s", message)
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
