"""Print the CPU seconds of one compiled EM step of dynamax. `lds_speed` runs this script."""

import os
import sys
import time
from typing import Any

import numpy as np


def main(path: str, n_states: int) -> None:
    if hasattr(os, "sched_setaffinity"):  # XLA sizes its thread pools by the cores that it sees
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    data = jax.numpy.asarray(np.load(path))
    model = LinearGaussianSSM(n_states, data.shape[1])
    start, properties = model.initialize(jax.random.PRNGKey(0))

    @jax.jit
    def step(parameters: Any, emissions: Any) -> Any:
        sums, _ = jax.vmap(lambda run: model.e_step(parameters, run))(emissions[None])
        return model.m_step(parameters, properties, sums, None)[0]

    compiled = step.lower(start, data).compile()
    times = []
    for _ in range(2):
        began = time.process_time()
        jax.block_until_ready(compiled(start, data))
        times.append(time.process_time() - began)
    print(min(times))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
