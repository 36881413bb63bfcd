"""What `describe` says was understood, what it doubts, and the commands that follow from that."""

import shlex

import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask.evaluate.doubts.running_totals import TOTAL, rising_kinds

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
DAY, MONTH, YEAR = 86_400, 30 * 86_400, 365 * 86_400


def daily(columns):
    frame = pd.DataFrame(columns)
    return frame.set_axis(pd.date_range("2022-01-01", periods=len(frame), name="date"))


def counts(names, seed=0):
    rng = np.random.default_rng(seed)
    return daily({name: rng.poisson(12, 80) for name in names})


def commands(text):
    return [shlex.split(line[line.index("glarp fit") :])[1:] for line in text.splitlines()[-2:]]


def test_the_text_begins_with_the_roles_and_the_first_rows():
    data = gd.describe(daily({"a": [57482.0, np.nan, *range(9)], "b\x1b[31m": 0.25}))._data
    roles = [["date", "time"], ["Region_Id", "identifier, left out"], ["a", "series"], ["b", "series"]]
    lines = [
        " ".join(line.split()) for line in repr(gd.describe(data.assign_attrs(columns=roles))).split("\n")
    ]
    assert lines[:6] == [
        "columns 'date': time",
        "'Region_Id': identifier, left out",
        "'a', 'b': series",
        "first rows time a b",
        "2022-01-01 57482 0.25",
        "2022-01-02 nan 0.25",
    ]
    assert repr(gd.describe(data)).startswith("first rows")


