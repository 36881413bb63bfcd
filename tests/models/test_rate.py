import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import glarp_dask as gd
from benchmarks.classical_calibration import bands
from glarp_dask.engine import blocks


def test_the_rate_is_an_exponential_average_and_chances_are_poisson():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(3, (50, 2)).astype(float))
    counts.iloc[20, 0] = np.nan
    fit = gd.EventRate(decay=0.8).fit(counts)
    rates = (
        pd.concat([counts.mean().to_frame().T, counts])
        .ewm(alpha=0.2, adjust=False, ignore_na=True)
        .mean()
        .values
    )
    np.testing.assert_allclose(fit.predict(counts)["predicted_mean"][1:], rates[1:-1])
    np.testing.assert_allclose(fit.probability([0, 4], steps=2), stats.poisson.pmf([[0], [4]], 2 * rates[-1]))
    np.testing.assert_allclose(fit.probability(1, history=counts[:10]), stats.poisson.pmf(1, rates[10]))
    np.testing.assert_allclose(fit.forecast(5, paths=4000)["predicted_mean"], [rates[-1]] * 5, rtol=0.03)


def test_each_series_finds_its_own_smoothing():
    quick, slow = (
        gd.simulate("rate", decay=decay, baseline=0.1, n_series=5, n_steps=3000).data
        for decay in (0.25, 0.875)
    )
    fit = gd.EventRate().fit(np.c_[quick, slow])
    assert fit.decay[:5].values == pytest.approx(0.25) and fit.decay[5:].values == pytest.approx(
        0.875, abs=0.07
    )


@pytest.mark.slow
def test_bands_cover():
    assert all(0.87 < share < 0.93 for share in bands(gd.EventRate(), "rate", n_series=150).values())


@given(st.permutations(range(6)), st.integers(1, 4))
def test_order_chunks_and_blocks_do_not_matter(order, width):
    data = gd.simulate("rate", n_series=6, n_steps=100).data
    expected = gd.EventRate().fit(data).rate[list(order)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_BLOCK_CELLS", 100 * width)
        xr.testing.assert_allclose(gd.EventRate().fit(data[:, list(order)].chunk(time=9)).rate, expected)


def test_odd_series_are_marked_and_measurements_refused():
    values = np.c_[np.arange(20) % 3, np.zeros(20), np.full(20, np.nan), np.full(20, 0.5)]
    with pytest.warns(gd.DataWarning, match="'3' is 0.5 at time 0"):
        fit = gd.EventRate().fit(values)
    assert fit.status.values.tolist() == ["converged", "silent", "missing", "not counts"]
    np.testing.assert_array_equal(fit.forecast(3, (0.9,))["quantiles"][0, -1, 1:], [0, np.nan, np.nan])
    with pytest.raises(gd.InputError, match="whole numbers"):
        gd.EventRate().fit(values[:, 3:])
    with pytest.raises(gd.InputError, match="`events`"):
        fit.probability(-1)


def test_pairs_from_the_command_line(tmp_path, glarp):
    (tmp_path / "calls.csv").write_text(
        "time,from,to\n" + "".join(f"2024-01-{day:02},a,{'bbc'[day % 3]}\n" for day in range(1, 31))
    )
    words = [
        "--time",
        "time",
        "--series",
        "from,to",
        "--every",
        "D",
        "--decay",
        "1",
        "-o",
        tmp_path / "fit.zarr",
    ]
    assert glarp("fit", "rate", tmp_path / "calls.csv", *words)[0] == 0
    assert gd.load(tmp_path / "fit.zarr").rate.to_series().to_dict() == pytest.approx(
        {"a → b": 2 / 3, "a → c": 1 / 3}
    )
