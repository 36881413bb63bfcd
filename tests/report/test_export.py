import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from nibabel import cifti2

import glarp_dask as gd
from glarp_dask.data.series import as_series
from glarp_dask.report.export import export
from tests.data.images.files import OBLIQUE, brain_axis, dlabel, dtseries, func_gii, nifti, noise, slabs


def two_networks(n_series, first=slice(0, 12), second=slice(-12, None)):
    values = 0.3 * noise(80, n_series)
    values[:, first] += 3 * noise(80, 1, seed=1)
    values[:, second] += 2 * noise(80, 1, seed=2)
    return values


def stored_fit(tmp_path, paths, **reading):
    """A fit that has been through a store, and whose input files are gone."""
    gd.LDS(n_states=2, penalty=0, ridge=0, max_iter=5).fit(gd.read(paths, **reading)).save(
        tmp_path / "fit.zarr"
    )
    for path in paths:
        path.unlink()
    return gd.load(tmp_path / "fit.zarr")


def test_volumes_reopen_with_their_affine_and_name_their_regions(tmp_path, glarp):
    masking = pytest.importorskip("nilearn.masking")
    scan = nifti(
        tmp_path / "scan.nii.gz", 1000 + 20 * two_networks(216).T.reshape(6, 6, 6, 80), OBLIQUE, dtype="i2"
    )
    mask = nifti(tmp_path / "mask.nii", (slabs() != 2).astype("u1"), OBLIQUE)
    fit = stored_fit(tmp_path, [scan], mask=mask)
    atlas, out = nifti(tmp_path / "atlas.nii", slabs(), OBLIQUE), tmp_path / "out"
    assert glarp("export", tmp_path / "fit.zarr", "-o", out, "--atlas", atlas, "--threshold", 6)[0] == 0
    image = nib.load(out / "loadings.nii.gz")
    np.testing.assert_array_equal(image.affine, nib.load(mask).affine)
    np.testing.assert_array_equal(masking.apply_mask(image, mask).T, fit.loadings.astype("f4"))
    assert not image.get_fdata()[2:4].any() and nib.load(out / "noise_variance.nii.gz").shape == (6, 6, 6)
    kept = nib.load(out / "loadings_thresholded.nii.gz").get_fdata().reshape(216, 2)
    assert kept[:12, 0].all() and kept[-12:, 1].all() and not kept[12:-12].any()
    best = pd.read_csv(out / "overlap.csv").query("abs(mean_loading) > 20")
    assert best[["map", "region", "shared"]].values.tolist() == [["state 0", 1, 12], ["state 1", 5, 12]]
    np.testing.assert_allclose(best["share_of_region"], 12 / 72)
    np.testing.assert_allclose(pd.read_csv(out / "states.csv")[["state 0", "state 1"]], fit.states)
    np.testing.assert_allclose(pd.read_csv(out / "transition.csv", index_col="target"), fit.transition)


