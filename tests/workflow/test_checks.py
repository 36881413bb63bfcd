"""Each check lets a good run through, and blocks a bad one for as long as it is bad."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glarp_dask.models.core.fit import Fit
from glarp_dask.workflow import checks

START = "format_version: 1\noutput: out\nsteps:\n"
RATES = START + "  counts: {read: counts.csv}\n  rates: {fit: counts, model: rate}\n"


def write(values, empty_days=0):
    today = pd.Timestamp(datetime.now(UTC).date())
    table = pd.DataFrame(
        values, pd.date_range(end=today, periods=len(values), name="date"), list("abc"), float
    )
    table.iloc[len(table) - empty_days :] = np.nan
    table.to_csv("counts.csv")


def noise(days=60):
    return np.random.default_rng(0).poisson(5, (days, 3)).astype(float)


def publishes(study):
    study.run()
    assert study.latest()["status"] == "complete"
    assert Path("out/latest").resolve() == max(Path("out/runs").iterdir()).resolve()


def blocks(study, reason):
    """Also the second time, when every result is reused."""
    before = Path("out/latest").resolve(), study.latest()
    for _ in range(2):
        study.run(status=1)
        assert reason in study.err
        assert "nothing was published" in study.err
        assert (Path("out/latest").resolve(), study.latest()) == before
    run = json.loads((max(Path("out/runs").iterdir()) / "run.json").read_text())
    assert (run["status"], list(run["counts"])) == ("blocked", ["unchanged"])
    study.run("--dry-run")
    assert reason in study.out


def test_the_same_data_go_stale(study, monkeypatch):
    class Later(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + timedelta(days=4)

    write(noise())
    study.file.write_text(START + "  counts: {read: counts.csv, checks: {max_age_days: 3}}\n")
    publishes(study)
    monkeypatch.setattr(checks, "datetime", Later)
    blocks(study, "The data are stale")
    study.edit("max_age_days: 3", "max_age_days: 6")
    publishes(study)
    assert study.done() == []
    write(noise(), empty_days=3)
    blocks(study, "The data are stale")
    pd.DataFrame(noise(), columns=list("abc")).to_csv("counts.csv", index=False)
    blocks(study, "age is unknown")


def test_too_many_unfitted_series(study):
    write(noise() * [1, 1, np.nan])
    study.file.write_text(
        RATES.replace("model: rate", "model: rate, checks: {max_unfitted: 0.4}") + "keep: 1\n"
    )
    publishes(study)
    write(noise() * [1, np.nan, np.nan])
    blocks(study, "66.7% of the series are not fitted: 'b', 'c' (missing)")
    assert Path("out/latest/rates.zarr").exists()


@pytest.mark.slow
def test_skill_below_the_baseline(study):
    write(noise(200))
    study.file.write_text(
        START + "  counts: {read: counts.csv}\n"
        "  scores: {backtest: counts, models: {gev: {}}, options: {folds: 1},"
        " checks: {max_relative_crps: 1}}\n"
    )
    publishes(study)
    write(noise(200).cumsum(axis=0))
    blocks(study, "'gev' has too little skill")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (
            "family: poisson, transform: identity",
            "of the paths ran away",
        ),
        ("family: gaussian", "ran away"),
    ],
)
def test_runaway_forecasts_block_unasked(study, model, reason):
    write(noise())
    study.file.write_text(
        RATES.replace("model: rate", f"model: glarp, options: {{{model}, penalty: 0.001}}")
        + "  outlook: {forecast: rates, options: {horizon: 150}}\n"
    )
    publishes(study)
    write(noise() + np.round(1.1 ** np.arange(60))[:, None])
    blocks(study, reason)
    study.edit("{horizon: 150}", "{horizon: 150}, checks: {max_runaway: off, max_growth: off}")
    publishes(study)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        "what_if: rates, options: {horizon: 150, add: {a: 5}}",
        "forecast: rates, options: {horizon: 150, cumulative: true, groups: all}",
    ],
)
def test_runaway_paths_block_sums_and_scenarios_too(study, step):
    write(noise())
    model = "model: glarp, options: {family: poisson, transform: identity, penalty: 0.001}"
    study.file.write_text(RATES.replace("model: rate", model) + f"  ahead: {{{step}}}\n")
    publishes(study)
    write(noise() + np.round(1.1 ** np.arange(60))[:, None])
    blocks(study, "of the paths ran away")


def test_missing_forecasts_block_unasked(study, monkeypatch):
    write(noise() * [1, np.nan, np.nan])
    study.file.write_text(RATES + "  outlook: {forecast: rates, options: {horizon: 2}}\n")
    publishes(study)  # series without data are marked in the fit, and no forecast of them is expected
    forecast = Fit.forecast
    monkeypatch.setattr(Fit, "forecast", lambda *given, **more: forecast(*given, **more) * np.nan)
    write(noise())
    blocks(study, "100.0% of the series lack forecasts")


def test_a_task_that_fails_cannot_pass_the_checks_that_were_asked_for(study):
    study.add(1)
    Path("data/02.csv").write_text("")
    study.edit("    model: glarp\n    options: {family: poisson, penalty: 0.02}", "    model: rate")
    study.append("    checks: {max_unfitted: 0}\n")
    study.run(status=1)
    assert "network/subject=02: blocked. It has no result" in study.err
    assert not Path("out/latest.json").exists()


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("{report: rates, checks: {max_missing: 0}}", "'report' has no checks"),
        ("{fit: counts, model: rate, checks: {max_unfited: 0}}", "Did you mean 'max_unfitted'?"),
        ("{fit: counts, model: rate, checks: {max_unfitted: 5}}", "less than or equal to 1"),
    ],
)
def test_wrong_checks_are_refused_with_their_line(study, step, message):
    write(noise())
    study.file.write_text(f"{RATES}  more: {step}\n")
    study.run(status=2)
    assert "line 6" in study.err
    assert message in study.err
