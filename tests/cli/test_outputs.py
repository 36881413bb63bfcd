"""No command writes over its inputs, and a bad output is refused before the work."""

import os
import shlex
import shutil

import click
import pytest

import glarp_dask as gd
from glarp_dask.cli.flags import Command
from glarp_dask.cli.main import _glarp, run
from glarp_dask.cli.outputs import Output

MODEL = ["--family", "poisson", "--penalty", "0.1"]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    gd.simulate("glarp", n_series=3, n_steps=80, intercept=1.0, weights=(0.1, 0.2)).data.to_pandas().to_csv(
        folder / "in.csv"
    )
    return folder


@pytest.fixture
def folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "work"))
    assert run(["fit", "glarp", "in.csv", *MODEL, "-o", "fit.zarr"]) == 0
    (tmp_path / "work/link.csv").symlink_to("in.csv")
    return tmp_path / "work"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_inputs_and_other_results_are_left_alone(folder, capsys):
    before = contents(folder)
    for line, message in {
        "describe in.csv -o in.csv": "is an input",
        "describe i*.csv --correlogram link.csv": "is an input",
        "describe in.csv -o a.csv --correlogram ./a.csv": "both name",
        "backtest in.csv -m rate -o in.csv": "is an input",
        "edges fit.zarr -o in.csv": "is an input",
        "forecast fit.zarr --horizon 1 --history link.csv -o link.csv": "is an input",
        "edges fit.zarr -o fit.zarr/edges.csv": "lies inside",
        "report fit.zarr -o in.csv": "is an input",
        "export fit.zarr -o .": "holds the input",
        "ingest in.csv -o fit.zarr": "holds a fit",
        "backtest in.csv -m rate -o fit.zarr": "holds a fit",
    }.items():
        assert run(line.split()) == 2, line
        assert message in capsys.readouterr().err, line
    assert contents(folder) == before


def test_a_bad_output_is_refused_before_anything_is_read(folder, capsys, monkeypatch):
    for output, message in {
        "out.xyz": "Cannot tell the format",
        "in.csv/out.csv": "is a file, not a folder",
    }.items():
        assert run(["describe", "absent.csv", "-o", output]) == 2
        assert message in capsys.readouterr().err
    monkeypatch.setattr(os, "access", lambda *_: False)  # the superuser may write anywhere
    assert run(["fit", "glarp", "absent.csv", "-o", "new/fit.zarr"]) == 2
    assert "read-only" in capsys.readouterr().err


def test_an_earlier_output_is_replaced(folder):
    for _ in range(2):
        assert run(["fit", "glarp", "in.csv", *MODEL, "-o", "fit.zarr"]) == 0
        assert run(["edges", "fit.zarr", "-o", "new/edges.csv"]) == 0
    assert (folder / "new/edges.csv").read_text().startswith("source,target")


def test_side_inputs_and_other_names_for_an_input(folder, glarp):
    (folder / "mask.csv").write_text("1\n1\n1\n")
    shutil.copy("in.csv", "my inputs.csv")
    os.link("in.csv", "hard.csv")
    (folder / "data_catalog.yaml").write_text(
        "format_version: 1\ndatasets:\n  named: {path: in.csv, read: {mask: mask.csv}}\n"
    )
    (folder / "catalog.csv").symlink_to("data_catalog.yaml")
    assert glarp("fit", "glarp", "named", *MODEL, "-o", "masked.zarr")[0] == 0
    assert glarp("ingest", "in.csv", "-o", "data.zarr")[0] == 0
    before = contents(folder)
    for line, message in {
        "describe in.csv -o hard.csv": "is an input",
        "describe in.csv --mask mask.csv -o mask.csv": "is an input",
        "describe in.csv --coords mask.csv -o mask.csv": "is an input",
        "describe in.csv --confounds link.csv --confounds 'm*.csv' -o mask.csv": "is an input",
        "describe named -o in.csv": "is an input",
        "describe named -o mask.csv": "is an input",
        "describe named -o catalog.csv": "is an input",
        "edges masked.zarr -o mask.csv": "is an input",
        "forecast fit.zarr --horizon 1 -o in.csv": "is an input",
        "forecast fit.zarr --horizon 1 --groups mask.csv -o mask.csv": "is an input",
        "what-if fit.zarr --horizon 1 --inputs mask.csv -o mask.csv": "is an input",
        "backtest in.csv -m \"glarp inputs='my inputs.csv'\" -o 'my inputs.csv'": "is an input",
        "features in.csv --every D --values in.csv": "is an input",
        "ingest data.zarr -o data.zarr": "is an input",
        "ingest in.csv -o .": "holds the input",
        "ingest memory://a/b.zarr -o memory://a/b.zarr": "is an input",
        "update fit.zarr data.zarr -o data.zarr/fit.zarr": "lies inside",
        "simulate rate -o new.zarr --truth new.zarr/truth.zarr": "both name",
        "describe in.csv -o memory://a/b.csv": "Give a local name",
        "edges fit.zarr --influence -o a.graphml": "no graph",
    }.items():
        status, _, err = glarp(*shlex.split(line))
        assert status == 2 and message in err, line
    assert contents(folder) == before


