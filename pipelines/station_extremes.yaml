format_version: 1
description: Which stations' extremes come before which, and how high the next ones may be.
output: ../results/station_extremes

steps:
  # For a real archive, set up the entry "stations" of data_catalog.yaml, and write "read: stations" here.
  maxima:
    simulate: sparse-gev
    options: {n_series: 9, n_steps: 500, grid: true}

  network:
    fit: maxima
    model: sparse-gev
    options: &model {lags: 2}
    show: true

  outlook:
    forecast: network
    options: {horizon: 3, quantiles: [0.5, 0.9, 0.99]}

  scores:
    backtest: maxima
    models:
      sparse-gev: *model
      each station alone: {model: gev}
    options: {folds: 1}
    show: true

  tables:
    export: network

  page:
    report: network
