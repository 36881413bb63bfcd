"""An LDS's inputs, in simulation and on a task scan: `python -m benchmarks.task_scans [PART...]`."""

import warnings

import numpy as np
import pandas as pd

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.scan_direction import haxby
from glarp_dask.data.regressors import regressor_coords, regressors_of, with_regressors


def driven(
    n_steps: int, n_series: int, effects: np.ndarray, seed: int = 0
) -> tuple[np.ndarray, pd.DataFrame]:
    """Two unconnected states, each seen in half of the series, and their slow and fast input."""
    rng = np.random.default_rng(seed)
    inputs = pd.DataFrame({"block": np.arange(n_steps) // 10 % 2, "pulse": rng.standard_normal(n_steps)})
    states = rng.standard_normal((n_steps, 2)) + inputs.to_numpy() @ effects.T
    for step in range(1, n_steps):
        states[step] += [0.7, 0.4] * states[step - 1]
    return states[:, np.arange(n_series) * 2 // n_series] + rng.standard_normal((n_steps, n_series)), inputs


def false_effects(n_series: int, draws: int) -> float:
    """The share of p-values under 0.05 when the inputs have no effect."""
    p_values = []
    for seed in range(draws):
        values, inputs = driven(300, n_series, np.zeros((2, 2)), seed)
        model = gd.LDS(n_states=2, penalty=2, ridge=0, inputs=inputs)
        p_values.append(model.fit(values).input_effects()["p_value"])
    return float(np.mean(np.array(p_values) < 0.05))


def simulated() -> None:
    for n_series in (4, 200):
        print(f"{n_series} series: {false_effects(n_series, 200):.1%} of null effects have p < 0.05")


def real() -> None:
    """Haxby's eight kinds of picture, and as a control the same blocks at random times."""
    data, model = haxby(events=True), gd.LDS(n_states=11)
    effects = model.fit(data).input_effects()
    print(f"{(effects['q_value'] <= 0.05).sum()} of {len(effects)} effects pass:\n{effects.head(4)}")

    table, rng, p_values = regressors_of(data), np.random.default_rng(0), []
    for _ in range(10):
        runs = np.split(table.to_numpy(), 12)
        moved = np.vstack([np.roll(run, rng.integers(len(run)), axis=0) for run in runs])
        sham = with_regressors(data, table.join(pd.DataFrame(moved).add_prefix("sham ")))
        p_values.append(model.fit(sham).input_effects().query("input.str.startswith('sham')")["p_value"])
    print(f"{np.mean(np.array(p_values) < 0.05):.1%} of the effects of added sham blocks have p < 0.05")

    for name, scan in (("with", data), ("without", data.drop_vars(regressor_coords(data)))):
        training, later = scan[: 9 * 121], scan[9 * 121 :]
        errors = model.fit(training).predict(later)["predicted_mean"] - later
        print(f"One-step error on the last 3 runs {name} the events: {float((errors**2).mean()):.3f}")


PARTS = {"simulated": simulated, "real": real}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.DataWarning)
    for part in chosen(tuple(PARTS), "part"):
        PARTS[part]()
