import shlex
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.data.store.datasets import open_data, write_data
from glarp_dask.evaluate import describe as describe_module

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


@pytest.mark.parametrize("name", ["lh", "LakeHuron"])
def test_correlograms_and_ljung_box_match_r(name, real_data):
    theirs = pd.read_csv(real_data / "r_classic/r_fits.csv", index_col=[0, 1])["value"]
    ours = gd.describe(gd.read(real_data / f"r_classic/{name}.csv"), lags=10)
    for kind in ("acf", "pacf"):
        np.testing.assert_allclose(ours.correlogram[kind][0], theirs[f"{kind}({name})"], atol=1e-9)
    test = theirs[f'Box.test({name},lag=10,type="Ljung")']
    np.testing.assert_allclose(ours.table.loc[0, ["ljung_box", "ljung_box_p"]].astype(float), test, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("differences", [0, 1])
def test_bands_and_stationarity_tests_match_statsmodels(differences):
    from statsmodels.tsa.stattools import acf, adfuller, kpss

    values = gd.simulate("arima", order=(1, differences, 0), n_series=1, n_steps=200).data.values[:, 0]
    ours = gd.describe(values[:, None], lags=8)
    expected = [*adfuller(values, 5, autolag=None)[:2], *kpss(values, nlags="legacy")[:2]]
    np.testing.assert_allclose(
        ours.table.loc[0, ["adf", "adf_p", "kpss", "kpss_p"]].astype(float), expected, rtol=1e-6
    )
    centre, limits = acf(values, nlags=8, alpha=0.05)[:2]
    np.testing.assert_allclose(ours.correlogram["acf_band"][0], (limits[:, 1] - centre)[1:], rtol=1e-6)


def untidy():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(1, 0.2, 200).astype(float)
    frame = pd.DataFrame(
        {"counts": counts, "real": rng.normal(size=200), "copy": 3 - 2 * counts, "flat": 0.1, "void": np.nan},
        pd.date_range("2021-01-01", periods=200),
    )
    frame.iloc[3, 1] = np.inf
    return frame.drop(frame.index[9:14])


def test_odd_series_and_gaps_are_named():
    found = gd.describe(untidy())
    table, text = found.table.set_index("series"), repr(found)
    assert table["kind"].tolist() == ["counts", "real", "real", "constant", "empty"]
    assert table["duplicate_of"].dropna().to_dict() == {"copy": "counts"}
    assert table["missing"].tolist() == [5, 5, 5, 5, 200] and table.loc["real", "infinite"] == 1
    assert table.loc["counts", "dispersion"] == pytest.approx(
        untidy()["counts"].var() / untidy()["counts"].mean()
    )
    assert table.loc["real", "adf_p"] < 0.01
    assert "the longest has 5, from 2021-01-10" in text and "'copy' of 'counts'" in text


@given(st.integers(1, 4), st.integers(5, 100))
def test_chunks_and_blocks_do_not_matter(width, height):
    data = gd.describe(untidy())._data
    expected = gd.describe(data).table
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(describe_module, "_BLOCK_CELLS", 200 * width)
        pd.testing.assert_frame_equal(gd.describe(data.chunk(time=height, series=2)).table, expected)


@pytest.mark.parametrize("n_steps", [1, 2, 3, 7, 12])
def test_very_short_data_can_be_described(n_steps):
    found = gd.describe(np.c_[np.arange(n_steps) ** 2, np.zeros(n_steps)])
    assert f"2 series × {n_steps} steps" in repr(found)


def test_seasons_are_found_and_not_invented():
    rng, ticks = np.random.default_rng(0), np.arange(400)[:, None]
    seasonal = (
        np.c_[np.sin(2 * np.pi * ticks / 12), 2 * (ticks % 7 == 0)]
        + 0.01 * ticks
        + rng.normal(0, 0.5, (400, 2))
    )
    assert gd.describe(seasonal).table["period"].tolist() == [12, 7]
    assert gd.describe(seasonal, prepare="seasonal:12").table["period"].isna().tolist() == [True, False]
    plain = np.c_[
        gd.simulate("arima", order=(1, 1, 1), n_series=100, n_steps=400).data, rng.poisson(0.01, (400, 100))
    ]
    assert gd.describe(plain).table["period"].count() <= 1


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda rng: rng.poisson(2, (80, 3)), "glarp --family poisson"),
        (lambda rng: rng.negative_binomial(1, 0.1, (80, 3)), "glarp --family negative_binomial"),
        (lambda rng: rng.integers(0, 2, (80, 3)), "glarp --family bernoulli"),
        (lambda rng: rng.normal(1, 1, (80, 3)).cumsum(axis=0), "glarp --family gaussian --prepare diff"),
        (
            lambda rng: rng.normal(size=(84, 1)) + 9 * (np.arange(84)[:, None] % 7 == 0),
            "arima --seasonal-order 0,1,1,7",
        ),
    ],
)
def test_the_suggestion_suits_the_data(make, expected):
    values = make(np.random.default_rng(0))
    found = gd.describe(pd.DataFrame(values, pd.date_range("2020", periods=len(values))))
    assert found.suggestion == "glarp fit auto INPUT -o fit.zarr"
    single = "glarp fit {} INPUT {} -o fit.zarr".format(*expected.split(" ", 1))
    assert repr(found).splitlines()[-2].split(maxsplit=2) == ["one", "model", single]


