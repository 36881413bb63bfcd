"""`glarp run PIPELINE.yaml`."""

import json
import logging
from datetime import UTC, datetime
from typing import Any

import click
import pandas as pd

from glarp_dask._core.errors import InputError, RunError, log
from glarp_dask.cli.flags import Command
from glarp_dask.cli.shared import placement_flags, show_table
from glarp_dask.engine.clusters.placement import Placement
from glarp_dask.engine.progress import no_progress
from glarp_dask.workflow.outputs import LATEST, Outputs
from glarp_dask.workflow.pipeline import Pipeline, load_pipeline
from glarp_dask.workflow.run import dry_run, log_event, run_pipeline


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "event": "remark"}
        return json.dumps(line | getattr(record, "facts", {}) | {"message": record.getMessage()})


@placement_flags
@click.command("run", cls=Command)
@click.argument("file", metavar="PIPELINE.yaml")
@click.option("-o", "--output", metavar="FOLDER", help="A folder or s3:// prefix, instead of the file's own.")
@click.option("--dry-run", "dry", is_flag=True, help="Check the file, and list what would run and why.")
@click.option(
    "--force", multiple=True, metavar="STEP", help="Redo this step, and so all that follows from it."
)
@click.option("--json-logs", is_flag=True, help="Log to standard error as JSON lines.")
def command(json_logs: bool, **given: Any) -> int:
    """Run a pipeline file, redoing only what changed. The exit status is 1 if a task or a check failed."""
    if not json_logs:
        return _run(**given)
    log.handlers[-1].setFormatter(_JsonLines())  # the handler of this command line
    try:
        with no_progress():
            return _run(**given)
    except (InputError, RunError, OSError) as error:
        log_event(logging.ERROR, str(error), "error")
        return 2 if isinstance(error, InputError) else 1


def _run(file: str, output: str | None, dry: bool, force: tuple[str, ...], placement: dict[str, Any]) -> int:
    where, pipeline = Placement(**placement), load_pipeline(file, output)
    where.prepare()
    if dry:
        tasks = dry_run(pipeline, force)
        rows = [(name, task["status"], _reason(task)) for name, task in tasks.items()]
        show_table(pd.DataFrame(rows, columns=["task", "status", "reason"]))
        log.info("%s of %s tasks would run.", sum(row[1] == "would run" for row in rows), len(rows))
        return 0
    run = run_pipeline(pipeline, where, force)
    _show(pipeline, run)
    return int(run["status"] != "complete")


def _reason(task: dict[str, Any]) -> str:
    if "blocked" in task:
        return " ".join(["It blocks publication.", *task["blocked"]])
    return task["reason"] if task["status"] == "would run" else task.get("error", "")


def _show(pipeline: Pipeline, run: dict[str, Any]) -> None:
    for name, task in run["tasks"].items():
        if pipeline.steps[task["step"]].show and task.get("summary"):
            click.echo(f"\n== {name} ==\n{task['summary']}")
    outputs = Outputs(pipeline.output)
    counts = ", ".join(f"{count:,} {status}" for status, count in run["counts"].items())
    if run["status"] == "failed":
        ending = (
            f"A step has no result, so nothing was published; see {outputs / 'runs'}/{run['id']}/run.json."
        )
    elif run["status"] == "blocked":
        ending = (
            f"A check failed, so nothing was published; the results are in {outputs / 'runs'}/{run['id']}."
        )
    else:
        ending = f"The results are in {outputs / (LATEST if outputs.is_remote else 'latest')}."
    level = logging.INFO if run["status"] == "complete" else logging.ERROR
    facts = {name: run[name] for name in ("id", "status", "counts", "seconds")}
    log_event(level, f"Tasks: {counts}, in {run['seconds']:.1f} s. {ending}", "end", **facts)
