"""Running a pipeline: find what is out of date, do that, and publish."""

import logging
import platform
import shutil
import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from glarp_dask._core.errors import FatalTaskError, InputError, log, name_some
from glarp_dask._core.yaml_file import choices
from glarp_dask.data.outputs import Writes, check_apart, check_output
from glarp_dask.engine.clusters.placement import Placement, placed
from glarp_dask.engine.tasks import on_cluster, stream_blocks, thread_count
from glarp_dask.workflow.attempt import Attempt, carry_out, new_id
from glarp_dask.workflow.checks import Checks
from glarp_dask.workflow.keys import (
    Checksums,
    code_version,
    digest,
    files_of,
    key_parts,
    only_data_changed,
    reason_to_run,
)
from glarp_dask.workflow.lock import locked
from glarp_dask.workflow.outputs import FORMAT_VERSION, LATEST, TASK, Outputs, Record
from glarp_dask.workflow.pipeline import Pipeline, Step, Task
from glarp_dask.workflow.steps import WITH_DATA

_LIBRARIES = ("dask", "distributed", "nibabel", "numba", "numpy", "pandas", "scipy", "xarray", "zarr")
_CHECKSUMS = "checksums.json"
_TASKS_PER_THREAD = 8


def dry_run(pipeline: Pipeline, force: Collection[str] = ()) -> dict[str, Record]:
    """Each task's `status` and, if it would run, the `reason`. Nothing is written."""
    outputs = Outputs(pipeline.output)
    outputs.require_ours()
    check_apart(pipeline.output, _inputs(pipeline), with_origins=False)
    progress = _Progress(pipeline, outputs, force)
    for step in pipeline.steps.values():
        for task, attempt in progress.due(step):
            pending = {"status": "would run", "id": "pending", "result": ""}
            progress.records[task.name] = attempt.about | pending
    return progress.in_order()


def run_pipeline(pipeline: Pipeline, placement: Placement, force: Collection[str] = ()) -> Record:
    """Do what is out of date, and give the record of the run. A cluster starts only if there is work."""
    outputs, began = Outputs(pipeline.output), time.monotonic()
    outputs.require_ours()
    check_output(pipeline.output, Writes(folder=True, adds=True), _inputs(pipeline))
    outputs.claim()
    with locked(outputs) as require_lock, ExitStack() as cluster:
        run_id, progress, started = new_id(), _Progress(pipeline, outputs, force), False
        for step in pipeline.steps.values():
            due = progress.due(step)
            if any(task.job.files for task in step.tasks):
                outputs.write(_CHECKSUMS, progress.checksums.known())
            if due and not started:
                cluster.enter_context(placed(placement))
                started = True
            for (task, _), record in zip(due, _run_tasks(due, outputs), strict=True):
                progress.note(task, record)
        run = _record(pipeline, run_id, progress.in_order(), time.monotonic() - began)
        for name, record in run["tasks"].items():
            for objection in record.get("blocked", ()):
                log_event(logging.ERROR, f"{name}: blocked. {objection}", "blocked", task=name)
        require_lock()
        outputs.publish(run, as_latest=run["status"] in ("complete", "partial"))
        progress.tidy()
        if pipeline.keep:
            outputs.prune(pipeline.keep)
    return run


def _inputs(pipeline: Pipeline) -> list[object]:
    return [pipeline.file, *(task.job.files for step in pipeline.steps.values() for task in step.tasks)]


def log_event(level: int, text: str, event: str, **facts: Any) -> None:
    """Log a line, with the same facts as fields for JSON logs."""
    log.log(level, "%s", text, extra={"facts": {"event": event} | facts})


