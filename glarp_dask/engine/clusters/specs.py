"""What `--cluster` names: the address of a scheduler, or a file that describes a cluster to start."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from glarp_dask._core.errors import InputError
from glarp_dask._core.options import OptionError, Options
from glarp_dask._core.yaml_file import FORMAT_VERSION, load_standard_yaml

MEMORY_PATTERN = r"^\d+(\.\d+)? ?[kKMGT]i?B$"
_ADDRESS = re.compile(r"\w+://.*|[\w.-]+:\d+|\[[\da-fA-F:]+\]:\d+")
_PATHS = ("shared_folder", "manifest", "ca", "cert", "key")


def _matching(pattern: str, wanted: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"should be {wanted}")
        return text

    return AfterValidator(check)


def _without_secret(address: str) -> str:
    if "@" in address or "?" in address:
        raise InputError("The cluster's address carries a password or a query. Give the bare address.")
    return address


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    return path


Word = Annotated[str, _matching(r"\w[\w.@,:+/-]*", "a plain name, without spaces or quotes")]
Directive = Annotated[str, _matching(r"-[^\r\n]+", "a list of options of one line each, such as --qos=long")]
Walltime = Annotated[str, _matching(r"(\d+-)?\d+:\d\d:\d\d", "hours:minutes:seconds, such as 02:00:00")]
Memory = Annotated[str, _matching(MEMORY_PATTERN, "a size with its unit, such as 16GB")]
Address = Annotated[str, AfterValidator(_without_secret)]
File = Annotated[Path, AfterValidator(_existing)]


class Spec(Options):
    wait: float | None = Field(
        default=None,
        gt=0,
        allow_inf_nan=False,
        description="Seconds for which the cluster may have no worker, at the start or later. Default: "
        "DASK_GLARP__WORKER_TIMEOUT, or 300.",
    )
    shared_folder: Path | None = Field(
        default=None,
        description="A folder that every worker sees under the same name, for the scratch files of large "
        "scans, grids and cohorts. Data of over 32 MiB that were read into memory, such as a "
        "CSV, reach the workers through a scratch store there; without it they pass through "
        "the scheduler. Default: the temporary folder for local, and ./glarp-jobs for slurm "
        "and pbs.",
    )

    def folder(self) -> Path | None:
        """The shared folder, given or by default."""
        return self.shared_folder


class Local(Spec):
    """Worker processes on this machine. They listen on loopback, and admit any of its users unless `tls` is
    on.
    """

    workers: int = Field(ge=1, description="It is the number of worker processes.")
    cores: int = Field(default=1, ge=1, description="Threads of each worker.")
    memory: Memory | None = Field(default=None, description="Memory of each worker.")
    tls: bool = Field(default=False, description="Admit only holders of a certificate made for this run.")


class Batch(Spec):
    """Workers as jobs in a queue, which need the extras `jobqueue` and `tls`.

    The command itself runs the scheduler, and work starts with the first worker. A running job that is
    cancelled, pre-empted or out of time is replaced about 15 s later. One that ends before its worker has
    connected is not: its log is in `shared_folder`, under `logs/`. The jobs are cancelled when the command
    ends, and if it is killed their workers stop by themselves.

    The cluster listens on `interface`, and its status pages on loopback. It admits only this run, by a
    certificate made for it in a private folder. With `tls: false` it admits anybody.
    """

    workers: int = Field(ge=1, description="It is the number of jobs, each with one worker.")
    cores: int = Field(default=1, ge=1, description="Cores of each job, and threads of its worker.")
    memory: Memory = Field(description="It is the memory of each job, such as 16GB.")
    interface: Word = Field(
        description="It is the network interface that joins the nodes, such as ib0; or lo on one machine."
    )
    walltime: Walltime = Field(default="01:00:00", description="Each job's time limit.")
    queue: Word | None = Field(default=None, description="The partition or queue.")
    account: Word | None = Field(default=None, description="The account to charge.")
    directives: tuple[Directive, ...] = Field(
        default=(), description="Further #SBATCH or #PBS lines, such as --qos=long."
    )
    setup: tuple[str, ...] = Field(
        default=(),
        description="Shell commands to run before the worker, such as 'module load python'. They are the "
        "only text of the file that a shell interprets.",
    )
    tls: bool = Field(default=True, description="Admit only holders of a certificate made for this run.")

    def folder(self) -> Path:
        return self.shared_folder or Path("glarp-jobs").resolve()


class Slurm(Batch):
    pass


class PBS(Batch):
    pass


class Gateway(Spec):
    """Workers from a Dask Gateway, which need the extra `gateway`.

    Choose an image with glarp-dask. Credentials come from Dask's own configuration (`gateway.auth`) and never
    from the cluster file. The cluster listens where the gateway's administrator chose, and admits the
    gateway's user, by TLS.

    Recent releases of `distributed` lack the commands `dask-scheduler` and `dask-worker` that a gateway runs
    by default. So its administrator must set `scheduler_cmd` to `["dask", "scheduler"]` and `worker_cmd` to
    `["dask", "worker"]`.
    """

    workers: int = Field(ge=1, description="It is the number of workers.")
    address: Address | None = Field(default=None, description="The gateway; else Dask's configured one.")
    options: dict[str, Any] = Field(default={}, description="The cluster options that the gateway offers.")


class Kubernetes(Spec):
    """Workers from the Dask operator, which need the extra `kubernetes`.

    With `generateName`, as in the shipped manifest, each run has a cluster of its own name, and the network
    policy finds its pods by a label. A manifest with a fixed `name` serves one run at a time, and a second is
    refused. A run deletes only the cluster that it created, when it ends, fails or gets SIGTERM. After
    SIGKILL, `idleTimeout` removes it.

    The pods listen on their own addresses, without TLS. They admit the pods that the network policy in
    `access.yaml` names, if your network plug-in enforces it.
    """

    manifest: File = Field(description="It is the file of the DaskCluster to create.")
    namespace: Word | None = Field(default=None, description="The namespace; else the current one.")


class Scheduler(Spec):
    """A scheduler that is running already, with or without TLS."""

    address: Address = Field(description="It is the address of a running scheduler.")
    ca: File | None = Field(default=None, description="The certificate of the cluster's own authority.")
    cert: File | None = Field(default=None, description="The client's certificate.")
    key: File | None = Field(default=None, description="Its private key, unless `cert` holds that too.")

    @model_validator(mode="after")
    def _whole_identity(self) -> Self:
        if (self.ca or self.cert or self.key) and not (self.ca and self.cert):
            raise ValueError("TLS needs both `ca` and `cert`.")
        if self.ca and "://" in self.address and not self.address.startswith("tls://"):
            raise ValueError("With certificates, the address must begin with tls://.")
        return self


KINDS: dict[str, type[Spec]] = {
    kind.__name__.lower(): kind for kind in (Local, Slurm, PBS, Gateway, Kubernetes, Scheduler)
}


def read_spec(cluster: str) -> Spec:
    """The cluster at an address, in one of our files, or in the file that `dask scheduler` writes."""
    if _ADDRESS.fullmatch(cluster):
        return Scheduler(address=cluster)
    path = Path(cluster).expanduser()
    if not path.exists() or path.is_dir():
        raise InputError(
            f"The cluster {cluster!r} is neither a file nor an address such as tcp://127.0.0.1:8786."
        )
    entries = load_standard_yaml(path, verbatim=True)
    lines = entries.lines
    if entries.get("type") == "Scheduler":
        return Scheduler(address=entries.get("address"))
    version, kind = entries.pop("format_version", None), str(entries.pop("kind", ""))
    if kind not in KINDS:
        where = f"{path}, line {lines['kind']}" if "kind" in lines else path
        raise InputError(f"{where}: a cluster file needs a `kind`, out of {', '.join(KINDS)}.")
    if version != str(FORMAT_VERSION):
        later = " A later version needs a later glarp-dask." * (version is not None)
        raise InputError(f"{path} should have the line `format_version: {FORMAT_VERSION}`.{later}")
    for name in _PATHS:
        if isinstance(entries.get(name), str):
            entries[name] = (path.parent / Path(entries[name]).expanduser()).resolve()
    try:
        return KINDS[kind](**entries)
    except OptionError as error:
        where = f"{path}, line {lines[error.option]}" if error.option in lines else path
        raise InputError(f"{where}: {error}") from None
