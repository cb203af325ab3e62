"""The pinned models of arrays, one of each type: how each was fitted, and what is asked of it."""

import functools

import jax
import numpy as np

from jaxpost import additive, copula, downscaling, emos, multivariate, spatial, storms
from jaxpost.distributions import Normal
from tests.released.pins import columns_of

_random = np.random.RandomState(2)
_DATA = {name: _random.uniform(size=120) for name in ("x", "t", "spread")}
_NEW = {name: values[:5] for name, values in _DATA.items()}
_OBS = _random.normal(1 + 2 * _DATA["x"] + np.sin(2 * np.pi * _DATA["t"]), 0.5 + _DATA["spread"], (2, 120))
_LEADS = _random.normal(size=(120, 4)).cumsum(1) + _DATA["x"][:, None]
_PLACES = _random.uniform(0, 100, (30, 2))
_COVARIANCE = np.exp(-np.linalg.norm(_PLACES[:, None] - _PLACES, axis=-1) / 30)
_FIELDS = _random.normal(size=(40, 30)) @ np.linalg.cholesky(_COVARIANCE).T
_COARSE = _random.normal(size=(120, 2, 2, 1))
_RAIN = (_random.normal(size=(120, 2, 2)) < _COARSE[..., 0]) * _random.gamma(2, 2, (120, 2, 2))
_DAYS = np.datetime64("2020-01-01") + np.arange(120)
_GRID = downscaling.Grid(np.array([0.25, 1]), np.array([0.5, 0.75]), np.array([1.0, 0]), np.array([0.0, 1]))
_CHAINS = {"chains": 2, "warmup": 50, "draws": 10}


def _key():
    return jax.random.key(0)


@functools.cache
def _additive():
    terms = {"loc": [additive.smooth("x", size=5), additive.cyclic("t", 1, size=5)]}
    return additive.fit(_OBS[0], _DATA, terms | {"scale": additive.linear("spread")})


@functools.cache
def _multivariate():
    return multivariate.fit(_LEADS, _DATA, additive.linear("x"), dependence=additive.cyclic("t", 1, size=4))


@functools.cache
def _spatial():
    return spatial.fit(_FIELDS[:12], _PLACES, "exact")


def _network():
    architecture = downscaling.Architecture(channels=4, memory=2, heads=1, coarse_kernel=0, days=2, patch=2)
    training = downscaling.Training(epochs=2, networks=1)
    return downscaling.fit(_key(), _RAIN, _COARSE, _DAYS, _GRID, architecture=architecture, training=training)


def _attributes(model, names):
    return {name: getattr(model, name) for name in names.split()}


def _of_emos(model):
    forecast = emos.predict(model, _NEW["x"][None], _NEW["spread"][None])
    return {"q75": forecast.quantile(0.75), **_attributes(model, "family loss coef se loglik n status")}


def _of_additive(model):
    band = additive.predictor(model, "loc", _NEW)
    return {"q75": additive.predict(model, _NEW).quantile(0.75), "upper": band.upper, "coef": model.coef}


def _of_multivariate(model):
    return {"log_prob": multivariate.predict(model, _NEW).log_prob(_LEADS[:5]), "coef": model.coef}


def _of_spatial(model):
    correlation = model.kernel.correlation(20.0, model.range)
    return {"correlation": correlation, **_attributes(model, "variance nugget loglik n status information")}


def _of_storms(model):
    score = storms.log_score(_FIELDS[-1], model, _PLACES, covariates="south")
    return {"log_score": score, **_attributes(model, "coef covariance levels status")}


def _of_copula(model):
    # Draws would pin JAX's random numbers too.
    correlation = model.kernel.correlation(20.0, model.range)
    return {"correlation": correlation, **_attributes(model, "range nugget score status distance")}


def _of_downscaling(model):
    return _attributes(downscaling.predict(model, _COARSE[:3], _DAYS[:3]), "p_wet wet_mean dispersion")


MODELS = {
    "emos_fit": (
        lambda: emos.fit(np.maximum(_OBS, 1), _DATA["x"], _DATA["spread"], "censored_logistic", lower=1),
        _of_emos,
    ),
    "additive_fit": (_additive, _of_additive),
    "additive_posterior": (
        lambda: additive.sample(_key(), _additive(), _OBS[0], _DATA, **_CHAINS),
        _of_additive,
    ),
    "multivariate_fit": (_multivariate, _of_multivariate),
    "multivariate_posterior": (
        lambda: multivariate.sample(_key(), _multivariate(), _LEADS, _DATA, **_CHAINS),
        _of_multivariate,
    ),
    "spatial_fit": (_spatial, _of_spatial),
    "storms_posterior": (
        lambda: storms.fit(_key(), _spatial(), ["north", "south"] * 6, **_CHAINS),
        _of_storms,
    ),
    "storms_bias": (
        lambda: storms.fit_bias(_FIELDS + np.sin(_PLACES[:, 0] / 20), _PLACES, spacing=25)[0],
        lambda model: {"at": model.at(_PLACES[:5])},
    ),
    "copula_fit": (
        lambda: copula.fit(_key(), _FIELDS, Normal(0 * _FIELDS, 1.0), _PLACES, steps=120, places=6),
        _of_copula,
    ),
    "downscaling_network": (_network, _of_downscaling),
    "downscaling_glm": (
        lambda: downscaling.fit_glm(_RAIN, _COARSE, _DAYS, _GRID, context=0),
        _of_downscaling,
    ),
}


def fit(name):
    return MODELS[name][0]()


def results(name, model):
    return columns_of(type(model).__name__, MODELS[name][1](model))
