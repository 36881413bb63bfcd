"""BIDS, GIFTI and NIfTI, where their specifications go beyond the usual file."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import gifti

import glarp_dask as gd
from glarp_dask.data.readers.images.geometry import space_of
from tests.data.images.files import AFFINE, SIDE, brain_axis, dtseries, func_gii, nifti, noise, sheets

SCAN = noise(3, 3, 3, 6)
FRAMES = SCAN.reshape(-1, 6).T


def bold(folder, entities, values=SCAN, **sidecar):
    if sidecar:
        (folder / f"sub-1_{entities}_bold.json").write_text(json.dumps(sidecar))
    return nifti(folder / f"sub-1_{entities}_bold.nii.gz", values)


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        (["echo-1", "echo-2"], "echo-2"),
        (["echo-1_part-mag", "echo-1_part-phase", "echo-2_part-mag"], "part-mag"),
        (["run-1_part-mag", "run-2_part-phase"], "part-mag"),
        (["desc-preproc", "echo-1_desc-preproc"], "echo-1"),
        (["desc-preproc", "desc-smooth"], "desc-preproc"),
    ],
)
def test_versions_of_one_run_raise_a_question(tmp_path, names, pattern):
    for name in names:
        bold(tmp_path, name)
    with pytest.raises(gd.InputError, match=rf"Which should be read\?.*_{pattern}_"):
        gd.read(tmp_path)
    assert len(gd.read(tmp_path, stack="segments")) == 6 * len(names)


def test_one_echo_of_several_runs_is_read(tmp_path):
    for name in ("run-1_echo-1", "run-1_echo-2", "run-2_echo-1", "run-2_echo-2"):
        bold(tmp_path, name)
    assert len(set(gd.read(tmp_path / "*_echo-2_*")["segment"].values)) == 2


@pytest.mark.filterwarnings("ignore:.*time steps have no row")
class TestVolumeTiming:
    TIMES = (0, 2, 4, 20, 22, 24)

    def test_frames_lie_at_their_stated_times(self, tmp_path):
        path = bold(tmp_path, "run-1", VolumeTiming=self.TIMES)
        data = gd.read(path)
        assert (data.attrs["step"], data.attrs["time_unit"], len(data)) == (2, "s", 13)
        assert tuple(data.dropna("time")["time"].values) == self.TIMES
        np.testing.assert_array_equal(data.dropna("time"), FRAMES)
        assert gd.read(path, tr=3)["time"].values.tolist() == [0, 3, 6, 9, 12, 15]
        runs = gd.read([path, bold(tmp_path, "run-2")]).dropna("time")
        assert tuple(runs["segment_time"].values) == (*self.TIMES, 0, 2, 4, 6, 8, 10)

    def test_confounds_have_a_row_for_each_frame_and_drifts_follow_the_clock(self, tmp_path):
        motion = noise(6, seed=1)
        pd.DataFrame({"motion": motion}).to_csv(tmp_path / "motion.tsv", index=False)
        values = (SCAN[..., :1] * motion + SCAN[..., 1:2] * np.array(self.TIMES)).astype("f4")
        path = bold(tmp_path, "run-1", values, VolumeTiming=self.TIMES)
        cleaned = gd.read(path, confounds=tmp_path / "motion.tsv", detrend=True).dropna("time")
        assert len(cleaned) == 6 and abs(cleaned).max() < 1e-4

    def test_times_that_keep_no_step_need_bins(self, tmp_path):
        path = bold(tmp_path, "run-1", VolumeTiming=[0, 2, 5, 15, 16.3, 19])
        with pytest.raises(gd.InputError, match=r"not evenly spaced.*'every'"):
            gd.read(path)
        np.testing.assert_allclose(gd.read(path, every=15)[1], FRAMES[3:].mean(axis=0), atol=1e-6)

    @pytest.mark.parametrize(
        ("times", "message"), [([0, 2], "has 2 times"), ([0, 2, 1, 3, 4, 5], "increasing")]
    )
    def test_faulty_lists(self, tmp_path, times, message):
        with pytest.raises(gd.InputError, match=message):
            gd.read(bold(tmp_path, "run-1", VolumeTiming=times))


def listed_gii(path, vertices, arrays):
    index = gifti.GiftiDataArray(np.array(vertices, "i4"), "NIFTI_INTENT_NODE_INDEX")
    gifti.GiftiImage(darrays=[index, *map(gifti.GiftiDataArray, arrays)]).to_filename(path)
    return path


@pytest.mark.parametrize("arrange", [list, lambda frames: [frames], lambda frames: [frames.T]])
def test_a_node_index_names_the_vertices(tmp_path, arrange):
    frames = noise(5, 3)
    data = gd.read(
        listed_gii(tmp_path / "a.L.func.gii", [40, 3, 12], arrange(frames)), surface=sheets(tmp_path)[0]
    )
    assert data["vertex"].values.tolist() == [3, 12, 40]
    assert data["x"].values.tolist() == [0, 2, 8]
    np.testing.assert_array_equal(data, frames[:, [1, 2, 0]])


def test_listed_vertices_in_masks_and_maps(tmp_path):
    path = listed_gii(tmp_path / "a.L.func.gii", [40, 3, 12], noise(5, 3))
    mask = func_gii(tmp_path / "mask.L.func.gii", [(np.arange(SIDE**2) > 5).astype("f4")])
    data = gd.read(path, mask=mask)
    assert data["vertex"].values.tolist() == [12, 40]
    space_of(data.attrs["geometry"]).write_maps([np.array([0, 1, 1], "f4")], ["kept"], tmp_path / "out")
    whole = func_gii(tmp_path / "whole.L.func.gii", noise(5, SIDE**2))
    assert gd.read(whole, mask=tmp_path / "out.L.func.gii")["vertex"].values.tolist() == [12, 40]
    with pytest.raises(gd.InputError, match="each vertex once"):
        gd.read(listed_gii(path, [3, 3, 12], noise(5, 3)))


@pytest.mark.parametrize("n_frames", [7, 100])
def test_the_mesh_tells_the_axes_of_a_single_array(tmp_path, n_frames):
    frames = noise(n_frames, SIDE**2)
    for array in (frames, frames.T):
        data = gd.read(func_gii(tmp_path / "a.L.func.gii", [array]), surface=sheets(tmp_path)[0])
        np.testing.assert_array_equal(data, frames)


def test_a_single_array_without_its_mesh(tmp_path):
    assert gd.read(func_gii(tmp_path / "a.func.gii", [noise(4, 2562)])).shape == (4, 2562)
    with pytest.warns(gd.DataWarning, match="4 vertices × 81 frames"):
        gd.read(func_gii(tmp_path / "a.func.gii", [noise(4, 81)]))


def in_unit(path, values, unit, per_mm):
    image = nib.Nifti1Image(values, np.diag([2.0 * per_mm] * 3 + [1]))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return path


@pytest.mark.parametrize(("unit", "per_mm"), [("micron", 1000), ("meter", 0.001)])
def test_lengths_are_converted_to_millimetres(tmp_path, unit, per_mm):
    path, ones = in_unit(tmp_path / "a.nii", SCAN, unit, per_mm), np.ones((3, 3, 3), "f4")
    expected = gd.read(nifti(tmp_path / "mm.nii", SCAN), smoothing_fwhm=4)
    for mask in (nifti(tmp_path / "m.nii", ones), in_unit(tmp_path / "n.nii", ones, "unknown", per_mm)):
        data = gd.read(path, smoothing_fwhm=4, mask=mask)
        np.testing.assert_allclose(data, expected, atol=1e-5)
    space_of(data.attrs["geometry"]).write_maps([ones.ravel()], ["ones"], tmp_path / "out")
    written = nib.load(tmp_path / "out.nii.gz")
    assert written.header.get_xyzt_units()[0] == unit
    np.testing.assert_allclose(written.affine, nib.load(path).affine)


def test_voxels_of_two_metres_are_not_believed(tmp_path):
    with pytest.warns(gd.DataWarning, match="2 metres wide"):
        data = gd.read(in_unit(tmp_path / "a.nii", SCAN, "meter", 1))
    np.testing.assert_array_equal(data.attrs["geometry"]["affine"], AFFINE)


def test_the_unit_of_a_cifti_volume(tmp_path):
    path = dtseries(tmp_path / "a.dtseries.nii", noise(4, len(brain_axis())))
    path.write_bytes(path.read_bytes().replace(b'MeterExponent="-3"', b'MeterExponent="-6"'))
    assert gd.read(path).attrs["geometry"]["volume"]["affine"][0][0] == pytest.approx(0.002)
