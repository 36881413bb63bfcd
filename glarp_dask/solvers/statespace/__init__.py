"""Filters, smoothers and samplers for hidden states.

There are two Gaussian smoothers, because each is many times as fast as the other at its own job. `kalman.py`
reuses covariances when steps share their information matrix. `laplace.py` compiles the recursion for a few
states when none do.
"""
