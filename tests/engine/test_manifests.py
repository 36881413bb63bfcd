"""The files under cluster/. Kubernetes resources are checked against their schemas, and not deployed."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from glarp_dask import __version__
from glarp_dask.cli.run import command as run_command
from glarp_dask.engine.clusters.connect import connect
from glarp_dask.engine.clusters.specs import KINDS, read_spec
from glarp_dask.engine.tasks import map_blocks
from tests.engine.servers import BIN, addresses, await_port, free_port, running

CLUSTER = Path(__file__).parents[2] / "cluster"
TEXTS = [path.read_text() for path in sorted(CLUSTER.glob("*/*.yaml"))]
RESOURCES = {resource["kind"]: resource for text in TEXTS for resource in yaml.safe_load_all(text)}


def closed(schema):
    """The operator's schema lets misspelt keys pass; this one does not."""
    if "items" in schema:
        return schema | {"items": closed(schema["items"])}
    if "properties" not in schema:
        return schema
    properties = {name: closed(inner) for name, inner in schema["properties"].items()}
    is_open = schema.get("x-kubernetes-preserve-unknown-fields", False)
    return schema | {"properties": properties, "additionalProperties": is_open}


def validator(kind):
    if kind != "DaskCluster":
        return lambda resource: kubernetes_validate.validate(resource, "1.33", strict=True)
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    definition = yaml.load(next(package.rglob("crds/daskcluster.yaml")).read_text(), yaml.CSafeLoader)
    schema = closed(definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"])
    schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}
    return jsonschema.Draft4Validator(schema).validate


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("DaskCluster", "mountPath"),
        ("DaskCluster", "periodSeconds"),
        ("CronJob", "workingDir"),
        ("NetworkPolicy", "policyTypes"),
        ("Role", "rules"),
        ("RoleBinding", "subjects"),
        ("ServiceAccount", "name"),
    ],
)
def test_resources_pass_a_schema_that_notices_a_misspelt_key(kind, key):
    validate = validator(kind)
    validate(RESOURCES[kind])
    with pytest.raises((jsonschema.ValidationError, kubernetes_validate.ValidationError)):
        validate(yaml.safe_load(yaml.safe_dump(RESOURCES[kind]).replace(f"{key}:", f"{key}x:")))


def test_the_image_is_of_this_version():
    assert set(re.findall(r"glarp-dask:(\S+)", "".join(TEXTS))) == {__version__}


@pytest.mark.slow
def test_the_commands_of_the_pods_make_a_cluster():
    """They run here on loopback."""
    port = free_port()
    here = {"0.0.0.0": "127.0.0.1", "8786": port, "0.0.0.0:8787": "127.0.0.1:0", "dask": BIN / "dask"}
    scheduler, worker = (
        [
            here.get(word, word)
            for word in RESOURCES["DaskCluster"]["spec"][role]["spec"]["containers"][0]["args"]
        ]
        for role in ("scheduler", "worker")
    )
    assert not any("0.0.0.0" in str(word) for word in scheduler + worker)
    address = f"tcp://127.0.0.1:{port}"
    injected = os.environ | {"DASK_SCHEDULER_ADDRESS": address}
    with running(*scheduler) as first, running(*worker, "--host", "127.0.0.1", env=injected) as second:
        await_port(first, port)
        with connect(None, address):
            assert map_blocks(abs, [-1, -2]) == [1, 2]
            assert addresses(first.pid, second.pid) == {"127.0.0.1"}


def test_the_network_policy_covers_a_cluster_of_any_name():
    policy = RESOURCES["NetworkPolicy"]["spec"]
    selector = {"matchLabels": RESOURCES["DaskCluster"]["metadata"]["labels"]}
    assert policy["podSelector"] == selector
    assert {"podSelector": selector} in policy["ingress"][0]["from"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_has_a_file_that_is_valid_with_its_remarks_in_force(kind, tmp_path):
    shutil.copytree(CLUSTER / "kubernetes", tmp_path / "kubernetes")
    (tmp_path / "tls").mkdir()
    for name in ("ca", "cert", "key"):
        (tmp_path / f"tls/{name}.pem").touch()
    text = (CLUSTER / f"{kind}.yaml").read_text()
    for version in (text, re.sub(r"(?m)^# ([a-z_]+: )", r"\1", text)):
        (tmp_path / "spec.yaml").write_text(version)
        assert type(read_spec(str(tmp_path / "spec.yaml"))) is KINDS[kind]


def scheduled_words(name, home):
    """What a schedule's command line hands to `glarp`."""
    if name == "cronjob.yaml":
        pod = RESOURCES["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
        return pod["containers"][0]["args"][1:]
    stand_in = home / "study/.venv/bin/glarp"
    stand_in.parent.mkdir(parents=True)
    stand_in.write_text('#!/bin/sh\necho "$@" > "$HOME/words"\n')
    stand_in.chmod(0o755)
    line = (CLUSTER / "schedules" / name).read_text().splitlines()[-1]
    subprocess.run(["/bin/sh", "-c", line.removeprefix("0 2 * * * ")], env={"HOME": str(home)}, check=True)
    return shlex.split((home / "words").read_text())


@pytest.mark.parametrize("name", ["crontab", "scrontab", "cronjob.yaml"])
def test_schedules_call_glarp_run_as_it_is(name, tmp_path):
    command, *words = scheduled_words(name, tmp_path)
    assert command == "run"
    run_command.make_context(command, list(words))
    assert (CLUSTER.parent / words[words.index("--cluster") + 1]).is_file()
