"""The short list of models that `Auto` tries on each kind of data."""

from functools import partial
from typing import Any

import xarray as xr

from glarp_dask.data.time.cycles import cycle_lengths
from glarp_dask.evaluate.auto.smoothing import SharedSmoothing
from glarp_dask.evaluate.auto.survey import Survey
from glarp_dask.evaluate.baselines import LAST_VALUE
from glarp_dask.models.core.model import Model, model_class

FALLBACK = "smoothing"
"""The candidate that needs the least data, and that forecasts the cells which no other does."""

_LARGEST_NETWORK = 2000  # series; a network's cost grows with the square of their number
_LARGEST_ADDITIVE_NETWORK = 5000  # cells; its edges cost several times what log-linear ones do
_NO_EDGES = 1e9  # a penalty that leaves only the shared weights
_MOST_ORDER_SEARCHES = 30_000  # cells


def forecast_candidates(data: xr.DataArray, found: Survey) -> tuple[dict[str, Model], dict[str, Model]]:
    """The candidates and the baselines, by name."""
    candidates = {FALLBACK: _smoothing(found, counts=found.counts)}
    candidates |= _for_counts(data, found) if found.counts else _for_measurements(data, found)
    baselines = {LAST_VALUE: _model("arima", order=(0, 1, 0), trend="none")}
    if found.seasons:
        period = round(min(found.seasons.values()))
        steps = ("fill", f"diff:{period}")
        baselines["last season"] = _model("arima", order=(0, 0, 0), trend="none", prepare=steps)
    return candidates, baselines


def _for_counts(data: xr.DataArray, found: Survey) -> dict[str, Model]:
    candidates, n_series = {"event rate": _model("rate")}, data.sizes["series"]
    if found.kind == "counts":
        candidates["smoothing of logs"] = _smoothing(found, prepare=("log1p",))
    if n_series > _LARGEST_NETWORK:
        return candidates
    if found.kind != "counts":
        family = "bernoulli" if found.kind == "binary values" else "negative_binomial"
        return candidates | {"network": _network(found, family=family)}
    counts = partial(_network, found, family="negative_binomial")
    shared_only = partial(counts, pool=True, penalty=_NO_EDGES)
    alone = found.sample.shape[1] == 1
    if not alone:
        candidates["pooled log-linear"] = shared_only(link="log")
    if not alone and _has_places(data):
        candidates["pooled with neighbours"] = shared_only(link="log", neighbours="distance")
    if n_series <= len(found.sample):  # else there is too little past to find edges in
        candidates["log-linear network"] = counts(link="log")
    if data.size <= _LARGEST_ADDITIVE_NETWORK:
        candidates["additive network"] = counts(link="additive")
    elif not alone:
        candidates["pooled additive"] = shared_only(link="additive")
    return candidates


def _for_measurements(data: xr.DataArray, found: Survey) -> dict[str, Model]:
    if found.kind == "scan":
        return {"LDS": _model("lds")}
    # Zeros have no logarithm, and log1p suits them only if the unit is small beside the values.
    logs = ("log",) if found.lowest > 0 else ("log1p",) if found.lowest == 0 else ()
    candidates = {"smoothing of logs": _smoothing(found, prepare=logs)} if logs else {}
    if found.kind == "field":
        seasonal = [f"seasonal:{round(length)}" for length in found.seasons.values()][-1:]
        return candidates | {"field": _model("field", prepare=seasonal)}
    if data.size <= _MOST_ORDER_SEARCHES:
        candidates["ARIMA"] = _model("arima", max_order=(2, 1, 1))
    else:
        candidates["ARIMA on differences"] = _model("arima", order=(2, 1, 1), method="conditional")
    if found.kind == "extremes":
        candidates["GEV"] = _model("gev")
    if data.sizes["series"] <= _LARGEST_NETWORK:
        candidates["network"] = _network(found, family="gaussian", lags=2)
        if logs:
            candidates["network of logs"] = _network(found, family="gaussian", lags=2, prepare=logs)
        if _has_places(data) and found.sample.shape[1] > 1:
            candidates["network with neighbours"] = _network(
                found, family="gaussian", lags=2, neighbours="distance"
            )
        if found.kind == "extremes":
            candidates["network of extremes"] = _model("sparse-gev")
    return candidates


def _has_places(data: xr.DataArray) -> bool:
    return any(names <= set(data.coords) for names in ({"lon", "lat"}, {"x", "y"}))


def _smoothing(found: Survey, **options: Any) -> Model:
    """It shrinks a season that is not there to nothing, so it gets all that the data are long enough for."""
    lengths = cycle_lengths(found.sample)
    possible = {name: length for name, length in lengths.items() if 2 <= length <= len(found.sample) / 2}
    return SharedSmoothing(seasons=tuple((possible | found.seasons).items()), **options)


def _network(found: Survey, **options: Any) -> Model:
    """The seasons are given, so that a fold with little past fits the same model as the whole data do."""
    seasons = {"harmonics": found.harmonics} if found.seasons else {}
    return _model("glarp", seasonal=tuple(found.seasons), **seasons, **options)


def _model(name: str, **options: Any) -> Model:
    return model_class(name)(**options)
