"""The sparse generalised linear autoregression, and the parts that its relatives reuse."""
