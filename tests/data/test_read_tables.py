import bz2
import gzip
import io
import json
import logging
import lzma
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from glarp_dask._core import text
from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers.options import ReadOptions
from glarp_dask.data.readers.tables.frames import read_frame

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask._core.errors.DataWarning")

DAYS = pd.date_range("2021-01-10", periods=6, name="date")
WIDE = pd.DataFrame(
    {
        "Zürich": [1.5, -2.25, np.nan, 4, 5, 6],
        "007": [1200, 1300.5, 2500, 12, 0, 7],
        "b c": [3, 4, 5, 1, 0, 2],
    },
    DAYS,
).astype(float)
CLEAN = WIDE.to_csv()


@pytest.fixture
def load(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / name, **options)

    return write_and_read


def same(data, frame=WIDE):
    assert sorted(data["series"].values) == sorted(frame.columns)
    assert list(data.indexes["time"]) == list(frame.index)
    np.testing.assert_array_equal(data.sel(series=list(frame.columns)), frame)


def dated(spell):
    return WIDE.set_axis(pd.Index([spell(day) for day in DAYS], name="date")).to_csv()


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("inner.csv", content)
    return buffer.getvalue()


HEADER, BODY = CLEAN.split("\n", 1)
LONG = WIDE.reset_index().melt("date", var_name="place", value_name="level")
VARIANTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "accent apart": CLEAN.replace("ü", "u\u0308"),
    "cr": CLEAN.replace("\n", "\r"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": WIDE.to_csv(sep="\t"),
    "bars": WIDE.to_csv(sep="|"),
    "spaces": WIDE.to_csv(sep=" ", na_rep="NA"),
    "aligned": WIDE.to_csv(sep=" ", na_rep="NA").replace(" ", "   "),
    "decimal commas": WIDE.to_csv(sep=";", decimal=","),
    "quoted decimal commas": WIDE.to_csv(decimal=","),
    "thousands": WIDE.to_csv(float_format="{:,.2f}".format),
    "thousands points": WIDE.to_csv(
        sep=";", float_format=lambda x: f"{x:_.2f}".replace(".", ",").replace("_", ".")
    ),
    "padded": CLEAN.replace(",", " , ").replace("date", "DATE"),
    "all quoted": WIDE.to_csv(quoting=1),
    "titles": "Levels, by place\nExported,2021-02-01\n\n" + CLEAN + "\nSource: a survey\n",
    "comments": "# made by hand, twice\n# " + CLEAN,
    "declared separator": "sep=;\n" + WIDE.to_csv(sep=";"),
    "units": f"{HEADER}\n,(m),(m),(kg)\n{BODY}",
    "groups": ",North,,South\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2021-01-12", "\n\n,,,\n  \n2021-01-12") + ",,,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "total row": CLEAN + "Total,14.25,5019.5,15\n",
    "index column": WIDE.reset_index().to_csv(),
    "row names of R": WIDE.to_csv(index_label=False),
    "total column": WIDE.assign(Total=WIDE.sum(axis=1)).to_csv(),
    "text column": WIDE.assign(note=list("abcabc")).to_csv(),
    "reversed": WIDE[::-1].to_csv(),
    "turned": WIDE.T.to_csv(),
    "long": LONG.to_csv(index=False),
    "long, shuffled": LONG.sample(frac=1, random_state=0).to_csv(index=False),
    **{f"missing as {word}": WIDE.to_csv(na_rep=word) for word in ("NA", "n/a", "NaN", "null", "-", "#N/A")},
    **{
        form: dated(lambda day, form=form: day.strftime(form))
        for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%A, %B %d, %Y")
    },
    "twelve-hour clock": dated(lambda day: day.strftime("%m/%d/%Y 12:00 AM")),
    "epoch": dated(lambda day: int(day.timestamp())),
    "epoch milliseconds": dated(lambda day: int(day.timestamp()) * 1000),
    "serial": dated(lambda day: (day - pd.Timestamp("1899-12-30")).days),
    "decimal years": dated(lambda day: round(2021 + (day.day - 1) / 365, 4)),
    "split": WIDE.assign(Day=DAYS.day, Month=DAYS.month, Year=DAYS.year).to_csv(index=False),
    "date and clock": WIDE.assign(clock="00:00").to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_variant_reads_like_the_clean_file(load, name):
    same(load(VARIANTS[name]))