def test_cumulative_counts_are_noted_and_their_forecasts_do_not_fall(tmp_path, glarp, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts("abc").cumsum().to_csv("cumulative.csv")
    _, out, _ = glarp("describe", "cumulative.csv")
    single, auto = commands(out)
    assert "cumulative, as they hardly ever fall: 'a', 'b', 'c'" in out
    assert "--cumulative" in auto and "--cumulative" in single and "poisson" in single
    assert glarp(*single, "--penalty", 0.1)[0] == 0
    np.testing.assert_allclose(gd.load("fit.zarr").forecast(3)["predicted_mean"], 12, rtol=0.3)
    assert "running totals" not in glarp("describe", "cumulative.csv", "--cumulative")[1]


def test_amounts_are_summed_where_the_largest_total_was_kept(tmp_path):
    counts("abc").cumsum().to_csv(tmp_path / "a.csv")
    weekly = gd.read(tmp_path / "a.csv", every="W", agg="max")
    assert "--agg sum --every W --cumulative" in gd.describe(weekly).suggestion


def untidy_total(rng):
    added = rng.poisson(30, 200) * (np.arange(200) % 7 < 5)
    added[[50, 120, 121]] = -40, -3, -1
    return 900 + added.cumsum()


def epidemic(rng):
    return rng.poisson(2000 * np.exp(-(((np.arange(150) - 70) / 20) ** 2))).cumsum()


@pytest.mark.parametrize(
    ("make", "step", "is_total"),
    [
        (untidy_total, DAY, True),
        (epidemic, DAY, True),
        (lambda rng: rng.poisson(0.3, 100).cumsum(), DAY, True),
        (lambda rng: rng.poisson(400, 60).cumsum(), np.nan, True),
        (lambda rng: 5e7 + rng.negative_binomial(8, 1e-4, 300).cumsum(), DAY, True),
        (lambda rng: (rng.gamma(1, 4, 200) * (rng.random(200) < 0.4)).cumsum(), DAY, True),  # rain
        (lambda rng: 315 + rng.normal(1.6, 0.5, 60).cumsum(), YEAR, False),  # CO2
        (lambda rng: 315 + 0.12 * np.arange(400) + 3 * np.sin(np.arange(400) / 1.91), MONTH, False),
        (lambda rng: np.round(3.9e6 * np.exp(rng.normal(0.2, 0.05, 22).cumsum())), YEAR, False),  # a census
        (lambda rng: np.round(1e6 * np.exp(rng.normal(0.01, 0.002, 100).cumsum())), np.nan, False),
        (lambda rng: np.round(8e6 + rng.normal(300, 100, 300).cumsum()), DAY, False),  # a population
        (lambda rng: np.round(30 + rng.normal(0.2, 0.1, 300).cumsum()), MONTH, False),  # a rounded index
        (lambda rng: 1 + np.arange(200) + rng.normal(0, 0.3, 200), DAY, False),
        (lambda rng: np.arange(100), DAY, False),
    ],
)
def test_running_totals_are_told_from_trends(make, step, is_total):
    for seed in range(10):
        values = make(np.random.default_rng(seed)).astype(float)[:, None]
        assert (rising_kinds(values, np.arange(len(values)) == 0, step) == TOTAL).item() == is_total, seed


def test_totals_and_levels_in_one_table_are_not_read_alike():
    table = counts("abc")
    assert "--drop a -o" in gd.describe(table.assign(a=table["a"].cumsum())).suggestion
    assert "--drop a --cumulative" in gd.describe(table.cumsum().assign(a=table["a"])).suggestion


def test_totals_by_a_part_of_the_name():
    table = counts([f"{region} / {age}" for region in ("Bayern", "Berlin", "Bremen") for age in "xyz"])
    assert "totals" not in repr(gd.describe(table))
    for region in ("Bayern", "Berlin", "Bremen"):
        table[f"{region} / 00+"] = table.filter(like=region).sum(axis=1)
    for age in ("x", "y", "z", "00+"):
        table[f"Deutschland / {age}"] = table.filter(like=f"/ {age}").sum(axis=1)
    assert "--drop 00+ --drop Deutschland -o" in gd.describe(table).suggestion

    wide = counts(["cases_n", "cases_s", "deaths_n", "deaths_s"])
    assert "--drop cases -o" in gd.describe(wide.assign(cases=wide["cases_n"] + wide["cases_s"])).suggestion


def test_copies_and_matching_levels_are_no_totals():
    table = counts("ab")
    assert "totals" not in repr(gd.describe(table.assign(b=table["a"], c=0)))
    assert "totals" not in repr(gd.describe(counts("abc") + np.array([1000, 2000, 3012])))


def test_the_commands_carry_given_and_suggested_options_and_run(tmp_path, glarp, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = counts(["a", "b", "c"])
    table = table.assign(**{"All, together": table.sum(axis=1)}).cumsum().assign(junk=1, more=2)
    table.iloc[30, 0] = -999
    table.to_csv("my data.txt", sep=";")
    given = ["--separator", ";", "--drop", "junk", "--drop", "more", "--missing", "?"]
    _, out, _ = glarp("describe", "my data.txt", *given)
    assert "-999 in 'a'" in out
    single, auto = commands(out)
    assert single[2 : single.index("--family")] == auto[2:-2]
    assert glarp(*single, "--penalty", 0.1)[0] == 0
    data = gd.load("fit.zarr")._original_data()
    assert data["series"].values.tolist() == ["a", "b", "c"]
    assert data.max() < 40 and np.isnan(data[30:32, 0]).all()


@pytest.mark.slow
def test_the_totals_of_real_tables(real_data):
    admissions = gd.read(real_data / "flusight_admissions")
    assert "--drop US -o" in gd.describe(admissions).suggestion
    rows = pd.read_csv(real_data / "rki_influenza/IfSG_Influenzafaelle.tsv", sep="\t")
    rows["name"] = rows["Region"] + " / " + rows["Altersgruppe"]
    table = rows.pivot_table("Fallzahl", "Meldewoche", "name").reset_index(drop=True)
    words = shlex.split(gd.describe(table).suggestion)
    assert sorted(words[4:-2]) == ["--drop", "--drop", "00+", "Deutschland"]


def test_counts_that_never_reach_zero_get_a_command_with_their_absent_rows_as_zeros(glarp, tmp_path):
    days = pd.date_range("2021", periods=60, name="date")
    counts = pd.DataFrame(np.random.default_rng(0).poisson(2, (60, 3)), days, list("abc"))
    counts.melt(ignore_index=False).query("value > 0").to_csv(tmp_path / "cases.csv")
    assert "--absent zero" in glarp("describe", tmp_path / "cases.csv")[1].splitlines()[-1]
