"""Classical statistics of single series and Markov chains, and a batched BFGS for small fits."""
