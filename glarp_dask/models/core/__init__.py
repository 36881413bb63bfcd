"""What all models share: the base classes, screening, lags, folds, the penalty search and networks.

A new model finds these steps here:

- `screening.py`: a summary of each series, the statuses of those that cannot be fitted, and the messages
  about them.
- `lags.py`: the rows that have a history, lagged values, and the last values before a forecast.
- `value_range.py`: infinite, huge and tiny values, which `Model.fit` deals with before `_estimate`.
- `filled.py` and `gaps.py`: sources with their gaps filled, and draws of the gaps before a forecast.
- `folds.py`: folds in time order.
- `search.py`: the search along a grid of penalties, with early stopping.
- `convergence.py`: when EM stops, and with which status.
- `records.py`: joining the results of blocks, and packing records into checkpoints.

Tuning and edge tests live beside their models, and not in `evaluate`, because `fit` and `edges` call them.
"""
