import gc
import json
import pickle

import dask
import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2

import glarp_dask as gd
from glarp_dask.engine.blocks import series_blocks
from glarp_dask.engine.tasks import map_blocks
from tests.data.images.files import (
    AFFINE,
    OBLIQUE,
    brain_axis,
    dlabel,
    dtseries,
    func_gii,
    nifti,
    noise,
    slabs,
)


@pytest.fixture
def scan(tmp_path):
    return nifti(tmp_path / "scan.nii.gz", noise(6, 6, 6, 20))


def cube():
    return np.pad(np.ones((4, 4, 4), np.uint8), 1)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(("name", "dtype"), [("a.nii", "f4"), ("a.nii.gz", "i2"), ("a.nii", "f8")])
def test_nifti_equals_nibabel(tmp_path, make_large, large, name, dtype):
    path = nifti(tmp_path / name, 100 + noise(5, 6, 7, 23), OBLIQUE, tr=720, unit="msec", dtype=dtype)
    mask = noise(5, 6, 7) > -0.5
    if large:
        make_large()
    data = gd.read(path, mask=nifti(tmp_path / "mask.nii", mask.astype("u1"), OBLIQUE))
    assert (data.chunks is not None, data.dtype, data.attrs["step"]) == (large, np.float32, 0.72)
    np.testing.assert_allclose(data, nib.load(path).get_fdata()[mask].T, rtol=1e-6)
    np.testing.assert_array_equal([data["i"], data["j"], data["k"]], np.nonzero(mask))
    np.testing.assert_allclose(data.attrs["geometry"]["affine"], OBLIQUE, rtol=1e-6)


def test_big_endian_nifti_2(tmp_path):
    values = noise(3, 4, 5, 12)
    nib.Nifti2Image(values, AFFINE, nib.Nifti2Header(endianness=">")).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(gd.read(tmp_path / "a.nii"), values.reshape(-1, 12).T)


@pytest.mark.parametrize(
    ("affine", "shown"), [(np.eye(4), "[1. 0. 0. 0.]"), (np.diag([-2.0, 2, 2, 1]), "[-2.")]
)
def test_a_mask_on_another_grid_is_refused_with_both_affines(scan, tmp_path, affine, shown):
    with pytest.raises(gd.InputError) as error:
        gd.read(scan, mask=nifti(tmp_path / "mask.nii", cube(), affine))
    assert all(
        part in str(error.value) for part in ("scan.nii.gz", "mask.nii", "[2. 0. 0. 0.]", shown, "0.01 mm")
    )


def test_rounding_in_an_affine_is_tolerated(scan, tmp_path):
    nudged = AFFINE + 1e-5 * np.eye(4, k=3)
    assert gd.read(scan, mask=nifti(tmp_path / "mask.nii", cube(), nudged)).shape == (20, 64)


def test_regions_keep_their_ids_when_a_mask_omits_one(tmp_path):
    runs = [noise(6, 6, 6, 20, seed=seed) for seed in (1, 2)]
    scans = [nifti(tmp_path / f"sub{n}.nii", run) for n, run in enumerate(runs)]
    masks = [
        nifti(tmp_path / f"mask{n}.nii", (slabs() != omitted).astype("u1"))
        for n, omitted in enumerate((0, 2))
    ]
    with pytest.warns(gd.DataWarning, match="sub1.nii.*region '2'"):
        data = gd.read(scans, mask=masks, atlas=nifti(tmp_path / "atlas.nii", slabs()))
    expected = np.concatenate(
        [np.column_stack([run[slabs() == key].mean(0) for key in (1, 2, 5)]) for run in runs]
    )
    expected[20:, 1] = np.nan
    assert data["series"].values.tolist() == [1, 2, 5]
    np.testing.assert_allclose(data, expected, atol=1e-6)
    np.testing.assert_array_equal(data["x"], [1, 5, 9])


def test_region_names_come_from_the_table_beside_the_atlas(scan, tmp_path):
    (tmp_path / "a_dseg.tsv").write_text("index\tname\n1\tfront\n5\tback\n")
    data = gd.read(scan, atlas=nifti(tmp_path / "a_dseg.nii.gz", slabs()))
    assert data["region"].values.tolist() == ["front", "2", "back"]


def test_the_automatic_mask_leaves_out_air_and_flat_voxels(tmp_path):
    head = np.abs(5 * noise(6, 6, 6, 20)) + 1000 * cube()[..., None].astype("f4")
    head[2, 2, 2] = 1000
    assert gd.read(nifti(tmp_path / "raw.nii", head)).sizes["series"] == 63
    assert gd.read(nifti(tmp_path / "centred.nii", noise(6, 6, 6, 20))).sizes["series"] == 216


