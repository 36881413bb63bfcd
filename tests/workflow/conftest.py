import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glarp_dask.models.core.model import Model

PIPELINE = """\
format_version: 1
output: out
steps:
  counts:
    read: data/{subject}.csv
    for_each: [subject]
  network:
    fit: counts
    model: glarp
    options: {family: poisson, penalty: 0.02}
"""


class Study:
    """A table of counts for each subject and a pipeline over them, in the current folder."""

    def __init__(self, glarp):
        self.glarp, self.file, self.fitted = glarp, Path("study.yaml"), []
        self.file.write_text(PIPELINE)
        Path("data").mkdir()

    def add(self, *subjects, days=60):
        for subject in subjects:
            counts = np.random.default_rng(subject).poisson(3, (days, 3))
            pd.DataFrame(counts, columns=list("abc")).to_csv(f"data/{subject:02}.csv", index=False)

    def edit(self, old, new):
        assert old in self.file.read_text()
        self.file.write_text(self.file.read_text().replace(old, new))

    def append(self, text):
        self.file.write_text(self.file.read_text() + text)

    def run(self, *flags, status=0):
        self.fitted.clear()
        got, self.out, self.err = self.glarp("run", self.file, *flags)
        assert got == status, self.err

    def latest(self):
        return json.loads(Path("out/latest.json").read_text())

    def done(self):
        return [name for name, task in self.latest()["tasks"].items() if task["status"] == "done"]


@pytest.fixture
def study(glarp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study, fit = Study(glarp), Model.fit
    monkeypatch.setattr(Model, "fit", lambda *args, **more: study.fitted.append(more) or fit(*args, **more))
    return study