def test_other_formats(load, tmp_path):
    same(load(WIDE.to_parquet(), "a.parquet"))
    same(load(LONG.astype({"place": "category"}).to_parquet(), "no ending"))
    same(load(WIDE.reset_index().to_json(orient="records", lines=True, date_format="iso"), "a.jsonl"))
    same(load(LONG.to_json(orient="records", date_format="iso", indent=1), "a.json"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        WIDE.to_excel(book, sheet_name="Levels", startrow=2, startcol=1)
        (2 * WIDE).to_excel(book, sheet_name="Doubled")
    same(read(tmp_path / "a.xlsx"))
    same(read(tmp_path / "a.xlsx", sheet="doubled"), 2 * WIDE)
    for name in ("a.parquet", "a.jsonl", "a.json", "a.xlsx"):
        with pytest.raises(InputError, match="cut short"):
            load((tmp_path / name).read_bytes()[:-25], name)


def test_blocks_do_not_matter(load, monkeypatch):
    frame = pd.DataFrame(
        {"a": np.arange(200) % 7 / 4, "b": 1.0}, pd.date_range("2021-01-01", periods=200, freq="3h")
    )
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 300)
    # The first block has no day past the 12th.
    same(load(frame.assign(note="two\nlines").to_csv(date_format="%d/%m/%Y %H:%M")), frame)
    with pytest.raises(InputError, match=r"line 202, column 'b': 'oops'"):
        load(frame.to_csv() + "2021-01-26 00:00:00,1,oops\n")


@pytest.mark.parametrize(
    ("content", "cause", "options", "shape"),
    [
        ("d,a\n01/02/2020,1\n02/02/2020,2\n", "dayfirst", {"dayfirst": True}, (2, 1)),
        (
            "d,a\n2020-01-01,1\n2020-01-01,2\n2020-01-02,2\n",
            "2020-01-01 occurs.*'agg'",
            {"agg": "max"},
            (2, 1),
        ),
        ("a;b\n1,234;2\n2,345;3\n", "'1,234'.*'decimal'", {"decimal": ","}, (2, 2)),
        ("level\n1,5\n2,25\n3,5\n", "decimal=','", {"decimal": ","}, (3, 1)),
        ("a,b\n1,2\n3,lost\n5,6\n", "line 3, column 'b': 'lost'.*'missing'", {"missing": "lost"}, (3, 2)),
        ("Москва,b\n1,2\n3,4\n".encode("cp1251"), "'encoding'", {"encoding": "cp1251"}, (2, 2)),
        ("time,a\n0,1\n0.3,1\n1,1\n2.5,1\n", "not evenly spaced.*'every'", {"every": 1}, (3, 1)),
        ("t,a\n2020-01-01 10:00 EST,1\n2020-01-01 11:00 EST,1\n", "'timezone'", {"timezone": "EST"}, (2, 1)),
        ("date,a\nspring,1\nsummer,2\n", "'spring'.*'drop'", {"drop": "date"}, (2, 1)),
        ("time,p,q\n1,a,b\n1,b,a\n2,a,b\n", "'p', 'q'.*'series'", {"series": "p"}, (2, 2)),
        ("day,site,u,v\n1,a,1,2\n1,b,1,2\n2,a,1,2\n2,b,1,2\n", "'value'.*'u', 'v'", {"value": "v"}, (2, 2)),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(load, content, cause, options, shape):
    with pytest.raises(InputError, match=cause):
        load(content)
    assert load(content, **options).shape == shape


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n\n", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        (CLEAN[:-9], {}, "line 7 has 2 cells"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut short"),
        (bytes(range(256)) * 9, {}, "not text"),
        (CLEAN.replace("2021-01-12", "2021-02-30"), {}, "line 4.*'2021-02-30' is not a time"),
        (CLEAN.replace("4.0,12", '"4.0,12'), {}, "line 5: a quotation mark"),
        ("date,a\n2020-01-01,~0.1\n2020-01-02,~0.1\n2020-01-03,3\n", {}, "'~0.1' is not a number"),
        (CLEAN, {"time": "dates"}, "Did you mean 'date'"),
        (CLEAN, {"drop": "Zurich"}, "Did you mean 'Zürich'"),
        (CLEAN, {"every": "often"}, "length of time"),
        (CLEAN, {"every": "1h"}, "shorter than the data's own step"),
        (CLEAN, {"timezone": "Mars/Olympus"}, "time zone"),
    ],
)
def test_refusals(load, content, options, message):
    with pytest.raises(InputError, match=message):
        load(content, **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (VARIANTS["index column"], "index of the rows"),
        (VARIANTS["total column"], "total of the others"),
        (VARIANTS["reversed"], "sorted"),
        (VARIANTS["cp1252"], "Windows-1252"),
        (WIDE.to_csv(na_rep="-9999"), "missing=-9999"),
        (WIDE.to_csv(na_rep="inf"), "infinite"),
        ("a,a\n1,2\n3,5\n", "repeated: 'a'"),
        ("\n".join(["1.5 2.5 " * 10] * 3), "transposed"),
        (WIDE.drop(DAYS[2]).to_csv(), "1 of 6 time steps have no row"),
    ],
)
def test_warnings_are_given_and_kept(load, content, note):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = load(content)
    assert any(note in kept for kept in data.attrs["notes"])
    assert any(note in str(warning.message) for warning in caught)


