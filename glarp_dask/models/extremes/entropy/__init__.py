"""A network by transfer entropy."""