def test_a_word_that_could_be_a_path_is_no_input(folder, glarp):
    for _ in range(2):
        assert glarp("describe", "in.csv", "--decimal", ".", "-o", "table.csv")[0] == 0


def test_python_writers_spare_the_data_of_a_result(folder):
    gd.export(gd.load("fit.zarr"), "export")
    shutil.copy("in.csv", "export/series.csv")
    shutil.copy("in.csv", "fit.zarr/in.csv")
    (folder / "page.html").symlink_to("in.csv")
    model = gd.GLARP(family="poisson", penalty=0.1)
    exported, inside = (model.fit(gd.read(path)) for path in ("export/series.csv", "fit.zarr/in.csv"))
    scores = gd.backtest(gd.read("in.csv"), model, folds=1)
    scores.save("scores.zarr")
    before = contents(folder)
    for write, message in [
        (lambda: gd.export(exported, "export"), "holds the input"),
        (lambda: inside.save("fit.zarr"), "holds the input"),
        (lambda: gd.write_report("fit.zarr", "page.html"), "is an input"),
        (lambda: gd.write_report(scores, "page.html"), "is an input"),
        (lambda: gd.write_report("scores.zarr", "page.html"), "is an input"),
        (lambda: scores.save("fit.zarr"), "holds a fit"),
        (lambda: exported.save("scores.zarr"), "holds a backtest"),
    ]:
        with pytest.raises(gd.InputError, match=message):
            write()
    assert contents(folder) == before


def test_a_pipeline_is_checked_before_its_first_step(folder, glarp, monkeypatch):
    text = "format_version: 1\noutput: out\nsteps:\n  data: {read: %s}\n"
    (folder / "p.yaml").write_text(text % "in.csv")
    (folder / "again.yaml").write_text(text % "out/latest/data.zarr")
    assert glarp("run", "p.yaml")[0] == 0
    assert "holds the input" in glarp("run", "again.yaml")[2]
    monkeypatch.setattr(os, "access", lambda *_: False)
    for words in (["run", "p.yaml"], ["run", "p.yaml", "-o", "new"], ["update", "fit.zarr"]):
        status, _, err = glarp(*words)
        assert status == 2 and "read-only" in err


def test_a_result_with_a_truncated_manifest_says_so_and_is_replaced_by_a_rerun(folder, glarp):
    root = folder / "fit.zarr/zarr.json"
    root.write_bytes(root.read_bytes()[:200])
    status, _, err = glarp("edges", "fit.zarr")
    assert status == 2 and "is damaged" in err and "repeat the command" in err
    assert "holds a fit" in glarp("ingest", "in.csv", "-o", "fit.zarr")[2]
    assert glarp("fit", "glarp", "in.csv", *MODEL, "-o", "fit.zarr")[0] == 0
    assert glarp("edges", "fit.zarr")[0] == 0


def every_command(command):
    if not isinstance(command, click.Group):
        return [command]
    found = (command.get_command(None, name) for name in command.list_commands(None))
    return [each for part in found for each in every_command(part)]


def test_no_command_has_an_unguarded_output_or_a_flag_with_two_meanings():
    for command in every_command(_glarp):
        flags = [flag for option in command.params for flag in option.opts]
        assert len(flags) == len(set(flags)), command.name
        for option in command.params:
            if "-o" in option.opts and command.name != "run":  # whose file may name the output instead
                assert isinstance(option, Output) and isinstance(command, Command), command.name