def test_a_sentinel_can_be_named(load):
    same(load(WIDE.to_csv(na_rep="-9999.0"), missing=-9999))


@pytest.mark.parametrize(
    ("content", "labels", "n_rows"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", [0, 1, 2], 3),
        ("0,0,0\n.5,.5,.5\n.1,.2,.3\n.4,.5,.6\n", [0, 1, 2], 4),
        ("0,1,2\n" + "1,0,4\n" * 12, ["0", "1", "2"], 12),
        ("1990 5 7\n1991 6 8\n1992 3 1\n", [0, 1, 2], 3),
        ("month,a\nJan 2020,1\nFeb 2020,2\nMar 2020,3\n", ["a"], 3),
        ("T,wind\n10.1,3\n10.5,2\n11.8,4\n12,1\n", ["T", "wind"], 4),
        ("t,wind\n10,3\n10.5,2\n11,4\n", ["wind"], 3),
        ("NaN,NaN\n1,2\n3,4\n", [0, 1], 3),
        ("1.5\n2.5\n3.5\n", [0], 3),
        ("wind speed\n1.5\nNA\n3.5\n", ["wind speed"], 3),
        ("0,1,2\n.5,.5,.5\n.1,.2,.3\n.4,.5,.6\n", ["0", "1", "2"], 3),
        (",0,1\n0,5,5\n1,1,2\n2,4,4\n", ["0", "1"], 3),
        ('"12","7"\n1,2\n3,4\n', ["12", "7"], 2),
        ("date,12,7\n2020-01-01,1,2\n2020-01-02,3,4\n", ["12", "7"], 2),
        ("2020-01-01 1 2\n2020-01-02 3 4\n", [0, 1], 2),
        ("a,b\n1,2\n,\n3,4\n", ["a", "b"], 3),
        (" L \t1\t2\t3\t4\t\n R \t5\t6\t7\t9\t\n", ["L", "R"], 4),
        ("place,1990,1991,1992\nx,5,6,8\ny,1,2,2\n", ["x", "y"], 3),
        ("Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec\n1990" + ",1" * 12, ["table"], 12),
    ],
)
def test_headers_and_orientation(load, content, labels, n_rows):
    data = load(content)
    assert (data["series"].values.tolist(), len(data)) == (labels, n_rows)


def test_the_clocks_go_back(load):
    hours = pd.date_range("2021-10-30 22:00", periods=8, freq="h", tz="Europe/London", name="time")
    frame = pd.DataFrame({"a": np.arange(8.0), "b": 1.0}, hours)
    local = frame.tz_localize(None)
    with pytest.raises(InputError, match="timezone"):
        load(local.to_csv())
    for table in (frame, local, local[::-1], local.melt(ignore_index=False), frame.tz_convert("UTC")):
        data = load(table.to_csv(), timezone="Europe/London")
        same(data, frame)
        assert str(data.indexes["time"].tz) == "Europe/London"
    same(load(frame.to_csv()), frame)
    same(load(frame.to_parquet(), "a.parquet"), frame)
    with pytest.raises(InputError, match="skipped"):
        load("time,a\n2021-03-28 00:30,1\n2021-03-28 01:30,1\n", timezone="Europe/London")


