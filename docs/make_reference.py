"""Writes reference.md from the declarations of the options: `python -m docs.make_reference`."""

from collections.abc import Container
from pathlib import Path

from glarp_dask._core.options import Options, purpose
from glarp_dask.cli.flags import value_hint
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.engine.clusters.placement import Placement
from glarp_dask.evaluate.group.options import GroupTestOptions
from glarp_dask.models.core.alarms.search import AlarmOptions
from glarp_dask.models.core.forecasts import ForecastOptions
from glarp_dask.models.core.model import Model, model_class
from glarp_dask.models.core.registry import MODELS
from glarp_dask.models.core.what_if import WhatIfOptions
from glarp_dask.models.glarp.options import GLARPOptions
from glarp_dask.report.layouts import LayoutOptions

INTRODUCTION = """# Reference

Each option is a keyword in Python, a key in a pipeline file and, with hyphens, a flag: `n_states` is
`--n-states`. On the command line a list is separated by commas.
`glarp COMMAND --help` gives the flags of the other commands.
This page is written by `python -m docs.make_reference`.
"""


def section(title: str, about: str, record: type[Options], without: Container[str] = ()) -> str:
    lines = [f"## {title}", "", about, "", "| Option | Takes | Default | Meaning |", "|---|---|---|---|"]
    for name, declared in record.model_fields.items():
        if name not in without:
            default = (
                "required"
                if declared.is_required()
                else ""
                if declared.default in (None, ())
                else f"`{declared.default}`"
            )
            meaning = (declared.description or "").replace("|", "\\|")
            lines.append(
                f"| `{name}` | {value_hint(declared).lower().replace('|', ', ')} | {default} | {meaning} |"
            )
    return "\n".join(lines) + "\n"


def reference() -> str:
    parts = [
        INTRODUCTION,
        section("Reading", "Options of `gd.read` and of every command that takes data.", ReadOptions),
        section(
            "Where it runs",
            "Flags of the commands that fit. In Python, open a `distributed.Client`.",
            Placement,
        ),
        section("Forecasts", "Options of `forecast` and `glarp forecast`.", ForecastOptions),
        section("Forecast tables", "Options of `gd.forecast_table` and `glarp forecast`.", LayoutOptions),
        section("Alarms", "Options of `alarms` and `glarp alarms`.", AlarmOptions),
        section("What if", "Options of `what_if` and `glarp what-if`.", WhatIfOptions),
        section("Group tests", "Options of `gd.group_test` and `glarp group-test`.", GroupTestOptions),
        section("Every model", "All the models below have these.", Model),
    ]
    glarp = model_class("glarp")
    family = set(GLARPOptions.model_fields)
    for name, entry in MODELS.items():
        model, about = model_class(name), purpose(model_class(name))
        shared = set(Model.model_fields)
        if model is not glarp and family <= set(model.model_fields):
            about += " It also has the options of `GLARP`, but for `subjects`."
            shared = {
                option
                for option, declared in glarp.model_fields.items()
                if option in family and declared.description == model.model_fields[option].description
            }
        parts.append(section(f"`{entry.class_name}`: `glarp fit {name}`", about, model, shared))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
