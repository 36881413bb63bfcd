"""Steps that ready data for a model, and are undone in its forecasts.

The option `prepare` takes these steps, in the order given. None uses a later row or crosses a segment.

- `fill` puts the last observation in place of a missing one, and `fill:3` does so for at most 3 steps. You
  are warned when it repeats a value for more than 10 steps and a tenth of the record.
- `log` and `log1p` give log x and log(1 + x). A value without a logarithm counts as missing, with a warning.
- `diff` and `diff:12` give x minus its value 1 or 12 steps earlier. Repeat the step for a second difference.
- `smooth:5` gives the mean of the last 5 values.
- `trend` gives x minus its least-squares line. `trend:multiplicative` divides x by an exponential trend,
  which is fitted to the logarithms.
- `seasonal:12` gives x minus the mean departure of its phase from a centred moving average, and needs two
  whole periods. `seasonal:12:multiplicative` divides x by the mean ratio of its phase to that average.

A classical decomposition is `seasonal:12,trend`, in that order, and the model is then fitted to the
remainder. To resample, read the data with `every` and `agg`. The fit records those too, and reads `--history`
files in the same way.

**In forecasts**, differences and smoothing are undone along simulated paths, so bands widen with the horizon
as they should, and `paths` and `seed` apply. A model without joint paths, such as `GEV`, takes its steps as
independent and warns. Undoing also needs the last values of each series: if one is missing, so is the
forecast, unless the steps begin with `fill`.

Trends and seasons follow the times of new data, which must lie on the clock of the training data. Each
segment goes by its own clock. The rows of a plain array count from 0, so give labelled data when they begin
anywhere else.
"""
