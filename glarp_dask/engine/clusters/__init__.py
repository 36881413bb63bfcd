"""Starting, joining and describing Dask clusters.

On Linux, `glarp fit`, `run`, `backtest` and `ingest` fork their local workers from an early copy of
themselves, so that the workers need not import everything again.

A worker that dies has its tasks redone, and the result is the same bit for bit. A command that gets SIGTERM
closes the cluster that it started, and exits with 143. If a command is killed or the disk is full, the last
result stays whole. These failures end in an error instead of a wait:

- One task kills four workers in a row. The error comes at once, and suggests more memory.
- Dask has paused a worker for memory, and no task runs. The error gives the worker's use and limit, within 15
  s (or `wait`, if that is less) + 2 s.
- A large array would exceed the limit of the worker, container or batch job that is to hold it. The error
  gives both sizes, before the array is made.
- A worker has another version of glarp-dask, even one that joins late. The error names the worker, before the
  next result is taken.
- A worker cannot see an input, a store or the output folder. The error names the host and the path, at its
  first use.
- The disk is full. The error comes at the next write.
- The scheduler is unreachable, or refuses the certificate: within 15 s (`DASK_GLARP__CONNECT_TIMEOUT`).
- The scheduler dies: within 2 s of the connection's closing.
- The scheduler stops answering, or there is no worker: within `wait` (for the scheduler, at least 15 s) + 2
  s.
- The scheduler's pod never runs: within `wait`, and the cluster is deleted.
- The queue refuses every job. The error gives the queue's reason, within 3 s of its answer.
"""
