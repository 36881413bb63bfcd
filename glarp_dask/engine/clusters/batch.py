"""Workers as jobs of SLURM or PBS, through dask-jobqueue.

That library pastes its arguments into a shell script as they are, so every path is quoted here.
"""

import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import psutil
from distributed import Client, Security
from distributed.deploy import ProcessInterface

from glarp_dask._core.errors import InputError, RunError, import_extra, log, name_some
from glarp_dask.engine.clusters.scratch import scratch_in
from glarp_dask.engine.clusters.specs import Batch, Slurm
from glarp_dask.engine.remote import Remote

_ANY_LOOPBACK_PORT = "127.0.0.1:0"


@contextmanager
def batch_cluster(spec: Batch) -> Iterator[Remote]:
    """Keep `spec.workers` jobs in the queue, and cancel them at the end."""
    jobqueue = import_extra("dask_jobqueue", "jobqueue")
    if spec.tls:
        import_extra("cryptography", "tls")
    cluster_class = jobqueue.SLURMCluster if isinstance(spec, Slurm) else jobqueue.PBSCluster
    _check_host(spec, cluster_class.job_cls.submit_command)
    shared = spec.folder()
    logs, refusals = shared / "logs", list[str]()

    def check() -> None:
        if len(refusals) >= spec.workers:
            raise RunError(f"The queue refused the workers' jobs. Correct the cluster file: {refusals[-1]}")

    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_in(shared))
        logs.mkdir(exist_ok=True)
        security = _certificate_in(scratch) if spec.tls else None
        job_class = _job_class(cluster_class.job_cls, _log_options(spec, logs), refusals, spec.workers)
        cluster = stack.enter_context(cluster_class(job_cls=job_class, **_options(spec, security)))
        client = stack.enter_context(Client(cluster))
        # Unlike `scale`, this replaces a job that is cancelled or runs out of time.
        cluster.adapt(minimum=spec.workers, maximum=spec.workers)
        log.info("Waiting for the first of %s jobs. Their logs are in %s.", spec.workers, logs)
        yield Remote(client, check, f"Check the queue and the logs in {logs}", shared)


def _check_host(spec: Batch, submit: str) -> None:
    if not shutil.which(submit):
        raise InputError(f"There is no `{submit}` on this machine. Run this where jobs can be submitted.")
    if spec.interface not in (interfaces := psutil.net_if_addrs()):
        raise InputError(
            f"This machine has no network interface {spec.interface!r}. Set `interface` to the one that "
            f"joins the nodes, out of {name_some(interfaces, 12)}."
        )


def _certificate_in(folder: Path) -> Security:
    """A new self-signed certificate, which is all that the scheduler, the workers and the client trust."""
    made, cert, key = Security.temporary(), folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_worker_cert)
    key.touch(0o600)
    key.write_text(made.tls_worker_key)
    files = {
        f"tls_{role}_{path.stem}": str(path)
        for role in ("client", "scheduler", "worker")
        for path in (cert, key)
    }
    return Security(require_encryption=True, tls_ca_file=str(cert), **files)


def _options(spec: Batch, security: Any) -> dict[str, Any]:
    arguments = ["--dashboard-address", _ANY_LOOPBACK_PORT, "--no-dashboard"]
    if security:
        arguments += ["--tls-ca-file", security.tls_ca_file]
        arguments += ["--tls-cert", security.tls_worker_cert, "--tls-key", security.tls_worker_key]
    return {
        "cores": spec.cores,
        "processes": 1,  # threads share one copy of a design
        "memory": spec.memory,
        "walltime": spec.walltime,
        "queue": spec.queue,
        "account": spec.account,
        "interface": spec.interface,
        "security": security,
        "job_name": "glarp-worker",
        "job_extra_directives": list(spec.directives),
        "job_script_prologue": [f"cd {shlex.quote(str(Path.cwd()))}", *spec.setup],
        "python": shlex.quote(sys.executable),
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
        "scheduler_options": {"dashboard_address": _ANY_LOOPBACK_PORT},
    }


def _log_options(spec: Batch, logs: Path) -> list[str]:
    if isinstance(spec, Slurm):
        return ["--output", f"{str(logs).replace('%', '%%')}/worker-%j.log"]
    return ["-j", "oe", "-o", f"{logs}/"]


def _job_class(base: Any, submit_options: list[str], refusals: list[str], n_jobs: int) -> Any:
    """A job that lists in `refusals` what the queue has said against jobs since it last took one."""

    class Job(base):
        submit_command = shlex.join([base.submit_command, *submit_options])

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            """Without `security`, whose paths are among the worker's arguments already."""
            super().__init__(*arguments, **options)

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
                if len(refusals) == 1 < n_jobs:
                    log.warning("The queue refused a job: %s", refusals[0])
                await ProcessInterface.start(self)  # else Dask can neither go on nor close
            else:
                refusals.clear()

    return Job
