"""One reader for each kind of file, and the steps that follow every reader.

**Formats.** Besides brain images and NetCDF, which have sections of their own, these are read:

- Delimited or fixed-width text, also inside gzip, bzip2, xz or a zip of one file.
- GHCN-Daily `.dly`, in which values that failed GHCN's checks are missing, and Monash `.tsf`.
- `.xlsx`: the first sheet with data, or `sheet`.
- `.parquet`: parts and `key=value` folders are one table. Delta Lake is refused.
- `.jsonl` and `.json`: one record on each line, a list of records, or an object of columns.
- `.npy`, `.npz` and `.mat` of any version. `value`, `time` and `series` name arrays in the file, and three
  axes are (segment, time, series). Pickles are refused. A `.npy` of over 268 MB stays on disk.
- `.nwb`: the units' spike times, as an event log. Time outside `obs_intervals` or in `invalid_times` is
  missing.
- zarr, which is read lazily from a folder or a URL such as `s3://bucket/data.zarr`. Credentials come from the
  environment.

**Layouts.** If the layout of a table is not found, these options settle it:

- Wide, with a row for each time and a column for each series: `time` and `value`.
- Turned, with a row for each series: `transpose`.
- Long, with a row for each time and series: `time`, `series` and `value`.
- An event log, with a row for each event: `time`, `series` and `every`.
- Time both down and across, as in years by months, months by days or days by hours: this becomes one time
  axis, unless `transpose=False` keeps the columns.

**Blocks.** `every` combines the rows of any data, lazily if they are lazy. It takes `500ms`, `10min`, `1h`,
`D`, `W` (from Monday), `half-month`, `dekad`, `pentad`, `month`, `quarter`, `year`, `YS-OCT` (years from
October), or a number where time is a number. A block is named by its start. One with less than `min_coverage`
of its steps is missing, and such blocks at either end are left out. Only the steps of the calendar count, so
closed days do not.

**Several files.** `stack="segments"` makes the files runs of the same series, matched by name, and the
coordinate `segment` numbers them. Where their clocks restart, `time` counts on and `segment_time` keeps their
own. `stack="series"` puts them side by side, named after the files if their columns are named alike.

By default, files are series if they share no name, carry different station codes, or hold one series each
over the same dates. Otherwise they are segments, with a warning if they cover the same dates. Event logs are
pooled, unless their times are plain numbers that overlap.

**Choosing and placing series.** `top` keeps the series with the most events, or the largest total of absolute
values. A table's `mask` has one column, with 1 to keep a series and 0 to drop it. A table of `coords` is
joined by name, or by position if the counts agree.

**Peaks over a threshold.** `threshold` works on any input, after `every` and `agg`. Values above it form a
cluster until `decluster` steps in a row are not above it, or the segment ends. The highest value of each
cluster is kept. Every other value is set to the threshold, which the models of extremes read as "no peak
here", and missing values stay missing. The series coordinate `threshold` holds each series' own. A quantile
is taken over the whole record, so give a value where later data must not affect earlier rows.
"""
