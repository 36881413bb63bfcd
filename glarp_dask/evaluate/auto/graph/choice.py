"""Choosing a network model from the data alone: its lags, curves, hidden drivers and same-step links.

Each addition costs power, so each is made only on evidence for it.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from glarp_dask._core.errors import InputError, collect_warnings, warn
from glarp_dask._core.types import Array
from glarp_dask.evaluate.auto.graph.fit import CANDIDATES, AutoGraphFit, as_chosen
from glarp_dask.evaluate.auto.survey import Survey, survey
from glarp_dask.models.glarp.defaults import graph_options
from glarp_dask.models.glarp.estimation.structure import best_lags, depths_of_past
from glarp_dask.models.glarp.fit import GLARPFit
from glarp_dask.models.glarp.hidden.model import HiddenGLARP
from glarp_dask.models.glarp.plain.model import GLARP

_SKEWED = 1.0
_CURVED_SHARE = 0.05  # of the targets
_LEAST_GAIN = 0.01  # in held-out RMSE; less is within the noise of the folds
_FEWEST_FOR_DRIVERS = 12  # among fewer series, a driver cannot be told from their edges
_BEYOND_NOISE = 2.0  # times the largest eigenvalue of noise, which links between pairs can double
_BROAD = 0.2  # the share of the series that a factor must reach, as a participation ratio
_SLOW_DRIVER = 0.5  # the least autocorrelation at which a driver makes false lagged edges
_SAME_STEP_LEVEL = 0.01
_CELLS_LOOKED_AT, _STEPS_LOOKED_AT = 400_000, 5000


class _Trials:
    """The fits so far, by name, and which of them leads."""

    def __init__(self, data: xr.DataArray) -> None:
        self.data, self.leader = data, ""
        self.fits: dict[str, GLARPFit] = {}
        self.notes: dict[str, str] = {}

    @property
    def best(self) -> GLARPFit:
        return self.fits[self.leader]

    def run(self, name: str, model: GLARP | HiddenGLARP) -> GLARPFit | None:
        """The first model must fit. A later one that cannot is only noted."""
        try:
            with collect_warnings(quiet=True):
                self.fits[name] = model.fit(self.data)
        except InputError as error:
            if not self.fits:
                raise
            self.notes[name] = f"failed: {error}"
            return None
        self.leader, self.notes[name] = self.leader or name, ""
        return self.fits[name]

    def lead(self, name: str, reason: str) -> None:
        self.leader, self.notes[name] = name, reason

    def on_all_steps(self, data: xr.DataArray, options: dict[str, Any]) -> None:
        """Fit the leader's lags and curves to `data`, of which the trials so far saw only the end."""
        chosen, name = self.best.model, f"{self.leader} on all steps"
        with collect_warnings(quiet=True):
            self.fits[name] = GLARP(lags=chosen.lags, nonlinear=chosen.nonlinear, **options).fit(data)
        self.lead(name, f"chosen on the last {len(self.data):,} steps")
        self.data = data

    def result(self) -> AutoGraphFit:
        rows = [
            {
                "model": name,
                "chosen": name == self.leader,
                "relative_rmse": _relative_rmse(self.fits.get(name)),
                "settings": self.fits[name].model._described() if name in self.fits else "",
                "note": note,
            }
            for name, note in self.notes.items()
        ]
        for message in self.best.warnings[len(self.data.attrs.get("notes", ())) :]:
            warn(message)
        return as_chosen(replace(self.best, _dataset=self.best._dataset.assign_attrs({CANDIDATES: rows})))


def choose_graph(data: xr.DataArray, prepare: tuple[str, ...]) -> AutoGraphFit:
    trials = _Trials(data)
    if data.attrs.get("events"):
        trials.run("event network", GLARP(prepare=prepare, **graph_options(data)))
        return trials.result()
    found = survey(data)
    if found.kind == "scan":
        raise InputError(
            "A graph between all voxels of a scan says little. Fit `lds`, which finds maps and the graph "
            "between them, or read the scan by regions with `atlas`."
        )
    options = _basic_options(found, prepare)
    # In a very long record of measurements every lag and curve stands out, however little it adds.
    if shortened := options["family"] == "gaussian" and len(data) > _STEPS_LOOKED_AT:
        trials.data = data[-_STEPS_LOOKED_AT:]
    trials.run("linear", GLARP(lags="auto", **options))
    _try_curves(trials, options)
    if shortened:
        trials.on_all_steps(data, options)
    # A cause that all share makes the residuals of any two series correlate, without a link between them.
    if _shares_a_factor(trials.best):
        _try_drivers(trials)
    else:
        _try_same_step(trials)
    return trials.result()