@pytest.mark.parametrize("dated", [True, False])
def test_a_season_that_single_series_hide_is_found_in_the_panel(dated):
    weeks = pd.date_range("2020-01-06", periods=320, freq="7D") if dated else None
    rate = 0.05 * np.exp(np.cos(2 * np.pi * np.arange(320) / 52.18))
    found = gd.describe(pd.DataFrame(np.random.default_rng(0).poisson(rate[:, None], (320, 60)), weeks))
    assert found.table["period"].count() < 10
    assert ("a year (52 steps)" if dated else "52 steps") + " in the panel as a whole" in repr(found)


@pytest.mark.slow
def test_the_suggested_command_runs(tmp_path, glarp, monkeypatch):
    monkeypatch.chdir(tmp_path)
    untidy().rename(columns={"counts": r"$\oops$"}).replace(np.inf, 0).to_csv("it's mine.csv")
    files = ["-o", "table.csv", "--correlogram", "acf.csv", "--figure", "acf.png"]
    status, out, _ = glarp("describe", "it's mine.csv", "--drop", "real,copy", "--lags", 4, *files)
    assert status == 0
    assert pd.read_csv("acf.csv")["lag"].max() == 4 and (tmp_path / "acf.png").read_bytes()[1:4] == b"PNG"
    assert glarp(*shlex.split(out.splitlines()[-2])[3:])[0] == 0
    assert glarp(*shlex.split(out.splitlines()[-1])[2:])[0] == 0
    assert gd.load("fit.zarr").status["series"].values.tolist() == pd.read_csv("table.csv")["series"].tolist()
    assert glarp("describe", "it's mine.csv", "--lags", 500)[0] == 2


@pytest.mark.slow
def test_the_figure_is_drawn_while_staged_data_last(tmp_path, glarp, monkeypatch):
    @contextmanager
    def staged(data):
        write_data(data, tmp_path / "staged.zarr")
        yield open_data(tmp_path / "staged.zarr")
        shutil.rmtree(tmp_path / "staged.zarr")

    monkeypatch.setattr("glarp_dask.cli.shared.staged", staged)
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(60, 2)))
    assert glarp("describe", tmp_path / "a.npy", "--figure", tmp_path / "acf.png")[0] == 0
    assert (tmp_path / "acf.png").read_bytes()[1:4] == b"PNG"


def test_gaps_make_no_partial_correlations_in_a_random_walk():
    rng = np.random.default_rng(0)
    whole = rng.normal(0.5, 1, 500).cumsum()
    gappy = np.where(np.isin(np.arange(500), rng.choice(500, 14, replace=False)), np.nan, whole)
    found = gd.describe(gappy, lags=10).correlogram.isel(series=0)
    assert found["pacf"][0] > 0.97
    assert abs(found["pacf"][1:]).max() < 0.12
    assert (found["pacf_band"].diff("lag") > 0).all()
