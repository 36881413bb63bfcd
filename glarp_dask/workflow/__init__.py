"""Pipeline files: parse, plan, run, publish."""