def _basic_options(found: Survey, prepare: tuple[str, ...]) -> dict[str, Any]:
    """Shared weights would take the place of edges, so there are none. Skewed sizes become logarithms."""
    family = "gaussian"
    if found.counts and not prepare:
        family = "bernoulli" if found.kind == "binary values" else "negative_binomial"
    elif not prepare and found.lowest > 0 and found.sample.to_pandas().skew().median() > _SKEWED:
        prepare = ("log",)
    return {"family": family, "prepare": prepare, "pool": False}


def _try_curves(trials: _Trials, options: dict[str, Any]) -> None:
    """Curves lead if enough targets clearly have some, and they lower the held-out error at the same lags."""
    linear = trials.best
    with collect_warnings(quiet=True):
        model, data = linear.model._replace(nonlinear=True), linear._training_data()
        depths = depths_of_past(model, data)
        if not (depths.of_curves > 0).sum() > _CURVED_SHARE * len(depths.targets):
            return
        try:
            lags = best_lags(model, data, depths)
        except InputError as error:
            trials.notes["nonlinear"] = f"failed: {error}"
            return
    curved = trials.run("nonlinear", GLARP(lags=lags, nonlinear=True, **options))
    if curved is None:
        return
    # Deep linear lags can mimic a curve, through sources that do not act. So the same lags are compared.
    name = "linear" if curved.model.lags == linear.model.lags else f"linear, lags={curved.model.lags}"
    rival = trials.fits.get(name) or trials.run(name, GLARP(lags=curved.model.lags, **options))
    if rival and _gains(curved, rival):
        trials.lead("nonlinear", "curves or products stand out, and lower the held-out error")
    elif rival and rival.model._lags < linear.model._lags and not _gains(linear, rival):
        trials.lead(name, "neither curves nor deeper lags lower the held-out error by 1%")


def _gains(fit: GLARPFit, simpler: GLARPFit) -> bool:
    return bool(pd.Series(_log_errors(simpler) - _log_errors(fit)).mean() / 2 > _LEAST_GAIN)


def _try_drivers(trials: _Trials) -> None:
    """Hidden drivers lead if BIC keeps one that is slow."""
    plain = trials.best
    options = {name: getattr(plain.model, name) for name in plain.model.model_fields_set}
    hidden: Any = trials.run("hidden drivers", HiddenGLARP(**options))
    if (
        hidden
        and hidden.n_factors
        and np.abs(np.linalg.eigvals(hidden.transition.values)).max() > _SLOW_DRIVER
    ):
        trials.lead("hidden drivers", "slow common drivers lower the BIC")
    elif hidden:
        trials.notes["hidden drivers"] = "no slow driver lowers the BIC"


def _try_same_step(trials: _Trials) -> None:
    """Links within one step are added to the leading fit if its residuals are clearly correlated."""
    lagged = trials.best
    with collect_warnings(quiet=True):
        if not (p_value := lagged._same_step_p_value()) < _SAME_STEP_LEVEL:
            return
        linked = lagged._dataset.assign(lagged._same_step_variables(lagged._training_data()))
    name = f"{trials.leader} with same-step links"
    trials.fits[name] = type(lagged)(lagged.model._replace(same_step=True), linked, lagged._training)
    trials.lead(name, f"the residuals are correlated (p = {p_value:.1g})")


def _shares_a_factor(fit: GLARPFit) -> bool:
    """Whether the residuals' leading component is well past the Marchenko–Pastur edge, and broad."""
    if fit.status.size < _FEWEST_FOR_DRIVERS:
        return False
    data = fit._original_data()
    data = data[-max(_CELLS_LOOKED_AT // data.shape[1], 200) :]
    with collect_warnings(quiet=True):
        forecast, observed = fit._predictive(data)
    ranks = pd.DataFrame(observed.values - forecast.mean()).dropna(how="all").rank()
    residuals = ((ranks - ranks.mean()) / ranks.std()).fillna(0).to_numpy()
    _, sizes, patterns = np.linalg.svd(residuals, full_matrices=False)
    strong = sizes[0] ** 2 > _BEYOND_NOISE * np.sqrt(residuals.shape).sum() ** 2
    return bool(strong and 1 / np.sum(patterns[0] ** 4) > _BROAD * residuals.shape[1])


def _log_errors(fit: GLARPFit) -> Array:
    """(series): the logarithm of the held-out squared error over the last value's."""
    ours, last = fit._dataset["held_out_error"].values.T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((ours > 0) & (last > 0), np.log(ours / last), np.nan)


def _relative_rmse(fit: GLARPFit | None) -> float | None:
    """None where the folds saw inferred drivers, which know the held-out steps."""
    if fit is None or isinstance(fit.model, HiddenGLARP) or "held_out_error" not in fit._dataset:
        return None
    mean = pd.Series(_log_errors(fit)).mean()
    return float(np.exp(mean / 2)) if np.isfinite(mean) else None
