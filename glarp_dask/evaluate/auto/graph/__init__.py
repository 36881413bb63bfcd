"""`Auto(goal="graph")`: choosing the network model whose edges can best be trusted."""