class _Progress:
    """What is known of each task so far."""

    def __init__(self, pipeline: Pipeline, outputs: Outputs, force: Collection[str]) -> None:
        for name in set(force) - set(pipeline.steps):
            raise InputError(f"There is no step {name!r} to force. {choices(name, pipeline.steps)}")
        self.pipeline, self.outputs, self.force = pipeline, outputs, force
        self.records: dict[str, Record] = {}
        self.before: dict[str, Record] = (outputs.read(LATEST) or {}).get("tasks", {})
        self.checksums = Checksums(outputs.read(_CHECKSUMS) or {})
        self.stored: dict[str, list[str]] = {}
        for result_id in outputs.names("store"):
            self.stored.setdefault(result_id.partition("-")[0], []).append(result_id)
        self.unfinished: list[str] = []
        remote = Path(f".glarp-{digest(outputs.address)[:8]}.checkpoints").absolute()
        self.checkpoints = remote if outputs.is_remote else Path(outputs / ".checkpoints")

    def due(self, step: Step) -> list[tuple[Task, Attempt]]:
        """The step's tasks that have to run. The others get their records."""
        found = []
        for task in step.tasks:
            if task.error:
                self.note(task, {"status": "failed", "error": task.error})
                continue
            inputs = {name: self.records[name] for name in task.needs if "id" in self.records[name]}
            lacking = [name for name in task.needs if name not in inputs]
            if lacking and (not inputs or step.kind in ("transform", *WITH_DATA)):
                self.note(task, {"status": "skipped", "error": f"It needs {name_some(lacking)}."})
                continue
            try:
                parts = key_parts(task.job, {name: got["id"] for name, got in inputs.items()}, self.checksums)
            except InputError as error:
                self.note(task, {"status": "failed", "error": str(error)})
                continue
            if task.step not in self.force and (record := self._finished(task, digest(parts))):
                self.records[task.name] = record | {"status": "unchanged"}
            else:
                found.append((task, self._attempt(task, step, parts, inputs)))
            if lacking:
                log_event(logging.WARNING, f"{task.name} goes without {name_some(lacking)}.", "warning")
        return found

    def _finished(self, task: Task, key: str) -> Record | None:
        """Of several results with this key, the one that it had last time, which later steps have used."""
        last = self.before.get(task.name, {}).get("id")
        for result_id in sorted(
            self.stored.get(key, []), key=lambda each: (each == last, each), reverse=True
        ):
            if not (record := self.outputs.read(f"store/{result_id}/{TASK}")):
                self.unfinished.append(result_id)
            elif self._is_whole(record):
                return record
        return None

    def _is_whole(self, record: Record) -> bool:
        return "result" in record and self.outputs.extent(record["result"]) == record.get("extent")

    def _attempt(self, task: Task, step: Step, parts: dict[str, str], inputs: dict[str, Record]) -> Attempt:
        job, before = task.job, self.before.get(task.name)
        # `before` is of the last published run, so nothing ever goes on from a run that was blocked.
        start = before if (step.warm_start or job.update) and task.step not in self.force else None
        start = start if start and self._is_whole(start) else None
        if start and job.update and not only_data_changed(job, parts, start):
            start = None
        about: Record = {
            "kind": job.kind,
            "model": job.model,
            "options": job.options,
            "models": job.models,
            "seeds": task.seeds,
            "files": {path: self.checksums.of(path) for paths in files_of(job).values() for path in paths},
            "inputs": {name: record["id"] for name, record in inputs.items()},
            "started_from": start and start["id"],
            "parts": parts,
            "reason": "it is forced" if task.step in self.force else reason_to_run(parts, before),
        }
        addresses = {name: self.outputs / record["result"] for name, record in inputs.items()}
        return Attempt(
            replace(job, inputs=addresses, start=self.outputs / start["result"] if start else None),
            digest(parts),
            {name: value for name, value in about.items() if value},
            self.checkpoints / digest([parts, about["started_from"], task.name]),
            [self.checksums.stamps[path] for path in about["files"]],
        )

    def note(self, task: Task, record: Record) -> None:
        self.records[task.name], status = record, record["status"]
        for note in record.get("warnings", ()):
            log_event(logging.WARNING, f"Warning: {task.name}: {note}", "warning", task=task.name)
        if status == "done":
            seconds = record["seconds"]
            log_event(
                logging.INFO,
                f"{task.name}: done in {seconds:.1f} s.",
                status,
                task=task.name,
                seconds=seconds,
            )
        else:
            log_event(logging.ERROR, f"{task.name}: {status}. {record['error']}", status, task=task.name)

    def in_order(self) -> dict[str, Record]:
        """Each task's record, with what its checks now hold against it."""
        records = {}
        for step in self.pipeline.steps.values():
            for task in step.tasks:
                record = {"step": task.step, "labels": task.labels} | self.records[task.name]
                objections = _objections(step.checks, record)
                records[task.name] = record | ({"blocked": objections} if objections else {})
        return records

    def tidy(self) -> None:
        """Remove what killed runs left."""
        for result_id in self.unfinished:
            self.outputs.remove(f"store/{result_id}")
        shutil.rmtree(self.checkpoints, ignore_errors=True)


def _objections(checks: Checks, record: Record) -> list[str]:
    if "measures" in record:
        return list(checks.objections(record["measures"]))
    asked = any(getattr(checks, name) is not None for name in checks.model_fields_set)
    return ["It has no result, so it cannot pass its checks."] if asked and "error" in record else []


def _run_tasks(due: list[tuple[Task, Attempt]], outputs: Outputs) -> Iterator[Record]:
    """With enough tasks to fill a cluster, each goes to one worker; otherwise each uses them all in turn."""
    attempts = [attempt for _, attempt in due]
    if not due or not on_cluster() or len(due) < thread_count():
        for task, attempt in due:
            reason = attempt.about["reason"]
            log_event(
                logging.INFO, f"{task.name}: running, as {reason}.", "start", task=task.name, reason=reason
            )
            yield carry_out(attempt, outputs)
        return
    step = due[0][0].step
    log_event(logging.INFO, f"{step}: running {len(due):,} tasks on the workers.", "start", step=step)
    while attempts:
        batch = attempts[: _TASKS_PER_THREAD * thread_count()]  # workers may still be arriving from a queue
        try:
            with closing(stream_blocks(carry_out, batch, outputs)) as records:
                for record in records:
                    del attempts[0]
                    yield record
        except FatalTaskError as error:
            del attempts[0]  # one subject too large for a worker must not stop the others
            yield {"status": "failed", "error": str(error)}


def _record(pipeline: Pipeline, run_id: str, tasks: dict[str, Record], seconds: float) -> Record:
    counts = Counter(task["status"] for task in tasks.values())
    every_step = {task["step"] for task in tasks.values() if "result" in task} == set(pipeline.steps)
    blocked = any("blocked" in task for task in tasks.values())
    versions = {"glarp-dask": code_version(), "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return {
        "format_version": FORMAT_VERSION,
        "id": run_id,
        "status": "failed"
        if not every_step
        else "blocked"
        if blocked
        else "partial"
        if counts["failed"]
        else "complete",
        "pipeline": str(pipeline.file),
        "seconds": round(seconds, 3),
        "versions": versions,
        "counts": dict(counts),
        "tasks": tasks,
    }
