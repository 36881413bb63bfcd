"""What all models have in common: the public names, and the words for options and statuses."""

import numpy as np
import pytest

import glarp_dask as gd
from glarp_dask.models.core.model import model_class
from glarp_dask.models.core.registry import MODELS

SELF_TUNING = {"penalty", "rank_penalty", "rank", "order", "decay"}
SELF_TUNING |= {"n_factors", "n_states", "n_modes", "shared_shocks"}
GLARP_OPTIONS = "family lags penalty transform bounds allowed_edges targets"
NETWORK = "coef intercept edges scores"
PROMISED = {
    "glarp": ("GLARP", GLARP_OPTIONS, NETWORK),
    "lowrank": ("LowRankGLARP", f"{GLARP_OPTIONS} solver rank_penalty rank", NETWORK),
    "hidden": ("HiddenGLARP", f"{GLARP_OPTIONS} n_factors", NETWORK),
    "lds": (
        "LDS",
        "n_states penalty ridge smoothness rotation max_iter tol",
        "transition loadings noise_variance states",
    ),
    "sparse-gev": ("SparseGEV", "lags penalty xi tau e_step seed", NETWORK),
    "gev": ("GEV", "", "location scale xi return_level"),
    "copula": ("CopulaGranger", "lags", NETWORK),
    "entropy": ("TransferEntropy", "lags seed", NETWORK),
    "arima": ("ARIMA", "order seasonal_order method seed", "ar ma mean variance log_likelihood"),
    "rate": ("EventRate", "decay", ""),
    "field": ("FieldModel", "n_modes lead seed", ""),
}


@pytest.mark.parametrize("name", PROMISED)
def test_the_promised_names_exist(name):
    class_name, options, members = PROMISED[name]
    model = getattr(gd, class_name)
    assert model is model_class(name)
    assert set(options.split()) <= set(model.model_fields)
    assert {"predict", "forecast", "status", "save", *members.split()} <= set(dir(model._result))


@pytest.mark.parametrize("name", MODELS)
def test_auto_is_the_default_of_whatever_tunes_itself(name):
    model = model_class(name)
    required = {"family": "poisson"} if "family" in model.model_fields else {}
    auto = dict.fromkeys(SELF_TUNING & set(model.model_fields), "auto")
    assert dict(model(**required, **auto)) == dict(model(**required))


@pytest.mark.filterwarnings("ignore::glarp_dask.DataWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("glarp", {"family": "gaussian"}),
        ("lds", {"n_states": 1, "penalty": 0, "ridge": 0}),
        ("gev", {}),
        ("arima", {"order": (1, 0, 0), "method": "yule-walker"}),
        ("field", {"n_modes": 1, "chains": 1, "draws": 20}),
    ],
)
def test_idle_series_have_the_same_status_in_every_model(name, options):
    values = np.random.default_rng(0).normal(size=(80, 6))
    values[:, :2] = 3.0, np.nan
    assert model_class(name)(**options).fit(values).status.values[:2].tolist() == ["constant", "missing"]
