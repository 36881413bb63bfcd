"""Seeded damage to small files: reading gives an array or an InputError, and nothing else."""

import json
import os
import random

import pytest

from glarp_dask._core.errors import InputError
from glarp_dask.data.read import read
from glarp_dask.data.readers.tables.frames import read_frame

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::glarp_dask._core.errors.DataWarning"),
]

ROUNDS = int(os.environ.get("GLARP_FUZZ_ROUNDS", "40"))
SAMPLES = {
    "wide.csv": "date,a,b\n2021-01-11,1.5,2\n2021-01-12,,3\n2021-01-14,4,5\n2021-01-15,6,7\n",
    "german.csv": "Titel\n\nJahr;Monat;a;Total\n2020;11;1,5;2\n2020;12;1.200,5;3\n2021;1;4;5\n",
    "long.tsv": "time\tsite\tvalue\n1\tx\t1\n1\ty\t2\n2\tx\t3\n2\ty\t4\n",
    "log.csv": 'sender,time\nann,3/28/21 2:56 AM\n"b,o",3/28/21 4:10 PM\nann,3/29/21 9:00 AM\n',
    "log.jsonl": '{"ts":1616900000,"user":"a"}\n{"ts":1616900060.5,"user":7}\n{"ts":1616903000,"user":"a"}\n',
    "zones.csv": "time,a\n2021-10-31T00:30:00+01:00,1\n2021-10-31T01:30:00+01:00,2\n2021-10-31T01:30:00Z,2\n",
    "turned.csv": "place,2020-01,2020-02,2020-03\nx,1,2,3\ny,4,5,6\n",
    "bare.txt": "1 2 0.5\n3 4 1.5\n1 6 2.5\n",
}
PIECES = [
    *'",;\t \n\r#-+:/.09e{}[]\0é٣',
    "NA",
    "inf",
    "1e308",
    "1e-320",
    "9" * 20,
    "0000",
    "9999",
    "time",
    "\n\n",
]
OPTIONS = [
    *({"every": every} for every in ("1h", "month", "W", "B", 2, 0.5, "1ms", "9999999 days")),
    *({name: flag} for name in ("transpose", "header", "dayfirst") for flag in (True, False)),
    *({name: column} for name in ("time", "series", "value", "drop") for column in (0, 1, 2)),
    *({"agg": agg} for agg in ("count", "sum", "max")),
    {"time": [0, 1]},
    {"series": [0, 1]},
    {"timezone": "Europe/London"},
    {"decimal": ","},
    {"separator": "space"},
    {"missing": [1, "x"]},
    {"skip_rows": 2},
    {"top": 1},
    {"drop_robots": True, "drop_duplicates": True},
]


def damaged(text, rng):
    for _ in range(rng.choice([0, 1, 1, 2, 4])):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 3, 10, 1000])
        text = text[:start] + rng.choice([rng.choice(PIECES), "", text[start:stop] * 2]) + text[stop:]
    return text


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_only_results_or_input_errors(tmp_path, monkeypatch, name):
    monkeypatch.setattr("glarp_dask._core.limits.MAX_BINS", 100_000)
    rng = random.Random(name)
    n_read = 0
    for _ in range(ROUNDS):
        text = damaged(SAMPLES[name], rng)
        options = {
            key: value for each in rng.sample(OPTIONS, rng.randrange(3)) for key, value in each.items()
        }
        (tmp_path / name).write_bytes(
            text.encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), "replace")
        )
        try:
            read_frame(tmp_path / name)
            data = read(tmp_path / name, **options)
        except InputError:
            continue
        except Exception as error:
            error.add_note(f"{text!r} with {options}")
            raise
        n_read += 1
        assert data.dims == ("time", "series") and data.indexes["time"].is_monotonic_increasing
        json.dumps(data.attrs, allow_nan=False)
    assert n_read > ROUNDS / 10
