"""A sparse network beside a low-rank part."""
