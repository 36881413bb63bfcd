"""`Auto`: try several models on the past, average the best, and calibrate the bands."""