def test_runs_become_segments_and_keep_their_own_masks(tmp_path):
    scans = [nifti(tmp_path / f"run{n}.nii", noise(6, 6, 6, n)) for n in (10, 15)]
    masks = [nifti(tmp_path / "all.nii", slabs()), nifti(tmp_path / "cube.nii", cube())]
    with pytest.warns(gd.DataWarning, match="152 of 216 voxels"):
        data = gd.read(scans, mask=masks)
    assert data.count("series").values.tolist() == [216] * 10 + [64] * 15
    assert data["segment_time"].values[8:12].tolist() == [16, 18, 0, 2]
    assert len(set(data["segment"].values[:10])) == 1 and data["segment"][9] != data["segment"][10]


def test_the_tr_comes_from_the_option_then_the_nearest_sidecar_then_the_header(tmp_path):
    folder = tmp_path / "sub-01" / "func"
    folder.mkdir(parents=True)
    path = nifti(folder / "sub-01_task-rest_bold.nii.gz", noise(3, 3, 3, 10))
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "task-other_bold.json").write_text('{"RepetitionTime": 9}')
    assert gd.read(path).attrs["step"] == 2
    for sidecar, tr in ((tmp_path / "task-rest_bold.json", 3), (folder / "sub-01_task-rest_bold.json", 0.8)):
        sidecar.write_text(json.dumps({"RepetitionTime": tr}), "utf-8-sig")
        with pytest.warns(gd.DataWarning, match="sidecar's is used"):
            assert gd.read(path).attrs["step"] == tr
    assert gd.read(path, tr=1.5)["time"].values[:3].tolist() == [0, 1.5, 3]


@pytest.mark.parametrize("large", [False, True])
def test_cifti_runs_with_a_mask(tmp_path, make_large, large):
    axis = brain_axis()
    runs = [noise(n, len(axis), seed=n) for n in (12, 17)]
    paths = [dtseries(tmp_path / f"{n}.dtseries.nii", run) for n, run in enumerate(runs)]
    keep = noise(len(axis)) > -0.7
    mask = dlabel(tmp_path / "mask.dlabel.nii", keep, axis, {})
    if large:
        make_large()
    data = gd.read(paths, mask=mask)
    assert (data.chunks is not None, data.attrs["step"]) == (large, 0.72)
    np.testing.assert_array_equal(data, np.concatenate(runs)[:, keep])
    np.testing.assert_array_equal(data["vertex"], axis.vertex[keep])
    np.testing.assert_array_equal(np.c_[data["i"], data["j"], data["k"]], axis.voxel[keep])


def test_a_cifti_atlas_is_matched_by_vertex_not_by_position(tmp_path, make_large):
    axis, values = brain_axis(), noise(30, len(brain_axis()))
    left = cifti2.BrainModelAxis.from_surface(np.arange(81), 81, "CortexLeft")
    atlas = dlabel(tmp_path / "a.dlabel.nii", np.where(np.arange(81) < 27, 3, 7), left, {3: "V1", 7: "M1"})
    make_large()
    data = gd.read(dtseries(tmp_path / "a.dtseries.nii", values, axis), atlas=atlas)
    assert data["region"].values.tolist() == ["V1", "M1"]
    np.testing.assert_allclose(data, np.c_[values[:, :18].mean(1), values[:, 18:72].mean(1)], atol=1e-6)


@pytest.mark.parametrize("large", [False, True])
def test_gifti_hemispheres_are_paired_by_their_names(tmp_path, make_large, large):
    values = noise(2, 2, 70, 81)
    paths = [
        func_gii(tmp_path / f"run-{run}_hemi-{'LR'[side]}_bold.func.gii", values[run, side])
        for side in (1, 0)
        for run in (0, 1)
    ]
    if large:
        make_large()
    data = gd.read(paths)
    np.testing.assert_array_equal(data, np.block([list(run) for run in values]))
    assert data["structure"].values[[0, -1]].tolist() == ["CORTEX_LEFT", "CORTEX_RIGHT"]
    with pytest.raises(gd.InputError, match="both for every run"):
        gd.read(paths[:3])


def test_nameless_hemispheres_are_stacked_on_request(tmp_path):
    paths = [func_gii(tmp_path / f"{name}.gii", noise(10, 81)) for name in "ab"]
    assert (gd.read(paths).shape, gd.read(paths, stack="series").shape) == ((20, 81), (10, 162))


def load_block(block):
    return block.load()


def test_workers_read_their_own_blocks_from_small_recipes(tmp_path, scan, make_large, on_workers):
    paths = scan, dtseries(tmp_path / "a.dtseries.nii", noise(400, len(brain_axis())))
    expected = [gd.read(path, detrend=True).values for path in paths]
    make_large()
    with on_workers():
        for path, values in zip(paths, expected, strict=True):
            blocks = series_blocks(gd.read(path, detrend=True).data, 60)
            np.testing.assert_allclose(np.hstack(map_blocks(load_block, blocks)), values, atol=1e-5)
    assert len(pickle.dumps(blocks[0])) < values[:, :60].nbytes / 4


