import re
import shlex

import pytest

from glarp_dask._core.errors import InputError
from glarp_dask.cli.flags import Flag
from glarp_dask.data.read import read
from glarp_dask.data.readers.options import ReadOptions


@pytest.fixture
def load(tmp_path):
    """Write text or a data frame to a file, and read that."""

    def write_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False))
        return read(tmp_path / name, **options)

    return write_and_read


def _options_of(flags):
    words, options = shlex.split(flags), {}
    while words:
        word = words.pop(0)
        name = word[2:].removeprefix("no-").replace("-", "_")
        flag = Flag("reading", "", name, ReadOptions.model_fields[name])
        options[name] = not word.startswith("--no-") if flag.is_flag else flag.parse(words.pop(0))
    return options


@pytest.fixture(scope="session")
def ways():
    """The options of each reading that a refusal offers, taken from its flags as the command line would."""

    def offered(call):
        with pytest.raises(InputError) as refusal:
            call()
        return [
            _options_of(flags) for flags in re.findall(r" \((--.*)\)\.$", str(refusal.value), re.MULTILINE)
        ]

    return offered
