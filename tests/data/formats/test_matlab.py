"""Files of version 7.3, laid out as MATLAB lays them out in HDF5."""

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import glarp_dask as gd

COUNTS = np.random.default_rng(0).poisson(0.5, (20, 3)).astype(float)
NAMES = ["V1", "área 2", "MT"]


def put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, content in value.items():
            put(node, field, content)
    elif isinstance(value, list):
        kept = group.file.require_group("#refs#")
        cells = [[put(kept, str(len(kept)), cell).ref] for cell in value]
        node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
    elif sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(value.shape[0]), value.indptr.astype("u8")
        if value.nnz:
            node["data"], node["ir"] = value.data, value.indices.astype("u8")
    elif isinstance(value, str | tuple):
        codes = np.array([[*map(ord, row)] for row in np.atleast_1d(value)], "u2")
        node, kind = group.create_dataset(name, data=codes.T if value else np.zeros(2, "u8")), "char"
        if not value:
            node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


@pytest.mark.parametrize("names", [NAMES, tuple(name.ljust(6) for name in NAMES)], ids=["cell", "char"])
def test_names_and_times(tmp_path, names):
    path = save(tmp_path / "a.mat", study={"x": COUNTS, "names": names}, t=[n / 2 for n in range(20)])
    data = gd.read(path, series="study.names", time="t")
    assert data["series"].values.tolist() == NAMES and data.attrs["step"] == 0.5
    np.testing.assert_array_equal(data, COUNTS)


def test_an_empty_name_is_treated_alike_in_both_versions(tmp_path):
    savemat(tmp_path / "old.mat", {"x": COUNTS, "names": np.array(["a", "", "c"], object)})
    new = save(tmp_path / "new.mat", x=COUNTS, names=["a", "", "c"])
    for path in (tmp_path / "old.mat", new):
        assert gd.read(path, series="names")["series"].values.tolist() == ["a", "", "c"]


@pytest.mark.parametrize("values", [COUNTS, 0 * COUNTS])
def test_sparse_arrays(tmp_path, values):
    path = save(tmp_path / "a.mat", spikes=sparse.csc_array(values), names=NAMES)
    np.testing.assert_array_equal(gd.read(path), values)
    np.testing.assert_array_equal(gd.read(path, value="spikes", series="names"), values)


def test_what_is_not_read_says_how_to_save_it(tmp_path):
    path = save(tmp_path / "a.mat", x=COUNTS, trials=[COUNTS, COUNTS], names=np.arange(3))
    with h5py.File(path, "r+") as file:
        file["names"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with pytest.raises(gd.InputError, match=r"'names' is a MATLAB string.*cellstr"):
        gd.read(path, series="names")
    with pytest.raises(gd.InputError, match="cell array of arrays"):
        gd.read(path, value="trials")
