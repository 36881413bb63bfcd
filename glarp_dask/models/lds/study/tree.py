"""A simulated cohort as files, laid out as fMRIPrep does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from glarp_dask._core.errors import InputError
from glarp_dask._core.files import PathLike, atomic_folder
from glarp_dask._core.limits import check_work
from glarp_dask._core.types import Array
from glarp_dask.data.readers.images.nifti import Volume
from glarp_dask.models.lds.simulator import cube
from glarp_dask.models.lds.study.simulator import GROUPS, Cohort

_TR = 2.0
_AFFINE = np.diag([2.0, 2, 2, 1])
_BASELINE, _GAIN = 1000, 10
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_SECONDS_A_SCAN, _SECONDS_A_VALUE = 0.03, 6e-8
_HEAD_RADIUS_MM = 50
_JERKS_PER_FRAME = (0.01, 0.03)  # patients move more, as they do in real studies
_DESCRIPTION = {
    "Name": "A simulated cohort",
    "BIDSVersion": "1.9.0",
    "DatasetType": "derivative",
    "GeneratedBy": [{"Name": "glarp simulate cohort"}],
}


def write_tree(cohort: Cohort, folder: PathLike) -> None:
    """Write every run with its confounds, participants.tsv, and the true maps under `sourcedata`."""
    _require_replaceable(Path(folder).expanduser())
    options, people = cohort.options, []
    n_scans = options.n_subjects * options.n_runs
    seconds = n_scans * (_SECONDS_A_SCAN + _SECONDS_A_VALUE * options.n_series * options.n_steps)
    check_work(seconds, f"writing {n_scans:,} scans", "Lower 'n_subjects' or 'n_runs'.")
    with atomic_folder(folder) as root:
        (root / "dataset_description.json").write_text(json.dumps(_DESCRIPTION, indent=1))
        (root / "README").write_text(f"{_DESCRIPTION['Name']}. {cohort.planted()}\n")
        (root / "sourcedata").mkdir()
        _write_true_maps(cohort, root / "sourcedata" / "maps")
        for subject in range(options.n_subjects):
            name, age = f"sub-{subject + 1:02}", cohort.random(2, subject).integers(20, 70)
            people.append((name, GROUPS[cohort.group(subject)], age))
            (func := root / name / "func").mkdir(parents=True)
            for run in range(options.n_runs):
                _write_scan(cohort, subject, run, f"{func / name}_task-rest_run-{run + 1}")
        table = pd.DataFrame(people, columns=["participant_id", "group", "age"])
        table.to_csv(root / "participants.tsv", sep="\t", index=False)


def write_run(frames: Array, path: PathLike) -> None:
    """Write (time, series) as CIFTI if the name ends in .dtseries.nii, and else as a NIfTI cube."""
    import nibabel
    from nibabel.cifti2 import BrainModelAxis, SeriesAxis

    n_frames, n_series = frames.shape
    side, voxels = cube(n_series)
    if str(path).endswith(".dtseries.nii"):
        brain = BrainModelAxis("other", voxels, affine=_AFFINE, volume_shape=(side,) * 3)
        dense = nibabel.Cifti2Image(frames, header=(SeriesAxis(0, _TR, n_frames), brain))
        dense.nifti_header.set_intent("ConnDenseSeries", name="ConnDenseSeries")
        dense.to_filename(path)
        return
    volumes = np.zeros((side, side, side, n_frames), np.float32, order="F")
    volumes[tuple(voxels.T)] = frames.T
    image = nibabel.Nifti1Image(volumes, _AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = _TR
    image.to_filename(path)


def _require_replaceable(folder: Path) -> None:
    mark = folder / "dataset_description.json"
    ours = mark.is_file() and mark.read_bytes() == json.dumps(_DESCRIPTION, indent=1).encode()
    written = ("sub-", "sourcedata", "README", "participants.tsv", mark.name)
    if folder.is_file() or (
        folder.is_dir() and not all(ours and path.name.startswith(written) for path in folder.iterdir())
    ):
        raise InputError(f"{folder} holds files that are no simulated cohort. Name a new folder.")


def _write_true_maps(cohort: Cohort, stem: Path) -> None:
    space = Volume((cube(len(cohort.spread))[0],) * 3, _AFFINE)
    maps = (np.pad(values, (0, space.size - len(values))) for values in cohort.loadings.T)
    space.write_maps(maps, [str(state) for state in range(cohort.options.n_states)], stem)


def _write_scan(cohort: Cohort, subject: int, run: int, scan: str) -> None:
    """One run with the traces of head motion and of the other tissues, and the table that lists them."""
    rng, frames = cohort.random(3, subject, run), cohort.run(subject, run)
    confounds = _confounds(rng, len(frames), _JERKS_PER_FRAME[cohort.group(subject)])
    signals = confounds[["trans_x", "trans_z", "white_matter", "csf"]].to_numpy(np.float32)
    frames += signals @ rng.normal(0.3, 0.2, (signals.shape[1], frames.shape[1])).astype(np.float32)
    frames *= _GAIN
    frames += _BASELINE
    confounds.to_csv(
        f"{scan}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a", float_format="%.6g"
    )
    if cohort.options.format == "cifti":
        stem, ending = f"{scan}_space-fsLR_den-91k_bold", ".dtseries.nii"
    else:
        stem, ending = f"{scan}_space-MNI152NLin2009cAsym_desc-preproc_bold", ".nii.gz"
    write_run(frames, stem + ending)
    Path(f"{stem}.json").write_text(json.dumps({"RepetitionTime": _TR, "TaskName": "rest"}))


def _confounds(rng: np.random.Generator, n_frames: int, jerks_per_frame: float) -> pd.DataFrame:
    """The head drifts and now and then jerks. Its displacement is Σ |Δ| in mm, as fMRIPrep defines it."""
    sizes = np.where(rng.random((n_frames, 1)) < jerks_per_frame, 0.2, 0.02)
    moves = sizes * rng.standard_normal((n_frames, len(_MOTION)))
    table = pd.DataFrame(moves.cumsum(axis=0) / np.repeat([1, _HEAD_RADIUS_MM], 3), columns=_MOTION)
    table[["white_matter", "csf"]] = rng.standard_normal((n_frames, 2))
    table["framewise_displacement"] = [np.nan, *np.abs(moves[1:]).sum(axis=1)]
    return table
