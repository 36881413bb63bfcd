"""Brains and states, as the page shows them."""

import base64
import io

import nibabel
import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.text import Text

import glarp_dask as gd
from glarp_dask.report.brains import brain_figure

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")]

SHAPE, BLOB = (12, 12, 8), (-14, 2, 2)
MODEL = gd.LDS(n_states=1, penalty=0, ridge=0, smoothness=0, sparsity=0)


def write_scan(path, storage="RAS", shape=SHAPE, code=1, seed=0):
    """A head of 4 mm voxels about the origin, in which only a blob in the left hemisphere has a signal."""
    rng, sign = np.random.default_rng(seed), 1 if storage == "RAS" else -1
    affine = np.diag([4.0 * sign, 4, 4, 1])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    blob = np.exp(-((places - BLOB) ** 2).sum(axis=-1) / 40)
    head = 100 * np.exp(-(places**2).sum(axis=-1) / 1500)
    course = np.convolve(rng.standard_normal(63), np.ones(4), "valid")
    values = head[..., None] + 3 * blob[..., None] * course + rng.normal(0, 0.2, (*shape, 60))
    image = nibabel.Nifti1Image(values.astype("f4"), affine)
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    image.to_filename(path)
    return path


def texts(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


def words(figure):
    return [text.get_text() for text in texts(figure)]


def picture(page, name):
    return page.locator("figure", has=page.locator(f"img[alt^='{name}' i]"))


def coloured(page):
    """Booleans (up, across): the pixels of the page's own image of the maps that are not grey."""
    address = picture(page, "maps").locator("img").get_attribute("src")
    pixels = imread(io.BytesIO(base64.b64decode(address.partition(",")[2])))[::-1, :, :3]
    return np.ptp(pixels, axis=-1) > 0.3


def on_page(artist, figure, pixels):
    """Left, bottom, right and top in the page's image."""
    return (artist.get_window_extent().extents * pixels.shape[1] / figure.bbox.width).astype(int)


@pytest.mark.parametrize(
    ("storage", "shape", "n_cuts"),
    [("RAS", SHAPE, 2), ("LAS", SHAPE, 2), pytest.param("LAS", (12, 12, 1), 1, marks=pytest.mark.slow)],
)
def test_a_blob_in_the_left_hemisphere_is_on_the_side_marked_l(opened, tmp_path, storage, shape, n_cuts):
    fit = MODEL.fit(gd.read(write_scan(tmp_path / "bold.nii", storage, shape)))
    pixels, figure = coloured(opened(fit)), gd.figures(fit)["maps"]
    figure.savefig(io.BytesIO())
    marks = [(text.axes, text) for text in texts(figure) if text.get_text() == "L"]
    assert len(marks) == n_cuts
    for axes, left_mark in marks:
        (right_mark,) = (text for text in axes.texts if text.get_text() == "R")
        left, bottom, right, top = on_page(axes, figure, pixels)
        across = left + np.nonzero(pixels[bottom:top, left:right])[1]
        to_left, to_right = (
            abs(across - on_page(mark, figure, pixels)[0]) for mark in (left_mark, right_mark)
        )
        assert len(across) > 100
        assert (to_left < to_right).all()
    assert any("peak at x, y, z = -14, 2, " in text for text in words(figure))
    assert any("Beneath: the mean of the scan" in text for text in words(figure))
    assert [axes.get_ylim()[1] for axes in figure.axes if hasattr(axes, "_colorbar")] == pytest.approx(
        [abs(fit.loadings).max().item()]
    )


def test_no_side_is_marked_without_an_orientation(opened, tmp_path):
    fit = MODEL.fit(gd.read(write_scan(tmp_path / "bold.nii", code=0)))
    assert "left and right are unknown" in picture(opened(fit), "maps").inner_text()
    attrs = fit._dataset.attrs["data"]
    stored_earlier = {name: value for name, value in attrs.items() if name != "provenance"}
    stored_earlier["geometry"] = {
        name: value for name, value in attrs["geometry"].items() if name != "oriented"
    }
    for about in (attrs, stored_earlier):
        shown = words(brain_figure({"map": fit.loadings[:, 0]}, about))
        assert not {"L", "R"} & set(shown)
        assert "map: peak at voxel 2, 6, 4" in shown


def test_what_lies_beneath(tmp_path, glarp):
    def beneath(data, anatomy=None):
        figure = brain_figure({"map": data.std("time")}, data.attrs, anatomy)
        return next(text for text in words(figure) if text.startswith("Beneath"))

    assert "MNI152" in beneath(gd.read(write_scan(tmp_path / "a.nii", code=4)))
    assert "MNI152" in beneath(gd.read(write_scan(tmp_path / "sub-1_space-MNI152NLin6Asym_bold.nii")))
    scan = write_scan(tmp_path / "bold.nii", code=2)
    assert glarp("ingest", scan, "-o", tmp_path / "data.zarr")[0] == 0
    data = gd.read(tmp_path / "data.zarr")
    assert "the mean of the scan" in beneath(data)
    scan.unlink()
    assert "the outline of the fitted voxels" in beneath(data)

    MODEL.fit(data).save(tmp_path / "fit.zarr")
    for name, start in (("T1w", -20), ("elsewhere", 500)):
        affine = nibabel.affines.from_matvec(np.eye(3), [start] * 3)
        nibabel.Nifti1Image(np.indices((40, 40, 40), "f4")[0], affine).to_filename(tmp_path / f"{name}.nii")
    assert "T1w.nii" in beneath(data, tmp_path / "T1w.nii")
    report = "report", tmp_path / "fit.zarr", "-o", tmp_path / "page.html", "--anatomy"
    for name, message in (("elsewhere.nii", "does not overlap"), ("absent.nii", "absent.nii")):
        status, _, error = glarp(*report, tmp_path / name)
        assert status != 0
        assert message in error
        assert not (tmp_path / "page.html").exists()
    assert glarp(*report, tmp_path / "T1w.nii")[0] == 0


def test_states_have_their_runs_and_seconds(opened, tmp_path):
    fit = MODEL.fit(
        gd.read([write_scan(tmp_path / f"{name}.nii", seed=len(name)) for name in ("rest", "movie")])
    )
    assert "Dashed lines part the runs" in picture(opened(fit), "states").inner_text()
    (axes,) = gd.figures(fit)["states"].axes
    assert [line.get_xdata()[0] for line in axes.lines if line.get_gid() == "run boundary"] == [120]
    assert axes.get_xlabel().startswith("time (s)")
    assert [text.get_text() for text in axes.texts] == ["rest", "movie"]


@pytest.mark.parametrize("n_vertices", [400, 5000])
def test_a_surface_is_drawn_from_its_mesh(opened, tmp_path, n_vertices):
    from scipy.spatial import ConvexHull

    rng = np.random.default_rng(0)
    points = rng.standard_normal((n_vertices, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    array, course = nibabel.gifti.GiftiDataArray, rng.standard_normal((60, 1))
    for side, shift in (("L", -40), ("R", 40)):
        mesh = [
            array((30 * points + [shift, 0, 0]).astype("f4"), "pointset"),
            array(ConvexHull(points).simplices.astype("i4"), "triangle"),
        ]
        frames = course * (side == "L") * (points[:, 0] < -0.6) + 0.05 * rng.standard_normal((60, n_vertices))
        nibabel.GiftiImage(darrays=mesh).to_filename(tmp_path / f"hemi-{side}.surf.gii")
        nibabel.GiftiImage(darrays=[array(frame.astype("f4")) for frame in frames]).to_filename(
            tmp_path / f"hemi-{side}.func.gii"
        )
    data = gd.read(tmp_path / "*.func.gii", surface=tmp_path / "*.surf.gii")
    fit = MODEL.fit(data[:, np.tile(points[:, 0] < 0.7, 2)])  # a hole, as of the medial wall
    pixels, figure = coloured(opened(fit)), gd.figures(fit)["maps"]
    figure.savefig(io.BytesIO())
    labels = [text for text in texts(figure) if text.get_text().startswith(("L, ", "R, "))]
    middles = np.array([on_page(label, figure, pixels)[::2].mean() for label in labels])
    across = np.nonzero(pixels[:, : on_page(figure.axes[-1], figure, pixels)[0] - 2])[1]
    nearest = np.abs(across[:, None] - middles).argmin(axis=1)
    assert len(labels) == 4
    assert {labels[place].get_text() for place in nearest} == {"L, lateral"}


def test_region_means_are_painted_onto_their_atlas(opened, tmp_path):
    scan = write_scan(tmp_path / "bold.nii")
    atlas = np.indices(SHAPE)[0] // 4 + 1
    nibabel.Nifti1Image(atlas.astype("f4"), nibabel.load(scan).affine).to_filename(tmp_path / "atlas.nii")
    fit = MODEL.fit(gd.read(scan, atlas=tmp_path / "atlas.nii"))
    assert coloured(opened(fit)).sum() > 5000
    shown = words(gd.figures(fit)["maps"])
    assert {"L", "R", "state 0: peak at x, y, z = -16, 0, 0 mm"} <= set(shown)


def test_the_voxels_of_a_cifti_file_are_drawn_beside_its_surface(tmp_path):
    from nibabel.cifti2 import BrainModelAxis, SeriesAxis

    array, corners = nibabel.gifti.GiftiDataArray, np.vstack([np.eye(3), np.zeros(3)])
    faces = np.array([[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], "i4")
    mesh = nibabel.GiftiImage(darrays=[array(corners.astype("f4"), "pointset"), array(faces, "triangle")])
    mesh.to_filename(tmp_path / "hemi-L.surf.gii")
    places = BrainModelAxis.from_surface(np.arange(4), 4, "CortexLeft") + BrainModelAxis.from_mask(
        np.ones((3, 3, 3)), "ThalamusLeft", np.diag([2, 2, 2, 1])
    )
    values = np.random.default_rng(0).normal(size=(20, 31)) * np.r_[np.ones(30), 9]
    nibabel.Cifti2Image(values.astype("f4"), (SeriesAxis(0, 1, 20), places)).to_filename(
        tmp_path / "a.dtseries.nii"
    )
    data = gd.read(tmp_path / "a.dtseries.nii", surface=tmp_path / "hemi-L.surf.gii")
    shown = words(brain_figure({"map": data.std("time")}, data.attrs))
    assert {"L, lateral", "L", "map: peak at x, y, z = 4, 4, 4 mm"} <= set(shown)
