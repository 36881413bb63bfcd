import functools
import hashlib
import http.server
import threading
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import glarp_dask as gd
from glarp_dask._core.yaml_file import load_yaml
from glarp_dask.data.catalog.entries import load_catalog

SHIPPED = Path(__file__).parents[2] / "data_catalog.yaml"
TABLE = "date,flu,rsv\n01/02/2021,3,1\n02/02/2021,5,0\n03/02/2021,4,2\n"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GLARP_CATALOG", raising=False)


def catalog(*entries):
    lines = "".join(f"  {entry}\n" for entry in entries)
    Path("data_catalog.yaml").write_text(f"format_version: 1\ndatasets:\n{lines}")


def write(name, text=TABLE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_a_name_works_wherever_a_path_does(glarp, monkeypatch):
    write("raw/cases.csv")
    catalog("cases: {path: raw/cases.csv, read: {dayfirst: true, drop: rsv}, license: CC0, credit: }")
    expected = gd.read("raw/cases.csv", dayfirst=True, drop="rsv")
    monkeypatch.chdir("raw")
    assert gd.read("cases").identical(expected)
    assert list(gd.read("cases", drop="flu")["series"].values) == ["rsv"]
    assert glarp("ingest", "cases", "-o", "a.zarr")[0] == 0
    assert gd.read("a.zarr").equals(expected)
    with pytest.raises(gd.InputError, match="Did you mean 'cases'"):
        gd.read("case")
    write("cases", "x\n4\n1\n7\n")
    assert list(gd.read("cases")["series"].values) == ["x"]


def test_labels_choose_files_and_their_side_files():
    for subject, mask in (("01", "1\n0\n"), ("10", "0\n1\n")):
        write(f"masks/{subject}.txt", mask)
        for visit in "ab":
            write(f"{subject}/{subject}_{visit}.csv")
    write("01/10_a.csv")
    catalog(
        "s: {path: '{subject}/{subject}_{visit}.csv', read: {dayfirst: true, mask: 'masks/{subject}.txt'}}"
    )
    assert len(load_catalog("data_catalog.yaml")["s"].files()) == 4
    assert gd.read("s:subject=1").shape == (6, 1)
    assert list(gd.read("s:subject=10,visit=b")["series"].values) == ["rsv"]
    with pytest.raises(gd.InputError, match="No file has the visit 'c'"):
        gd.read("s:visit=c")


def test_checksums_and_check(glarp):
    write("a.csv")
    right = f"sha256:{hashlib.sha256(TABLE.encode()).hexdigest()}"
    catalog(f"a: {{path: a.csv, checksum: '{right}'}}", "b: {path: b.csv, template: true}")
    assert glarp("catalog", "check", "--checksums")[:2] == (
        0,
        f"a: ok, 1 file, checksum matches, {right}\nb: a template, not checked\n",
    )
    assert glarp("catalog", "check", "b")[0] == 2
    assert "dayfirst" in glarp("catalog", "check", "--read")[1]
    write("a.csv", TABLE.replace("5", "6"))
    assert glarp("catalog", "check")[0] == 2
    with pytest.raises(gd.InputError, match="line 3: The files of 'a' have changed"):
        gd.read("a")


def test_a_url(tmp_path):
    write("served/a.csv")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url, digest = f"http://127.0.0.1:{server.server_port}", hashlib.sha256(TABLE.encode()).hexdigest()
        catalog(f"a: {{path: '{url}/a.csv', checksum: 'sha256:{digest}'}}", f"b: {{path: '{url}/b.csv'}}")
        try:
            assert gd.read("a", dayfirst=True).shape == (3, 2)
            with pytest.raises(gd.InputError, match="not found"):
                gd.read("b")
        finally:
            server.shutdown()


def test_the_shipped_entries_read(glarp, monkeypatch):
    monkeypatch.setenv("GLARP_CATALOG", str(SHIPPED))
    status, out, _ = glarp("catalog", "check", "--read")
    assert (status, out.count(": ok")) == (0, 5)
    assert "collegemsg," in glarp("catalog", "list")[1]
    assert "Panzarasa" in glarp("catalog", "show", "collegemsg")[1]


def test_the_templates_find_what_they_describe(monkeypatch, tmp_path):
    monkeypatch.setenv("GLARP_CATALOG", str(SHIPPED))
    for name in ("HCP", "FMRIPREP", "STATION"):
        monkeypatch.setenv(f"{name}_ROOT", str(tmp_path))
    draw = np.random.default_rng(0)
    for run in ("rfMRI_REST1_LR", "rfMRI_REST2_RL"):
        write(f"100307/MNINonLinear/Results/{run}/{run}_Atlas_MSMAll_hp2000_clean.dtseries.nii")
    found = load_catalog(SHIPPED)["hcp-rest"].files()
    assert found[1].labels == {"subject": "100307", "session": "REST2", "run": "RL"}

    for scan in (f"sub-01/ses-1/func/sub-01_ses-1_task-rest_run-{run}" for run in (1, 2)):
        write(f"{scan}_desc-confounds_timeseries.tsv", "csf\n" + "\n".join(map(str, draw.normal(size=20))))
        write(f"{scan}_space-T1w_desc-preproc_bold.nii.gz")
        image = nib.Nifti1Image(draw.normal(100, 1, (2, 2, 2, 20)), np.eye(4))
        image.header.set_xyzt_units("mm", "sec")
        nib.save(image, f"{scan}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz")
    assert gd.read("fmriprep:subject=01,session=1", confound_columns=["csf"]).shape == (40, 8)
    monkeypatch.delenv("GLARP_CATALOG")
    catalog("study: {bids: .}")
    with pytest.raises(gd.InputError, match="Choose one under 'where', by 'space'"):
        gd.read("study")

    monkeypatch.setenv("GLARP_CATALOG", str(SHIPPED))
    write("stations.csv", "station,lon,lat\nhill,1,50\nport,2,51\n")
    for station in ("hill", "port"):
        days = pd.DataFrame({"date": pd.date_range("2020", periods=91), "gust": draw.gumbel(9, 2, 91)})
        write(f"daily/{station}.csv", days.to_csv(index=False))
    assert list(gd.read("stations")["lat"].values) == [50, 51]


def test_a_real_fmriprep_tree(real_data, monkeypatch):
    monkeypatch.setenv("FMRIPREP_ROOT", str(real_data / "bids_layout/ds000001-fmriprep"))
    entry = load_catalog(SHIPPED)["fmriprep"]
    files = entry.files({"subject": 10})
    assert [file.labels["run"] for file in files] == ["1", "2", "3"]
    assert [Path(table).is_file() for table in entry.options(files)["confounds"]] == [True] * 3


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("a: {paht: x}", "Did you mean 'path'"),
        ("a: {path: x, bids: y}", "either 'path'"),
        ("a: {path: x, read: {top: 0}}", "'top' is 0"),
        ("a: {path: x, package: not-installed}", "not installed"),
        ("a: {path: 'https://me:secret@127.0.0.1/a.csv'}", "password"),
        ("a: {bids: .}", "no BOLD runs"),
        ("a: x.csv", "should hold 'name: value' lines"),
    ],
)
def test_a_bad_entry_names_its_line(entry, words):
    catalog(entry)
    with pytest.raises(gd.InputError, match=f"line 3: .*{words}"):
        gd.read("a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_yaml_as_people_write_it(encoding, end):
    lines = [
        "---",
        "format_version: 1",
        "a: &a",
        "\xa0\xa0x:\xa0[010, NO, 12:30, 1e-3, True, 2020-01-02, Zürich]",
    ]
    Path("a.yaml").write_bytes(end.join([*lines, "b: {<<: *a, y: {subject}, z: }"]).encode(encoding))
    values = ["010", "NO", "12:30", 0.001, True, "2020-01-02", "Zürich"]
    assert load_yaml("a.yaml")["b"] == {"x": values, "y": "{subject}", "z": None}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty|should hold"),
        ("a: 1", "format_version: 1"),
        ("a: " + "[" * 40 + "]" * 40, "levels deep"),
        ("a: &a [*a]", "expands to"),
        ("#" * 2_000_001, "limit for YAML"),
    ],
    ids=["empty", "no version", "deep", "endless", "long"],
)
def test_yaml_that_is_refused(text, words):
    write("a.yaml", text)
    with pytest.raises(gd.InputError, match=words):
        load_yaml("a.yaml")
