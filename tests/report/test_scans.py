import nibabel
import numpy as np
import pytest

import glarp_dask as gd

pytestmark = pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")


def test_a_surface_is_drawn_from_its_mesh(tmp_path):
    from scipy.spatial import ConvexHull

    rng = np.random.default_rng(0)
    points = rng.standard_normal((80, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    array = nibabel.gifti.GiftiDataArray
    mesh = [
        array(points.astype("f4"), "pointset"),
        array(ConvexHull(points).simplices.astype("i4"), "triangle"),
    ]
    frames = rng.standard_normal((60, 3)) @ points.T + 0.1 * rng.standard_normal((60, 80))
    nibabel.GiftiImage(darrays=mesh).to_filename(tmp_path / "mesh.surf.gii")
    nibabel.GiftiImage(darrays=[array(frame.astype("f4")) for frame in frames]).to_filename(
        tmp_path / "run.func.gii"
    )
    fit = gd.LDS(n_states=2).fit(gd.read(tmp_path / "run.func.gii", surface=tmp_path / "mesh.surf.gii"))
    assert [len(axes.collections[0].get_offsets()) for axes in gd.figures(fit)["maps"].axes] == [80] * 6


@pytest.mark.slow
def test_region_means_are_painted_onto_their_atlas(tmp_path):
    scan = np.random.default_rng(0).normal(100, 5, (6, 4, 4, 60))
    for name, values in (("bold", scan), ("atlas", np.indices((6, 4, 4))[0] + 1)):
        nibabel.Nifti1Image(values.astype("f4"), np.eye(4)).to_filename(tmp_path / f"{name}.nii")
    fit = gd.LDS(n_states=2).fit(gd.read(tmp_path / "bold.nii", atlas=tmp_path / "atlas.nii"))
    assert [axes.images[0].get_array().shape for axes in gd.figures(fit)["maps"].axes[:2]] == [(4, 6)] * 2
