"""The models, one folder each, on the shared pieces in `core`. Only the exported classes are public."""
