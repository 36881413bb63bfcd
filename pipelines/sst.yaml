format_version: 1
description: Forecasts of sea surface temperature, for a whole field and for one region's monthly mean.
output: ../results/sst

steps:
  # For a real field, install eofs and write "read: pacific-sst" here, or name a NetCDF file of your own.
  anomalies:
    simulate: field
    options: {n_series: 200, n_steps: 400}

  field:
    fit: anomalies
    model: field
    options: &model {n_modes: 3}

  field_outlook:
    forecast: field
    options: {horizon: 6, quantiles: [0.05, 0.95]}

  field_scores:
    backtest: anomalies
    models:
      field: *model
    options: {folds: 1}
    show: true

  maps:
    export: field

  page:
    report: field

  # Real data: the Niño 1+2 region, 1950 to 2010.
  region:
    read: elnino

  seasonal:
    fit: region
    model: arima
    options: {order: [2, 0, 0], prepare: ["seasonal:12"]}

  region_outlook:
    forecast: seasonal
    options: {horizon: 6, quantiles: [0.05, 0.95]}
    show: true
