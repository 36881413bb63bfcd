import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import glarp_dask as gd
from tests.engine import servers
from tests.engine.servers import BIN, addresses, jobs, output, running, until

ODD_NAME = "a b'c\"; $(touch made) `touch made` 100%j"
JOB = {"workers": 1, "memory": "2GB", "interface": "lo", "wait": 300}
PIPELINE = """\
format_version: 1
output: results
steps:
  counts:
    simulate: glarp
    for_each: {seed: [0, 1, 2, 3, 4, 5]}
    options: {n_series: 24, n_steps: 300}
  network:
    fit: counts
    model: glarp
    options: {family: poisson}
"""


@pytest.fixture(scope="module")
def slurm():
    with servers.slurm() as pids:
        yield pids


def await_task(run, step):
    for line in run.stderr:
        event = json.loads(line)
        assert event["level"] != "error", event
        if event["event"] == "done" and event["task"].startswith(step):
            return
    pytest.fail(f"no task of {step} was done")


@pytest.mark.slow
def test_a_pipeline_outlives_the_cancelling_of_its_only_slurm_job(slurm, cluster_file, tmp_path):
    study = tmp_path / ODD_NAME
    study.mkdir()
    (study / "pipeline.yaml").write_text(PIPELINE)
    spec = cluster_file("slurm", **JOB, directives=["--comment=nightly"], setup=["echo the set-up ran"])
    words = (BIN / "glarp", "run", "pipeline.yaml", "--cluster", spec, "--json-logs")
    hurry = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s"}
    with running(*words, cwd=study, env=os.environ | hurry, stderr=subprocess.PIPE, text=True) as run:
        await_task(run, "counts")
        (job,) = jobs()
        step = [int(line.split()[0]) for line in output("scontrol", "listpids", job)[1:]]
        assert addresses(run.pid, *slurm) == addresses(*step) == {"127.0.0.1"}
        await_task(run, "network")
        output("scancel", job)
        rest = run.communicate(timeout=400)[1]
    assert run.returncode == 0, rest
    assert [json.loads(line) for line in rest.splitlines()][-1]["counts"] == {"done": 12}
    until(lambda: not jobs())

    first, second = (log.read_text() for log in sorted(study.glob("glarp-jobs/logs/*")))
    assert "CANCELLED" in first
    assert "the set-up ran" in second
    assert "tls://127.0.0.1" in second
    assert not [*tmp_path.rglob("made"), *tmp_path.rglob("*.pem")]
    results = sorted((study / "results/latest/network").iterdir())
    for seed, result in zip(range(6), results, strict=True):
        here = gd.GLARP(family="poisson").fit(gd.simulate("glarp", n_series=24, n_steps=300, seed=seed).data)
        np.testing.assert_allclose(gd.load(result).coef, here.coef, atol=1e-9)


@pytest.mark.slow
def test_a_job_that_slurm_refuses_is_reported_with_its_reason(slurm, cluster_file, fit_counts):
    status, _, error = fit_counts("--cluster", cluster_file("slurm", **JOB, queue="absent"))
    assert status == 1
    assert "invalid partition" in error.lower()


@pytest.mark.slow
def test_jobs_that_never_start_end_the_run_and_leave_the_queue(slurm, cluster_file, fit_counts):
    spec = cluster_file("slurm", **JOB | {"wait": 2}, directives=["--hold"])
    status, _, error = fit_counts("--cluster", spec)
    assert status == 1
    assert "no worker for 2 s. Check the queue and the logs in" in error
    until(lambda: not jobs(), 30)


@pytest.mark.slow
def test_pbs_gets_a_script_that_starts_a_worker(cluster_file, fit_counts, tmp_path, monkeypatch):
    """A stand-in for PBS, which runs the script from another folder as PBS does."""
    commands = {
        "qsub": 'printf "%s\\n" "$@" > asked; cp "${@: -1}" job.sh\n'
        'script=$PWD/job.sh; cd /; setsid bash "$script" > "$script.log" 2>&1 &\necho $!.server',
        "qdel": 'kill -KILL -- "-$1"; touch deleted',
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    spec = cluster_file("pbs", **JOB, account="lab", walltime="12:00:00", shared_folder=ODD_NAME)
    status, _, error = fit_counts("--cluster", spec)
    assert status == 0, error
    assert {"#PBS -A lab", "#PBS -l walltime=12:00:00"} <= set(Path("job.sh").read_text().splitlines())
    assert f"{tmp_path / ODD_NAME}/logs/" in Path("asked").read_text().splitlines()
    assert Path("deleted").exists()
    assert not Path("made").exists()


def test_a_machine_that_cannot_submit_says_so(cluster_file, fit_counts, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    status, _, error = fit_counts("--cluster", cluster_file("pbs", **JOB))
    assert (status, "There is no `qsub`" in error) == (2, True)
    (tmp_path / "qsub").touch(0o755)
    status, _, error = fit_counts("--cluster", cluster_file("pbs", **JOB | {"interface": "absent0"}))
    assert (status, "no network interface 'absent0'" in error) == (2, True)
