"""`glarp update`, also when it is killed."""

import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import glarp_dask as gd
from glarp_dask.cli.update import command

pytestmark = [pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning"), pytest.mark.slow]

# Each child is killed just before its n-th change to the file system. They fork from one process, which has
# done the imports. After each, the parent says what the store holds.
KILLER = """
import itertools, os, shutil, signal, sys, warnings
import glarp_dask as gd, glarp_dask.data.store.arrays, glarp_dask.models.core.update.run
from glarp_dask.cli.update import command

warnings.simplefilter("ignore")
# So that no child has to load code. Stores are left to the children, as threads do not survive a fork.
gd.EventRate().fit(gd.read("cases.csv", time="week", series="place", value="cases")).forecast(1)

def in_a_child(work):
    if not (child := os.fork()):
        work()
        sys.stdout.flush()
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

def update(events, fatal):
    count = itertools.count()
    def hook(event, arguments):
        inside = events == SWAP and "/" in str(arguments[:1]).partition("fit.zarr")[2]
        if event in events and not inside and next(count) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(hook)
    sys.stdout = open(os.devnull, "w")
    command(["fit.zarr"], standalone_mode=False)

def look():
    fit = gd.load("fit.zarr")
    print(fit.changes is not None, fit.forecast(1)["predicted_mean"].sum().item(), flush=True)

SWAP = {"shutil.rmtree", "os.rename"}
for events, stride in ((SWAP, 1), ({"os.mkdir", "os.remove", "os.rmdir"}, 61)):
    for fatal in itertools.count(0, stride):
        for name in os.listdir():
            if "fit.zarr" in name:
                shutil.rmtree(name)
        shutil.copytree("earlier.zarr", "fit.zarr")
        ending = in_a_child(lambda: update(events, fatal))
        print(ending, end=" ", flush=True)
        assert in_a_child(look) == 0
        if not ending:
            break
        assert ending == -signal.SIGKILL
"""


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A long table, of which `fit.zarr` has seen all but the last three weeks."""
    monkeypatch.chdir(tmp_path)
    weeks = pd.date_range("2022-01-01", periods=60, freq="7D")
    rows = pd.MultiIndex.from_product([weeks, ["a", "b"]], names=["week", "place"]).to_frame(index=False)
    rows = rows.assign(cases=np.random.default_rng(0).poisson(9, 120), beds=100)
    rows[:-6].to_csv("cases.csv", index=False)
    gd.EventRate().fit(gd.read("cases.csv", time="week", series="place", value="cases")).save("fit.zarr")
    return rows


def run(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False).output


def test_it_reads_the_same_file_again_and_replaces_the_fit(table):
    table.loc[110, "cases"] += 5
    table.to_csv("cases.csv", index=False)
    assert "1 revised" in run("fit.zarr")
    assert gd.load("fit.zarr").changes.new_steps == 3
    assert "number 2 since tuning; 0 new steps" in run("fit.zarr")


def test_another_file_is_read_as_the_first_was(table):
    table.loc[0, "cases"] += 5
    table.to_csv("later.csv", index=False)
    assert "1 revised in the 57 steps" in run("fit.zarr", "later.csv", "-o", "new.zarr")
    assert gd.load("fit.zarr").changes is None


def test_a_refused_update_leaves_the_fit_alone(table):
    table[-6:].to_csv("cases.csv", index=False)
    with pytest.raises(gd.InputError, match="whole record"):
        run("fit.zarr")
    assert gd.load("fit.zarr").changes is None


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_kill_leaves_the_earlier_fit_or_the_new_one(table):
    earlier = gd.load("fit.zarr")
    earlier.save("earlier.zarr")
    table.to_csv("cases.csv", index=False)
    later = earlier.update(table.pivot(index="week", columns="place", values="cases"))
    totals = {str(fit is later): fit.forecast(1)["predicted_mean"].sum().item() for fit in (earlier, later)}
    assert totals["True"] != totals["False"]

    done = subprocess.run([sys.executable, "-c", KILLER], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    outcomes = [line.split() for line in done.stdout.splitlines()]
    assert all(float(total) == pytest.approx(totals[is_new]) for _, is_new, total in outcomes)
    killed = [is_new for ending, is_new, _ in outcomes if int(ending) == -signal.SIGKILL]
    assert killed.count("False") >= 4
    assert "True" in killed
