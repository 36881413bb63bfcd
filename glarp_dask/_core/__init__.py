"""What every layer stands on: errors, limits, options, opening files, the YAML reader and atomic writes."""
