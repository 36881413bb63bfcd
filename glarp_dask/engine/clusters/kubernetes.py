"""A cluster from the Dask operator of Kubernetes, which belongs to one run and goes with it."""

import asyncio
import concurrent.futures
import getpass
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client

from glarp_dask._core.errors import InputError, RunError, import_extra, log
from glarp_dask._core.yaml_file import load_standard_yaml
from glarp_dask.engine.clusters.services import lasting_loop, starting
from glarp_dask.engine.clusters.specs import Kubernetes
from glarp_dask.engine.remote import Remote, connect_timeout, worker_timeout

_RUN_LABEL = "glarp-dask/run"
_NAME_LABEL = "dask.org/cluster-name"
_LONGEST_PREFIX = 44  # the operator allows 53 characters
_CLOSING_SECONDS = 5


@contextmanager
def kubernetes_cluster(spec: Kubernetes) -> Iterator[Remote]:
    """Create the manifest's cluster, and delete it however the block ends."""
    run = secrets.token_hex(4)
    manifest = _manifest_for(run, spec)
    name, namespace = manifest["metadata"]["name"], spec.namespace or manifest["metadata"].get("namespace")
    operator = import_extra("dask_kubernetes.operator", "kubernetes")
    _name_the_user()
    loop, seconds, clusters = lasting_loop().loop, worker_timeout(), []

    async def start() -> str:
        # KubeCluster makes two requests at once, and a refusal of one then breaks off the other.
        await _clusters_of(run, namespace)
        cluster = operator.KubeCluster(
            custom_cluster_spec=manifest,
            namespace=namespace,
            create_mode=operator.kubecluster.kubecluster.CreateMode.CREATE_ONLY,
            shutdown_on_close=False,  # it would delete by name, even what another run has created
            resource_timeout=2 * seconds + 60,  # it covers only some of the waits, so ours comes first
            quiet=True,
            loop=loop,
            asynchronous=True,
        )
        clusters.append(cluster)
        return str((await cluster).scheduler_address)

    async def close() -> None:
        for cluster in clusters:
            await cluster.close()

    def finish() -> None:
        started.cancel()
        with suppress(Exception):  # the scheduler may be gone, and the cluster must go all the same
            asyncio.run_coroutine_threadsafe(close(), loop.asyncio_loop).result(_CLOSING_SECONDS)  # type: ignore[attr-defined]
        _delete(run, name, namespace)

    with ExitStack() as stack:
        started = asyncio.run_coroutine_threadsafe(start(), loop.asyncio_loop)  # type: ignore[attr-defined]
        stack.callback(finish)
        if not concurrent.futures.wait([started], seconds).done:
            raise RunError(
                f"The scheduler of the cluster {name} did not run within {seconds:.0f} s. Check that the "
                "Dask operator runs, and the image and resources in the manifest; or allow more seconds "
                "with `wait`."
            )
        if "already exists" in str(started.exception()):
            raise RunError(
                f"A cluster named {name} exists already, and may be another run's. Delete it if it is not, "
                f"or write `generateName: {name}-` for `name` in {spec.manifest}, to give each run its own."
            )
        with starting("Kubernetes", "Check your context and rights, and that the Dask operator runs"):
            client = stack.enter_context(Client(started.result(), timeout=connect_timeout()))
        yield Remote(client, advice="Check the events of its pods", shared_folder=spec.shared_folder)


def _manifest_for(run: str, spec: Kubernetes) -> dict[str, Any]:
    """The manifest with this run's label and, if it asks for a generated name, with that name.

    A fixed name is kept, since a network policy may select the pods by it.
    """
    manifest = dict(load_standard_yaml(spec.manifest))
    if manifest.get("kind") != "DaskCluster":
        raise InputError(f"{spec.manifest} should hold one resource, of the kind DaskCluster.")
    try:
        metadata, service = manifest["metadata"], manifest["spec"]["scheduler"]["service"]
        metadata["labels"] = (metadata.get("labels") or {}) | {_RUN_LABEL: f"run-{run}"}
        if "name" not in metadata:
            metadata["name"] = metadata.pop("generateName")[:_LONGEST_PREFIX] + run
        service["selector"] = (service.get("selector") or {}) | {_NAME_LABEL: metadata["name"]}
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{spec.manifest} should have `metadata` with a `generateName` or a `name`, and "
            "`spec.scheduler.service`."
        ) from error
    return manifest


def _name_the_user() -> None:
    """dask-kubernetes asks for the user's name, and a pod's numeric user often has none."""
    try:
        getpass.getuser()
    except (KeyError, OSError):
        os.environ["USER"] = "glarp"


async def _clusters_of(run: str, namespace: str | None) -> list[Any]:
    kr8s = import_extra("kr8s.asyncio", "kubernetes")
    kind = kr8s.objects.get_class("DaskCluster", "kubernetes.dask.org/v1")
    return [
        found
        async for found in kr8s.get(kind, namespace=namespace, label_selector={_RUN_LABEL: f"run-{run}"})
    ]


def _delete(run: str, name: str, namespace: str | None) -> None:
    """Delete the cluster that has this run's label, if there is one."""

    async def delete() -> None:
        for cluster in await _clusters_of(run, namespace):
            await cluster.delete()

    try:
        asyncio.run(asyncio.wait_for(delete(), connect_timeout()))
    except Exception:  # the errors of its HTTP client have no common class
        log.warning("If the cluster %s is left, remove it with `kubectl delete daskcluster %s`.", name, name)
