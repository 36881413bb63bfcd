"""The three generalised linear autoregressions. The files at this level are what they share."""
