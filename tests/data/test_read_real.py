import numpy as np
import pytest

from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers.tables.frames import read_frame
from glarp_dask.data.time.clock import step_seconds

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask._core.errors.DataWarning")

# Pattern, options, rows with data, series.
TABLES = [
    ("nab_tweets", {}, 15_902, 10),
    ("hungary_chickenpox/*.csv", {}, 522, 20),
    ("chicago_burglary/crime.csv", {}, 72, 552),
    ("finance/*header.csv", {}, 4000, 25),
    ("netsim_sim3_50subj", {"transpose": True}, 50 * 200, 15),
    ("kirby21_roi/visit_*/127/tc.txt", {}, 2 * 210, 283),
    ("nitime/fmri_timeseries.csv", {}, 250, 31),
    ("nitime/event_related_fmri.csv", {}, 3360, 2),
    ("haxby2001/BOLD/*/bold_moest.txt", {}, 12 * 121, 6),
    ("surface_brainspace/*confounds.txt", {}, 652, 29),
    ("confounds_nilearn/test_desc*.tsv", {}, 30, 189),
    ("confounds_ciftify/PINT", {"transpose": True}, 149, 80),
    ("confounds_ciftify/rois", {"transpose": True}, 152, 5),
    ("uk_wind_gnar/log_wind.csv", {"coords": "stations.csv"}, 721, 102),
    ("german_wind_max", {}, 17_926, 5),
    ("french_wind/wind.csv", {"drop": ["H2", "T2"], "coords": "stations.csv"}, 17_209, 4),
    ("knmi_summer_gusts/gusts.csv", {"coords": "stations.csv"}, 672, 22),
    ("knmi_annual_max_gusts/gusts.csv", {"coords": "stations.csv"}, 42, 35),
    ("danube/discharge_daily*", {"coords": "stations.csv"}, 41_352, 9),
    ("danube/discharge_declustered.csv", {"drop": "year"}, 428, 31),
    ("sst_cressie_wikle/SSTdata.csv", {"transpose": True, "coords": "SSTlonlat.csv"}, 399, 2520),
    ("sst_cressie_wikle/SOI.csv", {"missing": -99.99}, 152 * 12 - 3, 1),
    ("r_classic/AirPassengers.csv", {}, 144, 1),
    ("r_classic/LakeHuron.csv", {}, 98, 1),
    ("r_classic/discoveries.csv", {}, 100, 1),
    ("r_classic/lh.csv", {}, 48, 1),
    ("r_classic/lynx.csv", {}, 114, 1),
]
# Pattern, options, events, series.
LOGS = [
    ("collegemsg_pypi", {"every": "1h"}, 59_835, 1350),
    ("email_eu_core", {"time": 2, "series": 0, "every": "1D"}, 332_334, 824),
    ("hippocampus_spikes", {}, 28_829, 31),
    ("spikes_nwb_pynapple", {}, 21_354, 3),
]


@pytest.mark.parametrize(("pattern", "options", "n_rows", "n_series"), TABLES)
def test_tables_and_arrays(real_data, pattern, options, n_rows, n_series):
    if "coords" in options:
        options = options | {"coords": (real_data / pattern).with_name(options["coords"])}
    data = read(real_data / pattern, **options)
    assert data.dropna("time", how="all").shape == (n_rows, n_series)
    if "coords" in options:
        assert np.isfinite(data["lon" if "lon" in data.coords else "x"]).all()


@pytest.mark.parametrize(("pattern", "options", "n_events", "n_series"), LOGS)
def test_logs(real_data, pattern, options, n_events, n_series):
    data = read(real_data / pattern, **options)
    assert (data.values.sum(), data.sizes["series"]) == (n_events, n_series)


def test_bins_chosen_for_messages(real_data):
    assert 60 <= step_seconds(read(real_data / "collegemsg_pypi", top=100)) <= 120


def test_side_tables(real_data):
    assert read_frame(real_data / "finance/random-rels_20_1A.csv").iloc[0].tolist() == [2, 23, 1]
    assert read_frame(real_data / "danube/flow_edges.csv").columns.tolist() == ["from", "to"]
    assert read_frame(real_data / "chicago_burglary/pop.csv")["x"].shape == (552,)


def test_placeholders_get_a_clear_error(real_data):
    empty = [
        path
        for path in (real_data / "bids_layout").rglob("*.*")
        if path.is_file() and not path.stat().st_size
    ]
    assert empty
    for path in empty:
        with pytest.raises(InputError, match="is empty"):
            read(path)
