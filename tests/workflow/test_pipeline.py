import contextlib
import random
import re
import shutil
from pathlib import Path

import pytest
import yaml

import glarp_dask as gd
from glarp_dask.workflow.pipeline import load_pipeline

ROOT = Path(__file__).parents[2]


def names(step):
    return [task.name for task in load_pipeline("study.yaml").steps[step].tasks]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("format_version: 1", "format_version: 2", 1, "newer glarp-dask"),
        ("output: out", "outptu: out", 2, "Did you mean 'output'"),
        ("output: out", "output: s3://key:secret@bucket/out", 2, "password"),
        ("  counts:", "  ../x:", 4, "cannot be a name"),
        ("data/", "absent/", 5, "No file matches"),
        ("data/{subject}.csv", "{subject}.csv", 5, "in quotes"),
        ("data/", "${NO_SUCH_VARIABLE}/", 5, "Set the environment variable"),
        ("[subject]", "[subjects]", 6, "Did you mean 'subject'"),
        ("[subject]", "{subject: [9]}", 6, "No file has the subject 9"),
        ("  network:", "  counts:", 7, "given already, on line 4"),
        ("    fit:", "\tfit:", 8, "not tabs"),
        ("fit: counts", "fit: count", 8, "Did you mean 'counts'"),
        ("fit: counts", "fti: counts", 8, "Did you mean 'fit'"),
        ("model: glarp", "model: garp", 9, "no model 'garp'"),
        ("model: glarp", "model: !!python/name:os.getcwd", 9, "Tags"),
        ("penalty:", "penality:", 10, "Did you mean 'penalty'"),
        ("0.02", "-1", 10, "'penalty' is -1"),
        ("family: poisson, ", "", 10, "Give the option 'family'"),
        ("penalty: 0.02", "\n      allowed_edges: absent.csv", 11, "absent.csv"),
        ("0.02}", "0.02}\n    for_each: {lags: [1, 0]}", 11, "'lags' is 0"),
        ("0.02}", "0.02}\n    for_each: {lag: [1, 2]}", 11, "no option of this step"),
        ("0.02}", "0.02}\n    for_each: {lags: [1, 1]}", 11, "are the same"),
        (
            "0.02}",
            "0.02}\n  page: {report: counts}",
            11,
            "earlier fit or transform or backtest or compare or group_test step",
        ),
        ("0.02}", "0.02}\n  alike: {compare: network, retest: subject}", 11, "two values"),
        ("0.02}", "0.02}\n  b:\n    backtest: counts\n    models:\n      gev: {x: 1}", 14, "no option 'x'"),
    ],
)
def test_an_error_names_its_line_before_any_work(study, old, new, line, words):
    study.add(1)
    study.edit(old, new)
    study.run(status=2)
    assert f"study.yaml, line {line}: " in study.err
    assert words in study.err
    assert "secret" not in study.err
    assert not Path("out").exists()


def test_labels_multiply_narrow_and_gather(study):
    study.add(1, 2, 3)
    study.append(
        "    for_each: {lags: [1, 2], subject: [1, 03]}\n  alike: {compare: network, for_each: [lags]}\n"
    )
    assert names("network") == [
        f"network/subject={who},lags={lags}" for who in ("01", "03") for lags in (1, 2)
    ]
    steps = load_pipeline("study.yaml").steps
    assert [task.job.options["lags"] for task in steps["network"].tasks] == [1, 2, 1, 2]
    assert steps["alike"].tasks[1].needs == ("network/subject=01,lags=2", "network/subject=03,lags=2")


def test_labels_stay_text_in_file_names(study):
    study.add(1)
    study.edit("[subject]", "{name: ['../x', '<b>']}\n    options: {sheet: '{name}'}")
    assert names("counts") == ["counts/name=..%2Fx", "counts/name=%3Cb%3E"]


def test_too_many_tasks_are_refused(study):
    study.add(1)
    study.append(f"    for_each: {{lags: {list(range(1, 400))}, folds: {list(range(1, 400))}}}\n")
    with pytest.raises(gd.InputError, match="159,201 tasks"):
        load_pipeline("study.yaml")


def test_fuzzed_files_give_a_pipeline_or_an_input_error(study):
    study.add(1, 2)
    study.append(
        "    for_each: {lags: [1, 2]}\n  alike: {compare: network, retest: lags, show: true}\n"
        "  scores: {backtest: counts, graph: data/01.csv, models: {gev: {}}, options: {folds: 2}}\n"
    )
    text, draw = study.file.read_text(), random.Random(0)
    words = [
        *"{}[]:,-*&!|>'\"#%\\\n\t\0é",
        "null",
        "[]",
        "{}",
        "[[1]]",
        "{a: 1}",
        "1e999",
        "<<",
        "{x}",
        "true",
        "5",
    ]
    tokens = [token.start_mark.index for token in yaml.scan(text)]
    loaded = 0
    for _ in range(300):
        at = draw.randrange(len(tokens) - 1)
        rest = text[tokens[at] : tokens[at + 1]].lstrip("abcdefghijklmnopqrstuvwxyz_/.0123456789")
        study.file.write_text(text[: tokens[at]] + draw.choice(words) + rest + text[tokens[at + 1] :])
        with contextlib.suppress(gd.InputError):
            loaded += bool(load_pipeline("study.yaml"))
    assert 0 < loaded < 150


SMALLER = {
    "quickstart": {},
    "fmri_retest": {
        "n_series: 1000, n_steps: 400": "n_series: 343, n_steps: 160",
        "n_states: 4": "n_states: 2",
    },
    "fmri_groups": {"n_states: 4": "n_states: 2", "first: 20": "first: 6"},
    "station_extremes": {"n_series: 9, n_steps: 500": "n_series: 4, n_steps: 150", "lags: 2": "lags: 1"},
    "sst": {
        "n_series: 200, n_steps: 400": "n_series: 30, n_steps: 100",
        "n_modes: 3": "n_modes: 2, draws: 20",
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "file",
    sorted(set(ROOT.glob("pipelines/*.yaml")) - {ROOT / "pipelines/weekly.yaml"}),
    ids=lambda file: file.stem,
)
def test_the_shipped_pipelines_run(study, file, monkeypatch):
    if file.stem == "fmri_groups":
        study.glarp(
            "simulate", "cohort", "-o", "tree", "--n-subjects", 12, "--n-series", 216, "--n-states", 2
        )
        monkeypatch.setenv("FMRIPREP_ROOT", str(Path("tree").absolute()))
    shutil.copy(ROOT / "data_catalog.yaml", ".")
    shutil.copy(file, study.file)
    for old, new in SMALLER[file.stem].items():
        study.edit(old, new)
    study.run("-o", "out")
    assert Path("out/latest/page.html").read_text().lower().startswith("<!doctype html>")
    if file.stem == "fmri_retest":
        assert "assigned one to one for 4" in study.out
    elif file.stem == "fmri_groups":
        assert "1 of 4 pass" in study.out
        assert Path("out/latest/maps/loadings.nii.gz").is_file()
    else:
        assert "last value" in study.out
    if file.stem == "quickstart":
        assert re.search(r"realcons +realinv +1 ", study.out)
        scores = gd.load("out/latest/scores.zarr").scores.set_index("model")[["rmse", "crps"]]
        assert (scores.loc[["auto", "glarp"]].max() < scores.drop(["auto", "glarp"]).min()).all()
        assert Path("out/latest/picture.png").read_bytes().startswith(b"\x89PNG")
