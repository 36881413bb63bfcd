"""How far the edges of a scan can be trusted: `python -m benchmarks.scan_direction [PART...]`."""

import warnings
from collections import Counter

import numpy as np
import xarray as xr
from scipy import signal, stats

import glarp_dask as gd
from benchmarks.arguments import chosen
from benchmarks.real_data import data_folder

_STEP = 0.05  # seconds; also the delay from the source's activity to the target's
_STEPS_PER_FRAME = 20
_FRAMES = 600


def _scan(delay: float, seed: int) -> np.ndarray:
    """(frame, region): region 0 drives region 1, and its response peaks `delay` seconds later."""
    rng, n_steps = np.random.default_rng(seed), (_FRAMES + 40) * _STEPS_PER_FRAME
    source = signal.lfilter([1], [1, -0.9], rng.standard_normal(n_steps))
    target = signal.lfilter([1], [1, -0.9], rng.standard_normal(n_steps) + 0.1 * np.roll(source, 1))
    seconds, frames = np.arange(0, 32, _STEP), []
    for activity, late in ((source, delay), (target, 0.0)):
        response = stats.gamma.pdf(seconds - late, 6) - stats.gamma.pdf(seconds - late, 16) / 6
        bold = signal.fftconvolve(activity, response)[:n_steps:_STEPS_PER_FRAME][-_FRAMES:]
        frames.append(bold / bold.std() + 0.2 * rng.standard_normal(_FRAMES))
    return np.column_stack(frames)


def slower_source(delay: float, draws: int) -> Counter[str]:
    """In how many draws each finding passes at a false discovery rate of 0.05."""
    found: Counter[str] = Counter()
    for seed in range(draws):
        scan, model = _scan(delay, seed), gd.GLARP(family="gaussian", lags=1)
        lagged = model.fit(scan).edges(fdr=0.05).query("source != target")["source"].tolist()
        edges = model.set_params(same_step=True).fit(scan).edges(fdr=0.05)
        found.update(
            {
                "true edge": int(0 in lagged),
                "reversed edge": int(1 in lagged),
                "same-step link": int((edges["lag"] == 0).any()),
            }
        )
    return found


def simulated() -> None:
    for delay in (-1.0, 0.0, 1.0):
        print(f"The source's response is {delay:+g} s later. Of 10 draws:", dict(slower_source(delay, 10)))


def haxby(*, events: bool = False) -> xr.DataArray:
    folder = data_folder() / "haxby2001"
    task = {"events": sorted(folder.glob("BOLD/*/bold_events.tsv"))} if events else {}
    runs = sorted(folder.glob("BOLD/*/bold_1slice.nii.gz"))
    return gd.read(runs, mask=folder / "mask.nii.gz", detrend=True, standardize=True, **task).compute()


def halves() -> None:
    """Haxby's runs, and the first visits of the Kirby21 subjects."""
    paths = sorted(data_folder().glob("kirby21_roi/visit_1/*/tc.txt"))
    kirby = [gd.read(path, transpose=True, detrend=True, standardize=True) for path in paths]
    for name, data, subjects in (("haxby2001", haxby(), None), ("kirby21", kirby, "segments")):
        fit = gd.LDS(n_states=11, subjects=subjects, same_step=True).fit(data)
        values = gd.split_half(fit, maps=True).set_index("part")["correlation"]
        maps = values[3:]
        print(
            name, values[:3].round(2).to_dict(), f"maps: median {maps.median():.2f}, least {maps.min():.2f}"
        )


PARTS = {"simulated": simulated, "halves": halves}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gd.DataWarning)
    for part in chosen(tuple(PARTS), "part"):
        PARTS[part]()
