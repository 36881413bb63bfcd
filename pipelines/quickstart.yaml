format_version: 1
description: Who prompts whom to write, among the 100 busiest senders of the CollegeMsg log.
output: ../results/quickstart

steps:
  counts:
    read: collegemsg

  network:
    fit: counts
    model: glarp
    options: &model {family: poisson, folds: 1}  # one fold to choose the penalties, for speed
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
