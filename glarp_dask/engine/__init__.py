"""Tasks, rounds and checkpoints, on threads or a cluster: the only code that talks to Dask's workers.

What a worker's task does, and what is left to the coordinator:

- Row-wise lasso: a task fits a block of targets, with its folds and penalty path. The coordinator joins
  sparse rows.
- A log in fine bins: a task fits a few targets, each on its events and a sample of its empty bins. The
  coordinator joins sparse rows.
- Block SVD and Gram matrices: a task makes the product of a block of series. The coordinator sums these in
  order, and decomposes the sum.
- E-steps: a task makes the sums of a block of series, and updates its own parameters. The coordinator smooths
  the states, and saves checkpoints.
- A cohort's LDS: a task reads, projects and smooths whole runs. The coordinator updates the maps from sums
  that were added in a tree.
- Folds, subjects and resamples: a task is one whole small fit. The coordinator joins the results.

The same block functions run as tasks on the active `distributed.Client` or, with none, on a pool of threads,
which starts at once and opens no port; the compiled kernels release the GIL. Inside a task they run in line.
Blocks are the only parallelism: during a fit, BLAS is held to one thread.

- `ordering.py` takes results as they finish, saves them, and hands them on in block order. A stream runs on
  past a slow block until 32 MiB of results wait in memory.
- A task holds the recipe for its block and reads it from zarr itself. Data that exist only in the
  coordinator's memory are sent once. The command line first stages large ones in a scratch store, if the
  workers share its disk.
- Whatever stays on workers, such as a GLARP's design, is the result of a task and never scattered, so Dask
  rebuilds it when a worker dies.
- Blocks follow from the data's shape and the settings alone: `cut_by_work` makes about √(work / cost of a
  task) of them. Sums are taken in block order in float64. So results do not depend on chunks or workers, and
  on processors of one kind not even in the last bit. Across kinds they differ by rounding, which a badly
  conditioned fit can magnify up to its tolerance.
- `turning.py` makes the scratch copy that turns a cohort's runs into blocks of series.
- The design is built once and copied from worker to worker, instead of being streamed for each block, because
  the solver visits its columns many times. No lag matrix is ever built.
- Only a design that is too large for a worker is cut by sources. Tasks write it to a scratch file in the
  shared folder, and each worker maps that and holds a few sources at a time.
"""
