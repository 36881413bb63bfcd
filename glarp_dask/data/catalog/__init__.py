"""Data sets that are described once and then named.

The catalog is the file that `GLARP_CATALOG` names, or else the nearest `data_catalog.yaml` in the current
folder or above it. A file or folder comes before a data set of the same name. Options given beside the name
override the entry's.

**Paths** are relative to the catalog, and may hold `~` and `${VARIABLES}` of the environment. URLs
(`https://`, `s3://`) are read at each use, so `glarp ingest` large ones; images must be on a file system.
Credentials come from the environment, and an address with a password or a query is refused.

**Labels.** In `path`, `{name}` matches like `*` within one folder level, and labels the file with what it
matched. A BIDS tree labels each BOLD run with `subject`, `session`, `task`, `run`, the other entities of its
name, and its `extension`. If a run is there in several spaces or formats, `where` must choose one. In
`study:subject=01,session=2`, repeat a label for several values; `1` matches `01`.

`gd.read` keeps each run's labels as coordinates on `time`, also those of files with BIDS names that are given
by path, and stores keep them too. `space`, `hemi`, `res`, `den`, `desc` and `extension` are left out. A
model's `subjects` may name any such label, or any other coordinate on `time`.

**Side files**, such as masks and confounds, may use the labels, as in `mask: masks/{subject}.nii.gz`. They
may also use `{folder}`, the folder of the data file, and `{scan}`, its path up to what fMRIPrep adds to the
name.

**Checking.** `glarp catalog check` finds each entry's files and side files and compares checksums. With
`--read` it reads them too. Its exit status is 2 if any entry fails.
"""
