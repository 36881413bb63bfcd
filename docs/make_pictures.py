"""Draws the README's pictures, from packaged and simulated data: `python -m docs.make_pictures`."""

from pathlib import Path

import glarp_dask as gd

FOLDER = Path(__file__).with_name("pictures")


def main() -> None:
    messages = gd.GLARP(family="poisson").fit(gd.read("collegemsg"))
    gd.figures(messages)["network"].savefig(FOLDER / "network.png", dpi=80)
    scan = gd.simulate("lds", n_series=8000, n_steps=600, n_states=4).data
    gd.figures(gd.LDS().fit(scan))["maps"].savefig(FOLDER / "maps.png", dpi=80)
    counts = gd.simulate("glarp", n_series=6, intercept=2, weights=(0.3, 0.5), parents=2).data
    gd.figures(gd.GLARP(family="poisson").fit(counts))["forecasts"].savefig(FOLDER / "forecasts.png", dpi=80)


if __name__ == "__main__":
    main()
