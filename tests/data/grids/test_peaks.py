import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import glarp_dask as gd
from glarp_dask.data.readers.grids.peaks import keep_peaks
from glarp_dask.data.readers.options import PeakOptions
from glarp_dask.data.series import as_series

NAN = np.nan


@pytest.mark.parametrize(
    ("decluster", "expected"),
    [
        (0, [5, 7, 9, 5, 8, NAN, 5, 6, 6]),
        (1, [5, 5, 9, 5, 8, NAN, 5, 6, 5]),
        (2, [5, 5, 9, 5, 5, NAN, 5, 6, 5]),
    ],
)
def test_only_the_peak_of_a_cluster_is_kept(decluster, expected):
    peaks = keep_peaks(
        as_series([1, 7, 9, 5, 8, NAN, 2, 6, 6]), PeakOptions(threshold="5", decluster=decluster)
    )
    np.testing.assert_array_equal(peaks[:, 0], expected)
    assert peaks["threshold"].values.tolist() == [5]


def test_a_cluster_ends_with_its_segment():
    peaks = keep_peaks(as_series([np.array([1, 7]), np.array([9, 1])]), PeakOptions(threshold=5, decluster=3))
    assert peaks.values.ravel().tolist() == [5, 7, 9, 5]


@given(st.integers(1, 200), st.integers(1, 5), st.sampled_from(["f4", "f8"]))
def test_quantiles_and_peaks_do_not_depend_on_chunks(height, width, dtype):
    values = np.random.default_rng(0).gumbel(size=(200, 5)).astype(dtype)
    values[:50, 1] = NAN
    options = PeakOptions(threshold="90%", decluster=2)
    peaks = keep_peaks(as_series(values).chunk(time=height, series=width), options)
    assert peaks.chunks and (peaks.min("time") == peaks["threshold"]).all()
    np.testing.assert_allclose(peaks["threshold"], np.nanquantile(values, 0.9, axis=0), rtol=1e-6)
    alone = [keep_peaks(as_series(series), options).values for series in values.T]
    np.testing.assert_array_equal(peaks, np.hstack(alone))


def test_thresholds_that_cannot_serve():
    data = as_series(np.array([[1, 1], [2, 9.0]]))
    with pytest.warns(gd.DataWarning, match="no peaks: '0'"):
        keep_peaks(data, PeakOptions(threshold=5))
    with pytest.raises(gd.InputError, match="highest is 9"):
        keep_peaks(data, PeakOptions(threshold=10))
    for text in ("q95", "high", "nan"):
        with pytest.raises(gd.InputError, match="threshold"):
            PeakOptions(threshold=text)