@pytest.mark.slow
def test_region_maps_are_painted_onto_the_atlas(tmp_path):
    labels = (np.arange(216, dtype="i2") // 20 * 3).reshape(6, 6, 6)
    scan = nifti(
        tmp_path / "scan.nii", two_networks(216, slice(20, 80), slice(150, None)).T.reshape(6, 6, 6, 80)
    )
    fit = stored_fit(tmp_path, [scan], atlas=nifti(tmp_path / "atlas.nii", labels))
    export(fit, tmp_path / "out")
    painted = nib.load(tmp_path / "out/loadings.nii.gz").get_fdata()
    np.testing.assert_allclose(painted[labels == 6], [fit.loadings.sel(series=6)] * 20, rtol=1e-6)
    assert not painted[labels == 0].any()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/loadings.csv", index_col="series"), fit.loadings)


@pytest.mark.slow
def test_a_masked_cifti_scan_gets_its_whole_brain_axis_back(tmp_path):
    axis = brain_axis()
    keep = np.arange(len(axis)) % 5 > 0
    scan = dtseries(tmp_path / "a.dtseries.nii", two_networks(len(axis)))
    fit = stored_fit(tmp_path, [scan], mask=dlabel(tmp_path / "mask.dlabel.nii", keep, axis, {}))
    export(fit, tmp_path / "out")
    image = nib.load(tmp_path / "out/loadings.dscalar.nii")
    assert image.header.get_axis(1) == axis and image.nifti_header["intent_code"] == 3006
    assert image.header.get_axis(0).name.tolist() == ["state 0", "state 1"]
    np.testing.assert_allclose(image.get_fdata()[:, keep].T, fit.loadings, rtol=1e-6)


@pytest.mark.slow
def test_parcels_get_their_axis_back(tmp_path):
    dense = brain_axis()
    axis = cifti2.ParcelsAxis.from_brain_models(
        [(f"p{n}", dense[n : n + 20]) for n in range(0, len(dense), 20)]
    )
    scan = dtseries(tmp_path / "a.ptseries.nii", two_networks(len(axis), slice(3), slice(5, None)), axis)
    export(stored_fit(tmp_path, [scan]), tmp_path / "out")
    assert nib.load(tmp_path / "out/loadings.pscalar.nii").header.get_axis(1) == axis


@pytest.mark.slow
def test_each_hemisphere_gets_a_gifti_file(tmp_path):
    surface = pytest.importorskip("nilearn.surface")
    halves = np.hsplit(two_networks(162), 2)
    fit = stored_fit(
        tmp_path, [func_gii(tmp_path / f"a.{s}.func.gii", h) for s, h in zip("LR", halves, strict=True)]
    )
    export(fit, tmp_path / "out")
    maps = [surface.load_surf_data(tmp_path / f"out/loadings.{side}.func.gii") for side in "LR"]
    np.testing.assert_allclose(np.concatenate(maps), fit.loadings, rtol=1e-6)


@pytest.fixture(scope="module")
def network():
    data = as_series(pd.DataFrame(noise(60, 3).cumsum(0), columns=["../x", "=1+1", "<script>"]))
    data = data.assign_coords(lon=("series", [1.0, 2.5, 7]), lat=("series", [50.0, 41, 47]))
    return gd.GLARP(family="gaussian", penalty=0.01).fit(data)


def test_a_network_of_stations_keeps_its_names_as_text(tmp_path, network):
    files = export(network, tmp_path / "out")
    assert set(files) == {path for path in tmp_path.rglob("*") if path.is_file()}
    assert pd.read_csv(tmp_path / "out/series.csv")["series"].tolist() == ["../x", "'=1+1", "<script>"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/edges.csv")["weight"], network.edges()["weight"])
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "out/stations.nc")["intercept"], network.intercept)
    assert (
        len(json.loads((tmp_path / "out/edges.geojson").read_text())["features"]) == len(network.edges()) + 3
    )


def test_a_fit_to_a_grid_goes_back_onto_it(tmp_path):
    coords = {"time": pd.date_range("2000", periods=80), "lat": np.arange(5.0), "lon": np.arange(8.0)}
    xr.DataArray(two_networks(40).reshape(80, 5, 8), coords, name="sst").to_netcdf(tmp_path / "a.nc")
    fit = stored_fit(tmp_path, [tmp_path / "a.nc"])
    export(fit, tmp_path / "out")
    maps = xr.load_dataset(tmp_path / "out/maps.nc")["loadings"]
    assert maps.dims == ("state", "lat", "lon")
    np.testing.assert_allclose(maps.values.reshape(2, 40).T, fit.loadings)


def test_only_an_earlier_export_is_replaced_and_only_by_a_whole_one(tmp_path, network, monkeypatch):
    export(network, tmp_path / "out")
    before = {path: path.read_bytes() for path in export(network, tmp_path / "out")}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("glarp_dask.report.export.write_geojson", full_disk)
    with pytest.raises(gd.RunError, match="No space"):
        export(network, tmp_path / "out")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
    (tmp_path / "out/notes.txt").write_text("mine")
    with pytest.raises(gd.InputError, match=r"'notes\.txt', which no export wrote"):
        export(network, tmp_path / "out")
