import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import glarp_dask as gd
from glarp_dask.data.readers.tables.parquet import _period_starts, _periods

DAYS = pd.date_range("2020-01-01", periods=12, name="date")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), DAYS, ["A", "B c/d"])
LONG = WIDE.reset_index().melt("date", var_name="station", value_name="flow")


def assert_is_the_table(data):
    assert "segment" not in data.coords and data["series"].values.tolist() == list(WIDE)
    assert data.indexes["time"].equals(DAYS)
    np.testing.assert_array_equal(data, WIDE)


def write_parts(folder, names, frames):
    folder.mkdir()
    for name, frame in zip(names, frames, strict=True):
        frame.to_parquet(folder / f"{name}.parquet")
    return folder


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("flow", ["part-00000-a.snappy", "part-00001-a.snappy", "part-00002-a.snappy"]),
        ("flow", ["part.2", "part.9", "part.10"]),
        ("flow.parquet", "abc"),
    ],
)
def test_parts_are_one_table(tmp_path, folder, names):
    path = write_parts(tmp_path / folder, names, [WIDE[:5], WIDE[:0], WIDE[5:]])
    assert_is_the_table(gd.read(path))
    assert_is_the_table(gd.read(path / "*.parquet"))


def test_other_files_of_a_folder_are_still_runs(tmp_path):
    path = write_parts(tmp_path / "runs", ["run1", "run2"], [WIDE[:5], WIDE[5:]])
    assert len(set(gd.read(path)["segment"].values)) == 2
    (path / "_SUCCESS").touch()
    assert_is_the_table(gd.read(path))
    assert len(set(gd.read(path, stack="segments")["segment"].values)) == 2
    (path / "_delta_log").mkdir()
    with pytest.raises(gd.InputError, match="Delta Lake"):
        gd.read(path)


def test_the_names_of_partitions_are_a_column(tmp_path):
    LONG.to_parquet(tmp_path / "flow", partition_cols=["station"])
    assert_is_the_table(gd.read(tmp_path / "flow"))
    assert_is_the_table(gd.read(tmp_path / "flow", series="station", value="flow"))


def test_nested_partitions_may_hold_the_time(tmp_path):
    table = LONG.assign(date=LONG["date"].dt.strftime("%Y-%m-%d"))
    table.to_parquet(tmp_path / "flow", partition_cols=["date", "station"])
    assert_is_the_table(gd.read(tmp_path / "flow"))


def test_a_data_set_behind_a_url():
    import fsspec

    LONG.to_parquet("memory://sets/flow.parquet", partition_cols=["station"])
    try:
        assert_is_the_table(gd.read("memory://sets/flow.parquet"))
    finally:
        fsspec.filesystem("memory").rm("/sets", recursive=True)


def test_parts_that_differ_in_their_columns(tmp_path):
    names = ["part-0", "part-1"]
    path = write_parts(tmp_path / "a", names, [WIDE[:5].round().astype(int)[["A"]], WIDE[5:].iloc[:, ::-1]])
    with pytest.warns(gd.DataWarning, match=r"part-0\.parquet lacks the columns 'B c/d'"):
        data = gd.read(path)
    np.testing.assert_array_equal(data[5:], WIDE[5:])
    assert data[:5, 1].isnull().all()
    with pytest.raises(gd.InputError, match="do not agree on their columns"):
        gd.read(write_parts(tmp_path / "b", names, [WIDE[:5], WIDE[5:].astype(str)]))
    (path / "part-1.parquet").write_bytes(b"PAR1")
    with pytest.raises(gd.InputError, match=r"part-1\.parquet is cut short"):
        gd.read(path)


@pytest.mark.parametrize(("frequency", "step"), [("M", "MS"), ("Q", "3MS"), ("Y", "YS"), ("h", "1h")])
def test_a_period_index(tmp_path, frequency, step):
    periods = pd.period_range("2020-01-01", periods=12, freq=frequency)
    WIDE.set_axis(periods).to_parquet(tmp_path / "a.parquet")
    parts = write_parts(
        tmp_path / "b.parquet", "ab", [WIDE.set_axis(periods)[:5], WIDE.set_axis(periods)[5:]]
    )
    for data in map(gd.read, (tmp_path / "a.parquet", parts)):
        assert data.attrs["step"] == step and data.indexes["time"].equals(periods.to_timestamp())


def test_periods_that_arrive_as_integers(tmp_path):
    """As in a new process, where pandas has not told Arrow of its types."""
    described = pa.Table.from_pandas(WIDE.set_axis(pd.period_range("2020-01", periods=12, freq="M"))).schema
    table = pa.table([WIDE["A"].values, np.arange(600, 612)], ["A", "__index_level_0__"])
    pq.write_table(table.replace_schema_metadata(described.metadata), tmp_path / "a.parquet")
    assert str(gd.read(tmp_path / "a.parquet").indexes["time"][1].date()) == "2020-02-01"
    marks = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "A-DEC"}'}
    assert _periods(pa.schema([pa.field("year", pa.int64(), metadata=marks)])) == {"year": "A-DEC"}
    assert _period_starts(pa.array([50, None]), "A-DEC").to_pylist() == [pd.Timestamp("2020"), None]
