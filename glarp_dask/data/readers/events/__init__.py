"""Logs of events, and long tables, binned in time.

**Bins.** Without `every`, the width is half the median wait between one series' events, rounded down to a
round length, because wider bins put cause and effect together. It is widened if that would pass the limits on
bins or cells. With `value`, amounts are summed instead of rows counted. Numeric times are taken as seconds
when `every` has a unit. A few events far from all others are refused as slips.

**Memory.** The file is read in blocks, and rows past the first 8 million wait in a temporary file. So memory
depends on the size of the result, and hardly on the length of the log. Two options need all the events in
memory. They look only at accounts with at least 10 events, and apply before `top`:

- `drop_robots` drops an account if at least 70% of its waits lie within 5% of its median wait.
- `drop_duplicates` drops an account whose activity in fine bins has a correlation of 0.9 or more with a
  busier account's.

**Trials.** `segment` works in an event log, and in a wide or long table. The coordinate `segment` holds the
trials' names, and `segment_time` their own times. Where those start again in each trial, `time` counts on. A
trial's bins depend on the source:

- In a log of numeric times that start again, they are the same for all, from the earliest event of any trial
  to the latest. A trial ends at its own last event, with a warning, if longer ones have over 10 events each
  after that.
- In a log on one clock, or with dates or amounts, they run from the trial's first event to its last.
- In NWB, with `segment="trials"` or another table of intervals such as `"epochs"`, they are the whole bins
  from `start_time` up to `stop_time`. `time` is the session's clock, and `segment_time` counts from the
  start. Spikes between trials are left out.

A log has no row for a trial without events, so such a trial is not there. Rows with an empty `segment` are
left out, with a warning. Without `segment`, a table is refused if its times start again with each value of a
column such as `trial`, `sweep` or `run`; `drop="trial"` adds the trials up instead.
"""
