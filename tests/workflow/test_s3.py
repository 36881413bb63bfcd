"""Pipelines against a mock of S3 on loopback."""

import json
import time
from pathlib import Path

import cloudpickle
import dask.config
import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.engine.remote import Remote
from glarp_dask.workflow import lock
from glarp_dask.workflow.outputs import Outputs

OUT = "s3://bucket/out"


@pytest.mark.slow
def test_inputs_and_results_on_s3(study, bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-dummy-secret")
    type(bucket).clear_instance_cache()

    def upload(subject):
        study.add(subject)
        bucket.put(f"data/{subject:02}.csv", f"bucket/data/{subject:02}.csv")

    study.edit("data/", "s3://bucket/data/")
    study.edit("output: out", f"output: {OUT}\nkeep: 1")
    study.append("  tables: {export: network}\n  next: {forecast: network, options: {horizon: 2}}\n")
    for change, n_fits in [(1, 1), (1, 0), (2, 1)]:
        upload(change)
        study.run()
        assert len(study.fitted) == n_fits
        assert "a-dummy-secret" not in study.out + study.err
    tasks = json.loads(bucket.cat(f"{OUT}/latest.json"))["tasks"]
    direct = gd.GLARP(family="poisson", penalty=0.02).fit(gd.read("data/02.csv"))
    np.testing.assert_allclose(gd.load(f"{OUT}/{tasks['network/subject=02']['result']}").coef, direct.coef)
    assert bucket.cat(f"{OUT}/{tasks['tables/subject=02']['result']}/edges.csv").startswith(b"source,target")
    assert bucket.cat(f"{OUT}/{tasks['next/subject=02']['result']}").startswith(b"time,series")
    assert len(bucket.ls(f"{OUT}/runs")) == 1
    assert not any(b"a-dummy-secret" in content for content in bucket.cat(bucket.find(OUT)).values())
    assert sorted(path.name for path in Path().iterdir()) == ["data", "empty", "study.yaml"]


@pytest.mark.slow
@pytest.mark.parametrize("n_subjects", [1, 3], ids=["blocks on workers", "subjects on workers"])
def test_worker_processes_read_and_write_s3_without_being_sent_the_secret(
    n_subjects, study, bucket, monkeypatch
):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-dummy-secret")
    type(bucket).clear_instance_cache()
    study.add(*range(n_subjects))
    bucket.put("data", "bucket/data", recursive=True)
    study.edit("data/", "s3://bucket/data/")
    sent, submit = [], Remote.submit
    monkeypatch.setattr(
        Remote, "submit", lambda remote, *task: sent.append(cloudpickle.dumps(task)) or submit(remote, *task)
    )
    study.run("-o", OUT, "--workers", 2)
    assert len(study.fitted) == (n_subjects == 1)
    assert any(b"bucket/" in task for task in sent)
    assert not any(b"a-dummy-secret" in task for task in sent)
    result = json.loads(bucket.cat(f"{OUT}/latest.json"))["tasks"]["network/subject=00"]["result"]
    direct = gd.GLARP(family="poisson", penalty=0.02).fit(gd.read("data/00.csv"))
    np.testing.assert_allclose(gd.load(f"{OUT}/{result}").coef, direct.coef)


def test_an_absent_bucket_is_one_message(study, bucket):
    study.add(1)
    study.run("-o", "s3://absent/out", status=1)
    assert "Cannot use s3://absent/out" in study.err


@pytest.mark.slow
def test_a_lease_is_renewed_while_its_run_lives(bucket):
    outputs = Outputs(OUT)
    with dask.config.set({"glarp.lease-seconds": 2}), lock.locked(outputs) as require_held:
        time.sleep(2.2)
        with pytest.raises(gd.RunError, match="Another run is writing"), lock.locked(outputs):
            pass
        require_held()
    with lock.locked(outputs):
        assert len(outputs.names(".lock")) == 1


@pytest.mark.slow
@pytest.mark.parametrize("crash", [{"until": 0}, {"process": 2**22 + 1}], ids=["expired", "dead process"])
def test_a_lease_does_not_outlive_a_crash(bucket, crash):
    outputs = Outputs(OUT)
    with lock.locked(outputs) as require_held:
        name = f".lock/{outputs.names('.lock')[0]}"
        outputs.write(name, outputs.read(name) | crash)
        with lock.locked(outputs), pytest.raises(gd.RunError, match="taken over"):
            require_held()


def test_of_two_runs_that_start_together_one_gets_the_lease(bucket, monkeypatch):
    outputs = Outputs(OUT)
    with lock.locked(outputs):
        monkeypatch.setattr(Outputs, "names", lambda *_: [])  # it looked before the first had written
        with pytest.raises(gd.RunError, match="Another run is writing"), lock.locked(outputs):
            pass
