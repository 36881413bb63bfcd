"""Pipeline files: parse, plan, run, publish.

**Paths** are relative to the pipeline file, and may hold `${VARIABLES}` of the environment. Credentials come
from the environment too, and an address that holds a password is refused.

**Reuse.** A result is reused while these stay the same: the task's options, the names and content of its
files, the results that it takes, and the source code of glarp-dask. Versions of other libraries are recorded,
but redo nothing. A file is hashed again only if its size or time stamps changed. A result that lost a file is
made again. One with a flipped bit gives an error when it is read, and `--force STEP` redoes it.

**The output folder** holds:

    latest -> runs/ID                 the last published run
    latest.json                       its record
    runs/ID/run.json                  the record of one run
    runs/ID/network/subject=1.zarr    links into the store
    store/                            every result, once; never changed

A record has each task's status, files and checksums, options, seeds, warnings and seconds, and the versions
of the software. A run is published by replacing `latest` and `latest.json`, each in one step, so a reader
finds the old run or the new one. An object store has no links: there, `tasks.NAME.result` in `latest.json`
gives each result's path below the output, and checkpoints are kept in the current folder.

**Failures.** The exit status is 2 if the file is wrong or names absent files, and then nothing runs. It is 1
in these cases:

- A task fails, or one subject lacks a side file. The others go on, steps that gather go without it, and the
  run is published as `partial`. The next run tries it again.
- A step has no result at all. The run is recorded as `failed`, and `latest` stays.
- A check fails. The run is recorded as `blocked`, with the reasons under each task's `blocked`, and `latest`
  stays.
- The disk is full, or the cluster is lost. The run stops, and `latest` stays.
- Another run holds the output. This one changes nothing.

If the process is killed, the next run reuses the finished tasks and resumes fits from their checkpoints. On a
disk, the lock on the output ends with its process; a shared file system must support `flock`. In an object
store the lock is a lease, which after a crash ends at once for the same machine and within 120 s for others
(`DASK_GLARP__LEASE_SECONDS`).

**Logs.** `--json-logs` writes each log line as a JSON object with `time`, `level`, `message` and `event`,
which is `start`, `done`, `failed`, `skipped`, `blocked`, `warning`, `remark`, `error` or `end`. Lines about a
task have its name in `task`.

**On a cluster**, a step with at least as many tasks as the cluster has threads gives each task to one worker.
Otherwise its tasks run in turn, each spread over all workers. No cluster is started if nothing is out of
date.
"""
