"""The user's choice of where work runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Self

import dask.config
from pydantic import Field, model_validator

from glarp_dask._core.options import Options
from glarp_dask.engine.clusters.forking import start_fork_server
from glarp_dask.engine.clusters.specs import MEMORY_PATTERN, Local, read_spec


class Placement(Options):
    workers: int | None = Field(
        default=None,
        ge=1,
        description="Start this many worker processes here. Without it, threads use every core.",
    )
    memory_limit: str | None = Field(
        default=None,
        pattern=MEMORY_PATTERN,
        description="Memory for each of those workers, such as 2GB.",
    )
    cluster: str | None = Field(
        default=None, description="The address of a Dask scheduler, or a file that describes a cluster."
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.workers and self.cluster:
            raise ValueError("Give `workers` or `cluster`, not both.")
        if self.memory_limit and not self.workers:
            raise ValueError("`memory_limit` is for worker processes: give `workers` too.")
        return self

    def prepare(self) -> None:
        """For a command, before it reads data: refuse a faulty cluster file, and get local workers ready."""
        if self.workers or (self.cluster and isinstance(read_spec(self.cluster), Local)):
            start_fork_server()


def scratch_for(placement: Placement) -> AbstractContextManager[object]:
    """Data read inside the block leave their scratch files where the cluster, once started, will see them."""
    folder = read_spec(placement.cluster).folder() if placement.cluster else None
    return dask.config.set({"glarp.shared-folder": folder}) if folder else nullcontext()


@contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Run the fits inside the block there."""
    if not (placement.workers or placement.cluster):
        yield
        return
    from glarp_dask.engine.clusters.connect import connect

    with connect(placement.workers, placement.cluster, placement.memory_limit):
        yield
