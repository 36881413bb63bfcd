"""Tests of edges across the subjects of a cohort."""
