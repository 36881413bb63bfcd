format_version: 1
description: The weekly round on influenza admissions, from FluSight's table to a file for its hub.
output: ../results/weekly
keep: 26

steps:
  # Set ADMISSIONS to target-data/target-hospital-admissions.csv of github.com/cdcepi/FluSight-forecast-hub.
  # Any table with the columns date, location and value will do. To replay old data, lift max_age_days.
  admissions:
    read: ${ADMISSIONS}
    options: {time: date, series: location, value: value, drop: US}  # the nation comes back as a total
    checks: {max_age_days: 10}

  network:
    fit: admissions
    model: glarp
    options: &model {family: negative_binomial}
    update: true
    retune_every: 13
    checks: {max_unfitted: 0.1}
    show: true

  links:
    edges: network  # may be none: the series' shared rise and fall is no edge
    options: {own: false}

  unusual:
    alarms: network
    options: {fdr: 0.05, last: 1}
    show: true

  outlook:
    forecast: network
    options: {horizon: 4, quantiles: [0.05, 0.5, 0.95], groups: all}

  hub:
    forecast: network
    options: {horizon: 4, groups: {US: all}, layout: hubverse, target: wk inc flu hosp}
    checks: {max_missing: 0}

  outbreak:
    what_if: network
    options: {add: {"06": 100}, horizon: 4, groups: all}  # 100 more in California

  scores:
    backtest: admissions
    models:
      glarp: *model
    options: {test: 52, folds: 1}  # a whole season, which the model has not seen
    checks: {max_relative_crps: 1}
    show: true

  page:
    report: network
