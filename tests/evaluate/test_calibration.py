import pytest

from benchmarks.calibration import WELL_SPECIFIED, simulated_coverage


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
@pytest.mark.parametrize("name", WELL_SPECIFIED)
def test_bands_cover_what_they_claim(name):
    assert 0.87 <= simulated_coverage(name) <= 0.93
