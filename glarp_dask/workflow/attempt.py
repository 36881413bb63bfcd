"""Doing one task, here or on a worker, and leaving its result in the store."""

import secrets
import shutil
import tempfile
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from glarp_dask._core.errors import InputError, RunError, collect_warnings, log
from glarp_dask._core.files import writing
from glarp_dask.data.stamps import Stamp, require_unchanged, unchanged
from glarp_dask.engine.checkpoints import checkpoints_in
from glarp_dask.engine.worker import refuse_unseen
from glarp_dask.workflow.job import Job, Outcome
from glarp_dask.workflow.outputs import TASK, Outputs, Record
from glarp_dask.workflow.steps import KINDS, STORE


@dataclass(frozen=True)
class Attempt:
    job: Job
    key: str
    about: Record
    """What the coordinator knows of it, for its record."""
    checkpoints: Path
    stamps: list[Stamp]
    """Its files as they were when `key` was made. A result of other files must not be stored under it."""


def new_id() -> str:
    """Ids sort by time."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{secrets.token_hex(2)}"


def carry_out(attempt: Attempt, outputs: Outputs) -> Record:
    """The task's record. A RunError, such as a full disk, would hit the other tasks too, and ends the run."""
    if not (outputs.is_remote or Path(outputs.address).is_dir()):
        refuse_unseen(outputs.address)
    began, result_id = time.monotonic(), f"{attempt.key}-{new_id()}"
    folder = f"store/{result_id}"
    result = f"{folder}/result{KINDS[attempt.job.kind].ending}"
    try:
        with collect_warnings(quiet=True) as notes, checkpoints_in(attempt.checkpoints):
            require_unchanged(attempt.stamps)
            with unchanged(attempt.stamps):
                outcome = _work(attempt.job, outputs, result)
    except Exception as error:
        outputs.remove(folder)
        if isinstance(error, RunError):
            raise
        log.debug("The task failed.", exc_info=True)
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return {"status": "failed", "error": reason}
    record = attempt.about | {
        "id": result_id,
        "result": result,
        "extent": outputs.extent(result),
        "seconds": round(time.monotonic() - began, 3),
        "warnings": notes,
        "summary": outcome.summary,
        "measures": outcome.measures or {},
    }
    outputs.write(f"{folder}/{TASK}", record)
    shutil.rmtree(attempt.checkpoints, ignore_errors=True)
    return record | {"status": "done"}


def _work(job: Job, outputs: Outputs, result: str) -> Outcome:
    kind, target = KINDS[job.kind], outputs / result
    if not outputs.is_remote:
        with writing(target):
            Path(target).parent.mkdir(parents=True)
            return kind.work(job, target)
    if kind.ending == STORE:
        return kind.work(job, target)
    with tempfile.TemporaryDirectory() as scratch:
        local = Path(scratch, Path(result).name)
        outcome = kind.work(job, str(local))
        outputs.upload(local, result)
    return outcome
