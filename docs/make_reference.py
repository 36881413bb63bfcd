"""Writes reference.md from the options and the packages' docstrings: `python -m docs.make_reference`."""

import inspect
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from pydantic.fields import FieldInfo

from glarp_dask._core import limits
from glarp_dask._core.options import Options, purpose
from glarp_dask.cli.flags import value_hint
from glarp_dask.engine.clusters import specs
from glarp_dask.models.core.model import Model, model_class
from glarp_dask.models.core.registry import MODELS
from glarp_dask.models.core.simulation import Simulator, simulator_class
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.workflow import steps
from glarp_dask.workflow.pipeline import MAX_TASKS

INTRODUCTION = """# Reference

This page has every option, and the exact rules of [reading](#rules-of-reading),
[catalogs](#catalog-files), [pipelines](#pipeline-files) and [clusters](#cluster-files). Functions and the
members of results are in the [Python API](api.md). `make docs` writes both pages from the code.

Each option is a keyword in Python, a key in a pipeline file and, with hyphens, a flag: `n_states` is
`--n-states`. On the command line a list is separated by commas. `glarp COMMAND --help` gives all the flags
of a command.
"""
# The title of each table of options, what takes them, and where they are declared.
COMMANDS = (
    ("Reading", "`gd.read` and of every command that takes data", "data.readers.options:ReadOptions"),
    ("Where it runs", "the commands that fit", "engine.clusters.placement:Placement"),
    ("Descriptions", "`gd.describe` and `glarp describe`", "evaluate.describe:DescribeOptions"),
    ("Edges", "`edges` and `glarp edges`", "models.core.network.discovery:EdgeOptions"),
    ("Forecasts", "`forecast` and `glarp forecast`", "models.core.forecasts:ForecastOptions"),
    ("Forecast tables", "`gd.forecast_table` and `glarp forecast`", "report.layouts:LayoutOptions"),
    ("Alarms", "`alarms` and `glarp alarms`", "models.core.alarms.search:AlarmOptions"),
    ("What if", "`what_if` and `glarp what-if`", "models.core.what_if:WhatIfOptions"),
    ("Backtests", "`gd.backtest` and `glarp backtest`", "evaluate.folds:BacktestOptions"),
    ("Comparisons", "`gd.compare` and `glarp compare`", "evaluate.compare:CompareOptions"),
    ("Group tests", "`gd.group_test` and `glarp group-test`", "evaluate.group.options:GroupTestOptions"),
    ("Plans", "`gd.plan` and `glarp plan`", "evaluate.plan:PlanOptions"),
    ("Feature influence", "`gd.feature_influence`", "evaluate.features:InfluenceOptions"),
    ("Graph features", "`gd.graph_features`", "evaluate.graph_features:GraphOptions"),
    ("Exports", "`gd.export` and `glarp export`", "report.export:ExportOptions"),
)
# The packages whose docstrings state the rules of reading.
READING_RULES = {
    "Formats and layouts": "data.readers",
    "Tables": "data.readers.tables",
    "Dates and steps": "data.time",
    "Event logs and trials": "data.readers.events",
    "Brain images": "data.readers.images",
    "Grids and stations": "data.readers.grids",
    "Stores": "data.store",
    "Preparation": "data.prepare",
}
LIMITS = {
    "Bins or time steps made by reading": f"{limits.MAX_BINS:,}",
    "Bins of a log whose width is chosen for you": (
        f"{limits.MOST_CHOSEN_BINS:,} bins and {limits.MOST_CHOSEN_CELLS:,} cells; they are widened to fit"
    ),
    "The same with `every=auto`": f"{limits.MOST_FINE_BINS:,} bins and {limits.MOST_FINE_CELLS:,} cells",
    "Series × lags": f"{limits.MAX_SERIES_TIMES_LAGS:,}",
    "Forecast horizon": f"{limits.MAX_HORIZON:,} steps",
    "Columns of a text table": f"{limits.MAX_COLUMNS:,}",
    "A YAML file": f"{limits.describe_bytes(limits.MAX_YAML_BYTES)} and {limits.MAX_YAML_DEPTH} levels",
    "The same with its aliases expanded": (
        f"{limits.MAX_YAML_EXPANDED_DEPTH} levels and {limits.MAX_YAML_VALUES:,} values"
    ),
    "Tasks of one step of a pipeline": f"{MAX_TASKS:,}",
    "Simulations, forecast paths, transfer entropy": (
        f"{limits.describe_seconds(limits.MAX_WORK_SECONDS)} of estimated work; above "
        f"{limits.QUIET_WORK_SECONDS} s the estimate is printed first"
    ),
    "Any size of a simulation": f"{limits.MAX_SIMULATED_SIZE:,}",
}


def anchor(title: str) -> str:
    """The anchor of a heading, which is the same on the site and in the repository."""
    return re.sub(r"[^\w\- ]", "", title).lower().replace(" ", "-")


def model_title(name: str) -> str:
    return f"`{MODELS[name].class_name}`: `glarp fit {name}`"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]]) + "\n"


def _row(name: str, declared: FieldInfo) -> list[str]:
    default = "" if declared.default in (None, (), "", {}) else f"`{declared.default}`"
    takes = value_hint(declared).lower().replace("|", ", ")
    if re.fullmatch(r"dict\[str, typing.Any\]( \| None)?", str(declared.annotation)):
        takes = "mapping"  # a key of a YAML file, for which the command line has no hint
    return [f"`{name}`", takes, "required" if declared.is_required() else default, declared.description or ""]


