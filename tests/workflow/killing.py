"""Kill `glarp run` at random moments. A process of its own, which warms up once and forks for each run."""

import json
import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

import dask.config

import glarp_dask as gd
from glarp_dask.cli.main import run
from glarp_dask.engine.checkpoints import Checkpoint

PIPELINE = """
format_version: 1
output: out
keep: 1
steps:
  counts: {read: counts.csv}
  network: {fit: counts, model: glarp, options: {family: poisson, penalty: 0.02}}
  states: {fit: counts, model: lds, options: {n_states: 3, penalty: 1, ridge: 0, tol: 0, max_iter: 10}}
  low: {fit: counts, model: lowrank, options: {family: poisson, penalty: 0.05, rank_penalty: 0.3}}
  extremes: {fit: counts, model: sparse-gev, options: {penalty: 0.05, max_iter: 6}}
"""


def published():
    """Every number of the last published run, which must be the same by its links and by its record."""
    tasks = json.loads(Path("out/latest.json").read_text())["tasks"]
    linked = [Path(f"out/latest/{name}.zarr").resolve() for name in tasks]
    recorded = [Path("out", task["result"]).resolve() for task in tasks.values()]
    return [
        (gd.read(data).load().to_dataset(name="counts"), *(gd.load(fit)._dataset for fit in fits))
        for data, *fits in ([linked] if linked == recorded else [linked, recorded])
    ]


def same(results, others):
    return all(result.equals(other) for result, other in zip(results, others, strict=True))


def forked_run(seconds=None):
    """From the old results. Whether it was killed before its end."""
    shutil.rmtree("out")
    shutil.copytree("old", "out", symlinks=True)
    if not (child := os.fork()):
        os._exit(run(["run", "study.yaml"]))
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def main(n_kills):
    # Dask's pool of threads would not survive a fork.
    dask.config.set({"scheduler": "synchronous", "glarp.checkpoint-seconds": 0})
    counts = gd.simulate("glarp", family="poisson", n_series=24, n_steps=300).data.to_pandas().add_prefix("s")
    Path("study.yaml").write_text(PIPELINE)
    counts[:250].to_csv("counts.csv", index=False)
    assert run(["run", "study.yaml"]) == 0
    (old,) = published()
    shutil.copytree("out", "old", symlinks=True)
    counts.to_csv("counts.csv", index=False)
    began = time.monotonic()
    forked_run()
    duration, (new,) = time.monotonic() - began, published()
    assert not same(old, new)

    restored, restore = [], Checkpoint.restore

    def noted(*given, quiet=False):
        """A quiet restore reads back a block of this same run, and so is no sign of resuming."""
        state = restore(*given, quiet=quiet)
        restored.append(not quiet and state)
        return state

    Checkpoint.restore = noted
    draw, kills = random.Random(0), []
    while len(kills) < n_kills:
        moment = duration * (len(kills) + draw.random()) / n_kills  # one in each stretch of the run
        if not forked_run(moment):
            duration *= 0.9
            continue
        assert all(same(results, old) or same(results, new) for results in published())
        finished = {file.parent.name for file in Path("out/store").glob("*/task.json")}
        finished -= {folder.name for folder in Path("old/store").iterdir()}
        restored.clear()
        assert run(["run", "study.yaml"]) == 0
        tasks = json.loads(Path("out/latest.json").read_text())["tasks"].values()
        assert {task["id"] for task in tasks if task["status"] == "unchanged"} == finished
        assert all(same(results, new) for results in published())
        assert len(list(Path("out/store").iterdir())) == len(tasks)
        kills.append({"tasks kept": len(finished), "checkpoints used": sum(map(bool, restored))})
        print(json.dumps(kills[-1]), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]))
