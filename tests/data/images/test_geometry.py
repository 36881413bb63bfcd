import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.data.groups import groups_of
from glarp_dask.data.readers.images.geometry import neighbour_pairs, on_volume
from glarp_dask.data.series import as_series
from glarp_dask.data.store.datasets import write_data
from tests.data.images.files import SIDE, brain_axis, dtseries, nifti, noise, sheets, slabs


def region_weights(series, attrs, regions):
    groups = groups_of(series, attrs, regions, "region")
    return groups.names, groups.averages()


@pytest.fixture
def masked(tmp_path):
    mask = nifti(tmp_path / "mask.nii", ((noise(6, 6, 6) > -0.5) & (slabs() != 2)).astype("u1"))
    data = gd.read(nifti(tmp_path / "scan.nii", noise(6, 6, 6, 10)), mask=mask)
    return data.isel(series=np.random.default_rng(0).permutation(data.sizes["series"]))


def test_voxels_that_share_a_face_are_neighbours(masked):
    voxels = np.c_[masked["i"], masked["j"], masked["k"]]
    expected = np.argwhere(np.triu(np.abs(voxels[:, None] - voxels).sum(-1) == 1))
    found = np.sort(neighbour_pairs(masked["series"], masked.attrs), axis=1)
    assert sorted(found.tolist()) == expected.tolist()


def test_mesh_neighbours_survive_a_store_and_never_join_structures(tmp_path):
    path = dtseries(tmp_path / "a.dtseries.nii", noise(10, len(brain_axis())))
    write_data(gd.read(path, surface=sheets(tmp_path)), tmp_path / "a.zarr")
    data = gd.read(tmp_path / "a.zarr")
    first, second = neighbour_pairs(data["series"], data.attrs).T
    in_sheets = sum(rows * (SIDE - 1) + (rows - 1) * (2 * SIDE - 1) for rows in (SIDE - 1, SIDE))
    assert len(first) == in_sheets + 2 * 20
    assert (data["structure"].values[first] == data["structure"].values[second]).all()


def test_series_without_a_place_have_no_neighbours():
    data = as_series(noise(10, 3))
    with pytest.raises(gd.InputError, match="no neighbours"):
        neighbour_pairs(data["series"], data.attrs)


def test_region_weights_of_an_atlas_and_a_mask(masked, tmp_path):
    with pytest.warns(gd.DataWarning, match="left out: '2'"):
        names, weights = region_weights(
            masked["series"], masked.attrs, nifti(tmp_path / "atlas.nii", slabs())
        )
    assert names == [1, 5]
    np.testing.assert_allclose(
        weights @ masked.values[0], masked[0].groupby(masked["i"] > 2).mean(), atol=1e-6
    )
    assert region_weights(masked["series"], masked.attrs, tmp_path / "mask.nii")[0] == ["mask"]


def test_region_weights_of_a_mapping_and_a_table(tmp_path):
    series = as_series(noise(10, 3))["series"]
    (tmp_path / "regions.csv").write_text("series,region\n0,a\n2,a\n1,b\n")
    for regions in ({"a": [0, 2], "b": [1]}, tmp_path / "regions.csv"):
        names, weights = region_weights(series, {}, regions)
        assert (names, weights.toarray().tolist()) == (["a", "b"], [[0.5, 0, 0.5], [0, 1, 0]])
    with pytest.raises(gd.InputError, match="lists '7'"):
        region_weights(series, {}, {"a": [7]})


def test_on_volume_undoes_the_mask(masked):
    volume = on_volume(masked, masked.attrs)
    assert volume.dims == ("time", "i", "j", "k") and volume.count() == masked.size
    np.testing.assert_array_equal(volume.fillna(0), np.moveaxis(noise(6, 6, 6, 10), 3, 0) * volume.notnull())
