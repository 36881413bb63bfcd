format_version: 1
description: Who prompts whom to write, among the 100 busiest senders of the CollegeMsg log.
output: ../results/quickstart

steps:
  counts:
    read: collegemsg

  network:
    fit: counts
    model: glarp
    options: &model {family: poisson}
    show: true

  picture:
    draw: network

  scores:
    backtest: counts
    models:
      glarp: *model
    options: {folds: 1}
    show: true

  page:
    report: network
