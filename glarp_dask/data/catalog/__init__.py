"""Data sets that are described once and then named."""
