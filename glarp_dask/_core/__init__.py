"""What every layer stands on: errors, limits, options, the YAML reader and atomic files."""