def test_scratch_files_last_as_long_as_the_data(tmp_path, scan, make_large):
    make_large()
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        part = gd.read(scan)[:, :5] + 1
    gc.collect()
    assert np.isfinite(part.values).all() and any((tmp_path / "scratch").iterdir())
    del part
    gc.collect()
    assert not any((tmp_path / "scratch").iterdir())


def test_a_cifti_file_that_changes_is_noticed(tmp_path, make_large):
    make_large()
    data = gd.read(dtseries(tmp_path / "a.dtseries.nii", noise(20, len(brain_axis()))))
    dtseries(tmp_path / "a.dtseries.nii", noise(21, len(brain_axis())))
    with pytest.raises(gd.InputError, match="has changed"):
        data.compute()


WRITERS = {
    "a.nii": lambda path: nifti(path, noise(6, 6, 6, 20)),
    "a.nii.gz": lambda path: nifti(path, noise(6, 6, 6, 20)),
    "a.dtseries.nii": lambda path: dtseries(path, noise(20, len(brain_axis()))),
    "a.func.gii": lambda path: func_gii(path, noise(20, 81)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_and_empty_files_are_named(tmp_path, name):
    path = WRITERS[name](tmp_path / name)
    whole = path.read_bytes()
    for size in (0, 100, 600, len(whole) // 2, len(whole) - 3):
        path.write_bytes(whole[:size])
        with pytest.raises(gd.InputError, match=f"{name}.*(empty|cut short)"):
            gd.read(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_damaged_headers_give_data_or_a_message(tmp_path, name):
    path, random = WRITERS[name](tmp_path / name), np.random.default_rng(0)
    whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for _ in range(40):
        damaged = whole.copy()
        damaged[random.integers(0, 350 if name == "a.nii" else 1500, 4)] = random.integers(0, 256, 4)
        path.write_bytes(damaged.tobytes())
        try:
            assert gd.read(path).ndim == 2
        except gd.InputError:
            refused += 1
    assert refused == 40 if name.endswith(".gz") else refused > 0


def test_what_cannot_be_read_says_why(tmp_path, scan):
    cifti = dtseries(tmp_path / "a.dtseries.nii", noise(20, len(brain_axis())))
    faults = {
        "single frame": (nifti(tmp_path / "anatomy.nii", noise(6, 6, 6)), {}),
        "no voxel that varies": (nifti(tmp_path / "flat.nii", np.ones((3, 3, 3, 20), "f4")), {}),
        "shapes differ": ([scan, nifti(tmp_path / "small.nii", noise(6, 6, 5, 20))], {}),
        "TR of 2 s, but": ([scan, nifti(tmp_path / "fast.nii", noise(6, 6, 6, 20), tr=1)], {}),
        "different kinds": ([scan, cifti], {}),
        "different grayordinates": (
            [cifti, dtseries(tmp_path / "b.dtseries.nii", noise(9, 72), brain_axis()[:72])],
            {},
        ),
        "no time series": (dlabel(tmp_path / "a.dlabel.nii", np.ones(72), brain_axis()[:72], {}), {}),
        "mask .* is empty": (scan, {"mask": nifti(tmp_path / "none.nii", 0 * cube())}),
        "probability map": (scan, {"mask": tmp_path / "anatomy.nii"}),
        "nearest-neighbour": (scan, {"atlas": tmp_path / "anatomy.nii"}),
        "20 volumes": (scan, {"mask": scan}),
        "no dense CIFTI": (cifti, {"mask": tmp_path / "none.nii"}),
        "2 masks for 1": (scan, {"mask": [scan, scan]}),
    }
    for message, (paths, options) in faults.items():
        with pytest.raises(gd.InputError, match=message):
            gd.read(paths, **options)


@pytest.mark.parametrize(
    ("pattern", "shape", "step"),
    [
        ("haxby2001/BOLD/*/bold_1slice.nii.gz", (1452, 530), 2.5),
        ("nitime/fmri?.nii.gz", (80, 1800), 1.35),
        ("surface_brainspace/*.nii", (652, 1284), 1.4),
        ("cifti_5frames/*.dtseries.nii", (5, 65890), 1),
        ("cifti_5frames/*.ptseries.nii", (5, 281), 0.8),
        ("cifti_conte69/*.ptseries.nii", (2, 54), 1),
        ("gifti_nibabel/*.gii", (10, 642), 1),
    ],
)
def test_real_files(real_data, pattern, shape, step):
    data = gd.read(sorted(real_data.glob(pattern)))
    assert (data.shape, data.attrs["step"]) == (shape, step)
    assert len(json.dumps(data.attrs["geometry"])) < 40_000