def section(heading: str, about: str, record: type[Options], without: Container[str] = ()) -> str:
    rows = [_row(name, declared) for name, declared in record.model_fields.items() if name not in without]
    return f"{heading}\n\n{about}\n\n" + table(["Option", "Takes", "Default", "Meaning"], rows)


def _ours(home: str) -> Any:
    return resolve_name(f"glarp_dask.{home}")


def rules(heading: str, module: str) -> str:
    """A module's docstring, less the first paragraph, which speaks to those who read the code."""
    _, _, text = inspect.cleandoc(_ours(module).__doc__ or "").partition("\n\n")
    return f"{heading}\n\n{text}\n"


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def models() -> Iterator[str]:
    yield section("## Every model", "All the models below have these.", Model)
    glarp = model_class("glarp")
    family = set(GLARPOptions.model_fields)
    for name in MODELS:
        model, about = model_class(name), purpose(model_class(name))
        shared = set(Model.model_fields)
        if model is not glarp and family <= set(model.model_fields):
            about += " It also has the options of `GLARP`, but for `subjects`."
            shared = {
                option
                for option, declared in glarp.model_fields.items()
                if option in family and declared.description == model.model_fields[option].description
            }
        yield section(f"## {model_title(name)}", about, model, shared)


def simulators() -> Iterator[str]:
    about = "Options of `gd.simulate` and `glarp simulate`. Each kind of simulation adds those below."
    yield section("## Simulations", about, Simulator)
    kinds = {
        name: simulator_class(name)
        for name, entry in MODELS.items()
        if entry.simulates and not entry.simulated_as
    }
    for name, kind in kinds.items():
        shared = [
            option
            for option, declared in Simulator.model_fields.items()
            if _row(option, declared) == _row(option, kind.model_fields[option])
        ]
        yield section(f"### `glarp simulate {name}`", purpose(kind), kind, shared)
    cohort = _ours("models.lds.study.simulator:CohortOptions")
    yield section("### `glarp simulate cohort`", f"{purpose(cohort)} It has these options alone.", cohort)


def pipelines() -> Iterator[str]:
    about = "The keys at the top of a [pipeline](pipelines.md) file, beside `format_version: 1`."
    yield section("## Pipeline files", about, _ours("workflow.pipeline:PipelineOptions"))
    rows = [
        [
            f"`{name}`",
            _names(kind.takes),
            _names(kind.keys),
            _names(kind.limits.model_fields if kind.limits else ()),
            f"`{kind.ending}`" if kind.ending else "a folder",
        ]
        for name, kind in steps.KINDS.items()
    ]
    header = ["Key", "Names an earlier step of kind", "Further keys", "Checks", "Result"]
    yield rules("### Steps", "workflow.steps")
    yield table(header, rows)
    own = {
        home: name
        for name, kind in steps.KINDS.items()
        if (home := kind.options or "").startswith("workflow")
    }
    declared = {name for _, _, home in COMMANDS for name in _ours(home).model_fields.items()}
    yield "These options are found in pipelines only:\n"
    yield table(
        ["Step", "Option", "Takes", "Default", "Meaning"],
        (
            [f"`{step}`", *_row(*field)]
            for home, step in own.items()
            for field in _ours(home).model_fields.items()
            if not any(_row(*field) == _row(*other) for other in declared)
        ),
    )
    checks = {
        name: _row(name, field)
        for kind in steps.KINDS.values()
        for name, field in (kind.limits.model_fields.items() if kind.limits else ())
    }
    yield rules("### Checks", "workflow.checks")
    yield table(["Check", "Takes", "Default", "What it limits"], checks.values())
    yield rules("### Runs", "workflow")


def clusters() -> Iterator[str]:
    about = (
        "A [cluster](clusters.md) file has `format_version: 1` and a `kind`. Its paths are relative to the "
        "file. Every kind takes these keys."
    )
    yield section("## Cluster files", about, specs.Spec)
    for name, kind in specs.KINDS.items():
        if kind is not specs.PBS:
            title = "`slurm` and `pbs`" if kind is specs.Slurm else f"`{name}`"
            yield section(f"### Kind {title}", inspect.getdoc(kind) or "", kind, specs.Spec.model_fields)
    yield rules("### Workers and failures", "engine.clusters")
    yield rules("### Checkpoints", "engine.checkpoints")


def reference() -> str:
    catalog = "The keys of one data set in a [catalog](catalog.md)."
    return "\n".join(
        [
            INTRODUCTION,
            *(section(f"## {title}", f"Options of {who}.", _ours(home)) for title, who, home in COMMANDS),
            *models(),
            *simulators(),
            rules("## The row solver", "solvers.lasso"),
            "## Rules of reading\n",
            *(rules(f"### {title}", module) for title, module in READING_RULES.items()),
            section("## Catalog files", catalog, _ours("data.catalog.entries:EntryOptions")),
            rules("### Paths and labels", "data.catalog"),
            rules("### How YAML is read", "_core.yaml_file"),
            *pipelines(),
            *clusters(),
            rules("## Limits", "_core.limits"),
            table(["What", "Limit"], LIMITS.items()),
        ]
    )


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), encoding="utf-8")
