"""Penalised regressions of many targets on one lagged design."""
