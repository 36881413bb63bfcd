format_version: 1
description: What leads what in the economy of the United States, and how well the next quarter is forecast.
output: ../results/quickstart

steps:
  quarters:
    read: economy

  network:
    fit: quarters
    model: glarp
    # The levels grow without end, so the model is of growth rates, over the last half year.
    options: &model {family: gaussian, prepare: [log, diff], lags: 2}

  scores:
    backtest: quarters
    models:
      auto: {}  # an average of the models that suit the data
      glarp: *model
    options: {test: 40}  # the last ten years, which the models are not fitted to
    show: true

  tested:
    edges: network
    options: {fdr: 0.05, own: false}
    show: true

  picture:
    draw: network

  page:
    report: network
