"""Which column of a table is what, judged from its values as well as its name."""
