"""Brain images: NIfTI, CIFTI and GIFTI files in, and maps back out.

**Series.** Values are float32, with the header's scaling applied. What a series is depends on the input:

- 4-D NIfTI (`.nii`, `.nii.gz`): a voxel, labelled by its C-order index, with the coordinates `i`, `j` and
  `k`.
- CIFTI `.dtseries.nii`: a grayordinate, labelled by its index, with `structure`, `vertex`, `i`, `j` and `k`,
  which are −1 where they do not apply.
- CIFTI `.ptseries.nii`: a parcel, labelled by its name, with `parcel`.
- GIFTI `.func.gii`: a vertex, the left hemisphere first, with `structure` and `vertex`.
- Any of these with `atlas`: a region's mean, labelled by its id, with `region` if the atlas has names, and
  for volumes the centre `x`, `y` and `z`.

Options that take several files take a list in Python, and names joined by commas on the command line. A
quoted pattern such as `'run-*/motion.txt'` stands for its matches in natural order.

**Hemispheres.** GIFTI files are paired into runs by their metadata or names (`hemi-L`, `.L.`, `lh.`): the
first left file with the first right one, and so on. For two files that say neither, give `stack="series"`,
left first. `surface` takes the GIFTI or FreeSurfer mesh of each hemisphere, which smoothing and a model's
`smoothness` need. Use the midthickness surface, since inflated ones distort distances.

**GIFTI arrays.** A `NODE_INDEX` array names the vertices that have values, and exported maps list them too. A
single 2-D array is vertices × frames, unless only its second axis matches that list, the mesh, or a standard
mesh such as fsaverage5.

**Versions of a run.** BIDS files whose names differ only in `echo`, `part`, `rec`, `space`, `res`, `den` or
`desc` hold the same run, so reading stops and asks for one of them, such as `'*_echo-2_part-mag_*'`.
`stack="segments"` reads them all as runs.

**Units.** Lengths are in mm. A header in microns or metres is converted, and exported NIfTI maps have its
unit again. Time is in seconds. The TR is `tr` if given, else `RepetitionTime` from the BIDS sidecar
(inherited ones too), else the header's. If none says, time counts frames. Runs must share a TR.

With `VolumeTiming` in the sidecar, frames lie at the listed times and pauses are missing rows; the coordinate
`frame` gives each row's frame in its file. Confounds and censor files have a row for each frame. Times that
keep no step need `every`.

**Masks.** `mask` is one image for all runs, or one for each; then a location counts as missing in the runs
whose mask lacks it. Without a mask, CIFTI and GIFTI files are read whole. Of NIfTI files, a voxel is read if
it varies within the first volumes (at least 10) of every run and is not air. Air is what lies under a tenth
of the 98th percentile of intensity, in images of raw intensities where over a tenth of the varying voxels are
that dim.

**Atlases.** Every region of the atlas gets a column, so regions line up across subjects. A region with no
data inside a run's mask is NaN there, with a warning. Names come from a CIFTI or GIFTI label table, or from a
BIDS table beside the atlas (`atlas.tsv`, with `index` and `name`). With a GIFTI atlas for each hemisphere,
the second's ids count on from the first's highest.

**Nothing is resampled.** Runs, masks and atlases must have the same shape, and affines that put every voxel
within 0.01 mm (or 0.01 µm, in a header in microns) of the same place. Otherwise the error shows both files
with their affines. CIFTI and GIFTI masks and atlases are matched by vertex and voxel, so a cortical atlas
suits a whole-brain scan.

**Cleaning** is lazy where the data are. Smoothing comes first. It averages over the series that are there, so
the edge of a mask is not darkened; inside, it equals nilearn's `smooth_img`. On a mesh, weights follow
straight-line distance among the vertices that the mesh joins within three standard deviations. In a CIFTI
file, no structure is smoothed into another. A store that was ingested with the same width is not smoothed
again.

Then the mean, the line, the cosines of a discrete cosine transform up to `high_pass` and the confounds are
removed in one regression for each run, so that no step puts back what another took out. Censored frames take
no part in it. If the confounds are `dummy_scans` rows longer than the run, those rows are dropped and no
frame is censored. `standardize` comes last: it scales to a sample variance of 1, and makes a constant series
zeros.

**Confounds.** Of fMRIPrep's table, with current names or those like `RotX` and `WhiteMatter`, the default
columns are `trans_[xyz]`, `rot_[xyz]`, `white_matter` and `csf`. Of any other, such as a motion file of FSL,
SPM or AFNI, all are used; without a header they are named `1`, `2` and so on. `confound_columns` takes names
and shell patterns, and `max_displacement` looks at `framewise_displacement`. Frames that fMRIPrep marks as
`non_steady_state_outlier` are always censored, and choosing `motion_outlier*` censors those frames too. The
missing first value of a derivative is filled from the second.

**Tasks.** A table of `events` has `onset`, `duration`, `trial_type` and, if wanted, `modulation`. Onsets are
seconds from the run's first frame. Each trial type is convolved with Glover's haemodynamic response by
nilearn, loses the same drifts and confounds as the data, and becomes a coordinate `regressor_NAME` on `time`,
which stores and slices keep. Tables of regions need their `tr` for this.

**Large scans.** Of CIFTI files above 32 MB, each worker reads its own block of series, so the files must stay
in place. NIfTI files are streamed a few volumes at a time. Above 500 MB after masking, the values go to
scratch files, from which workers read. GIFTI is like NIfTI, but one whole file is in memory at a time.
Scratch files go in the cluster file's `shared_folder`, else in Dask's `temporary-directory`, else in
`TMPDIR`, and are removed when Python ends.

**Cohorts.** Five or more runs with over 2,000 frames together are a cohort if they hold over 64 MB, or number
200 or more. A cohort stays in its files, whatever the format. One task reads a whole run, then smooths and
cleans it in place.

- Opening reads headers, masks and confounds. Without `mask`, it also reads the first 10 volumes of each NIfTI
  run. GIFTI files are decoded once, and `atlas` reads everything.
- A file that changes after it was opened is an error.
- A stored fit knows its data by the files' paths, sizes and times, and by the options. After moving or
  touching them, give them as `data`.
- Models that fit series by series first copy the cohort to scratch files, in one pass. If there is no room,
  or a worker cannot write there, they warn and read every run for each block.
- `glarp ingest` writes a chunk for each run and block of series. That store, and stores of single subjects
  that are read together, are read by runs too.

**Unreadable runs.** With `unreadable="skip"`, a warning names each damaged image. If the damage shows on
opening (an empty file, a broken header, an uncompressed file that is cut short), the run is left out with its
mask, confounds, censor file and events. If it shows only on reading (a `.nii.gz` that breaks after its first
volumes), every frame of the run counts as missing. A faulty side file, or a run on another grid, is always an
error.

**Written maps** are float32 `.nii.gz`, `.dscalar.nii`, `.pscalar.nii`, or `.L.func.gii` and `.R.func.gii`, as
the input was. They have its affine or its whole brain axis, with zeros outside the mask. A fit to region
means is painted onto its atlas.
"""
