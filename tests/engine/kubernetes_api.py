"""A mock of the Kubernetes API server and the Dask operator, on loopback.

Each DaskCluster gets a pod and a service. The service is a load balancer on 127.0.0.1 that leads to the
test's scheduler, so the client neither looks up a host name nor forwards a port.
"""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import yaml


def _kinds(*kinds):
    entries = [{"kind": kind, "name": f"{kind.lower()}s", "singularName": kind.lower()} for kind in kinds]
    return {"resources": [entry | {"namespaced": True} for entry in entries]}


_DISCOVERY = {
    "api": {"versions": ["v1"]},
    "api/v1": _kinds("Pod", "Service"),
    "apis": {
        "groups": [{"name": "kubernetes.dask.org", "versions": [{"groupVersion": "kubernetes.dask.org/v1"}]}]
    },
    "apis/kubernetes.dask.org/v1": _kinds("DaskCluster", "DaskWorkerGroup"),
}


class Api(ThreadingHTTPServer):
    def __init__(self, scheduler_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.scheduler_port, self.pod_phase, self.allows = scheduler_port, "Running", True
        self.clusters, self.created = {}, []

    def resources(self, kind):
        for name, cluster in list(self.clusters.items()):
            labels = {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}
            metadata = {"name": f"{name}-scheduler", "namespace": "lab", "labels": labels}
            ready = [{"type": each, "status": "True"} for each in ("Ready", "ContainersReady")]
            if kind == "daskclusters":
                yield cluster | {"status": {"phase": "Running"}}
            elif kind == "pods":
                yield {"metadata": metadata, "status": {"phase": self.pod_phase, "conditions": ready}}
            elif kind == "services":
                service = cluster["spec"]["scheduler"]["service"]
                ports = [port | {"port": self.scheduler_port} for port in service["ports"]]
                yield {
                    "metadata": metadata,
                    "spec": service | {"type": "LoadBalancer", "ports": ports},
                    "status": {"loadBalancer": {"ingress": [{"ip": "127.0.0.1"}]}},
                }

    def answer(self, method, url, body):
        if url.path.strip("/") == "version":
            return 200, {"major": "1", "minor": "33", "gitVersion": "v1.33.0"}
        if url.path.strip("/") in _DISCOVERY:
            return 200, _DISCOVERY[url.path.strip("/")]
        if not self.allows:
            return 403, {"message": "daskclusters is forbidden"}
        kind, _, name = url.path.partition("/namespaces/lab/")[2].partition("/")
        if method == "POST":
            if (name := body["metadata"]["name"]) in self.clusters:
                return 409, {"message": f'daskclusters "{name}" already exists'}
            self.clusters[name] = body
            self.created.append(name)
            return 201, body
        found = [each for each in self.resources(kind) if _selected(each, parse_qs(url.query))]
        if not name:
            return 200, {"kind": "List", "metadata": {}, "items": found}
        for resource in found:
            if resource["metadata"]["name"] == name:
                return 200, self.clusters.pop(name) if method == "DELETE" else resource
        return 404, {"message": "not found"}


def _selected(resource, query):
    metadata = resource["metadata"]
    facts = {"metadata.name": metadata["name"], "status.phase": resource["status"].get("phase")}
    facts |= metadata.get("labels", {})
    wanted = ",".join(query.get("labelSelector", []) + query.get("fieldSelector", [])).split(",")
    return all(facts.get(key) == value for key, value in (each.split("=") for each in wanted if each))


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        status, answer = self.server.answer(self.command, urlsplit(self.path), body)
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_POST = do_DELETE = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def kubernetes_api(kubeconfig):
    """Serve, and write a `kubeconfig` whose only context is this server."""
    with Api(None) as api:
        config = {
            "current-context": "mock",
            "clusters": [{"name": "mock", "cluster": {"server": f"http://127.0.0.1:{api.server_port}"}}],
            "users": [{"name": "mock", "user": {"token": "test"}}],
            "contexts": [
                {"name": "mock", "context": {"cluster": "mock", "user": "mock", "namespace": "lab"}}
            ],
        }
        kubeconfig.write_text(yaml.safe_dump(config))
        threading.Thread(target=api.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield api
        finally:
            api.shutdown()
