"""What all models share: the base classes, screening, lags, folds, the penalty search and networks."""
