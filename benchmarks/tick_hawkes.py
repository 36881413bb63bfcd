"""Fit tick's exact-time Hawkes process to spikes, by least squares. `events` runs this script."""

import resource
import sys
import time

import numpy as np


def main(source: str, result: str) -> None:
    from tick.hawkes import HawkesExpKern

    spikes = dict(np.load(source))
    trains = [spikes["time"][spikes["unit"] == unit] for unit in range(spikes["unit"].max() + 1)]
    began = time.process_time()
    learner = HawkesExpKern(1 / float(spikes["delay"]))
    learner.fit(trains)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    np.savez(result, offspring=learner.adjacency, seconds=time.process_time() - began, bytes=peak)


if __name__ == "__main__":
    main(*sys.argv[1:])