def test_several_files(tmp_path):
    for number in (10, 2):
        (tmp_path / "runs").mkdir(exist_ok=True)
        (WIDE * number).to_csv(tmp_path / f"runs/run{number}.csv", index=False)
        WIDE[["007"]][number // 2 - 1 :].to_csv(tmp_path / f"site{number}.csv")
    (tmp_path / "runs/README.txt").write_text("Two runs.")
    runs = read(tmp_path / "runs")
    assert runs["segment"].values.tolist() == [0] * 6 + [1] * 6 and runs[[0, 6], 0].values.tolist() == [3, 15]
    assert read(tmp_path / "runs", stack="series")["series"].values[3] == "run10/Zürich"
    sites = read(str(tmp_path / "site*.csv"))
    assert sites["series"].values.tolist() == ["site2", "site10"]
    assert sites.count("time").values.tolist() == [6, 2]
    with pytest.raises(InputError, match="No file matches"):
        read(tmp_path / "*.tsv")


def test_coordinates_mask_and_top(load, tmp_path):
    (tmp_path / "named.csv").write_text(
        "name;Latitude;Longitude\nb c;1,5;4\n007;2,5;5\nZürich;3,5;6\nfar;0;0\n"
    )
    (tmp_path / "plain.csv").write_text("x,y\n1,2\n3,4\n5,6\n")
    (tmp_path / "keep.txt").write_text("1\n0\n1\n")
    assert load(CLEAN, coords=tmp_path / "named.csv")["lat"].values.tolist() == [3.5, 2.5, 1.5]
    data = load(CLEAN, coords=tmp_path / "plain.csv", mask=tmp_path / "keep.txt")
    assert data["x"].values.tolist() == [1, 5] and "by position" in data.attrs["reading"]
    assert load(CLEAN, mask=tmp_path / "keep.txt", invert_mask=True)["series"].values.tolist() == ["007"]
    assert load(CLEAN, top=2)["series"].values.tolist() == ["Zürich", "007"]
    with pytest.raises(InputError, match="3 rows for 2 series"):
        load(CLEAN, coords=tmp_path / "plain.csv", drop="007")


def test_a_read_says_what_it_understood_and_can_be_repeated(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(VARIANTS["%d/%m/%Y"])
    (tmp_path / "keep.txt").write_text("1\n0\n1\n")
    monkeypatch.setattr(logging.getLogger("glarp_dask"), "propagate", True)
    with caplog.at_level(logging.INFO, "glarp_dask"):
        data = read("a.csv", mask="keep.txt")
    assert caplog.messages == [data.attrs["reading"]]
    assert "2 series × 6 steps of 1 day" in caplog.text and "day first" in caplog.text
    monkeypatch.chdir("/")
    source = json.loads(json.dumps(data.attrs))["source"]
    xr.testing.assert_identical(read(source["paths"], **source["options"]), data)


def test_read_frame(tmp_path):
    (tmp_path / "a.txt").write_text("Edges\n\nfrom;to;n;weight;\n007; x ;1;0,5;\n12;NA;2;n/a;\n")
    expected = pd.DataFrame({"from": ["007", "12"], "to": ["x", "NA"], "n": [1, 2], "weight": [0.5, np.nan]})
    pd.testing.assert_frame_equal(read_frame(tmp_path / "a.txt"), expected)
    (tmp_path / "b.txt").write_text("a b\rb c\r")
    assert read_frame(tmp_path / "b.txt").to_dict("list") == {0: ["a", "b"], 1: ["b", "c"]}


def test_every_option_has_help():
    assert all(field.description for field in ReadOptions.model_fields.values())


def test_a_small_table_needs_no_heavy_import(tmp_path):
    (tmp_path / "wide.csv").write_text(CLEAN)
    (tmp_path / "untidy.csv").write_text(WIDE.drop(DAYS[2])[::-1].to_csv(date_format="%d/%m/%Y"))
    (tmp_path / "log.csv").write_text(
        "time,user\n2021-01-01 10:00,a\n2021-01-01 10:07,b\n2021-01-01 10:09,a\n"
    )
    script = (
        "import sys; from glarp_dask.data.read import read\n"
        "for path in sys.argv[1:]:\n"
        "    read(path); print(*{'zarr', 'dask.array', 'scipy'} & set(sys.modules), end='.')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *tmp_path.iterdir()], capture_output=True, check=True
    )
    assert done.stdout == b"..."


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("时间", "gbk"), ("压力", "gbk"), ("Zürich", "gbk"), ("창원", "cp949"), ("청주", "cp949")],
)
def test_double_byte_text_is_not_taken_for_western(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_bytes(f"{name},b\n1,2\n3,4\n".encode(encoding))
    with pytest.raises(InputError, match="'encoding'"):
        read_frame(tmp_path / "a.csv")
    assert read_frame(tmp_path / "a.csv", encoding=encoding).columns[0] == name


@pytest.mark.parametrize("name", ["Conceição", "Größe", "µg/m³", "“Été”", "Þórshöfn"])
def test_western_text_is_read(tmp_path, name):
    (tmp_path / "a.csv").write_bytes(f"{name},b\n1,2\n3,4\n".encode("cp1252"))
    assert read_frame(tmp_path / "a.csv").columns[0] == name


def test_a_foreign_line_far_down_is_numbered_from_the_top(load, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 300)
    with pytest.raises(InputError, match="near line 202"):
        load(("a,b\n" + "1,2\n" * 200 + "Москва,3\n").encode("cp1251"))
