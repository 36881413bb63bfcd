"""Classical statistics of single series and of Markov chains."""
