"""Going on from a fit with a longer record, at the settings that it was tuned to."""
