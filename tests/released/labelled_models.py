"""The pinned models of tables and grids: how each was fitted, and what is asked of it."""

import dataclasses
import functools

import pandas as pd

import jaxpost as jp
from tests.released import inputs
from tests.released.pins import columns_of

_ROLES = {"obs": "obs", "time": "date", "members": "m*", "lead": "lead_h"}
_BY, _POOLED = {**_ROLES, "by": "station"}, {**_ROLES, "pool": "station"}
_MOMENTS = {
    "obs": "obs",
    "time": "date",
    "mean": "average",
    "sd": "deviation",
    "lead": "24h",
    "by": "station",
}
_GRID = {"obs": "obs", "time": "time", "members": "t2m"}
_ROOTS = {"family": "censored_logistic", "transform": "sqrt"}
_RAIN, _WIND = (functools.partial(inputs.table, variable) for variable in ("rain", "wind"))
_OWN_SETTINGS = jp.emos.Adaptive(days=300, size=5, half_life=200, error_half_lives=(1, 9), scale_half_life=6)

MODELS = {
    "table_sliding": (inputs.table, {**_BY, "scheme": "sliding"}),
    "table_regularized": (inputs.table, {**_BY, "scheme": "regularized", "start": str(inputs.UNTIL - 10)}),
    "table_plus": (inputs.table, {**_BY, "scheme": "plus"}),
    "table_smooth": (inputs.table, {**_BY, "scheme": "smooth"}),
    "table_adaptive": (inputs.table, _BY),
    "pooled_sliding": (inputs.table, {**_POOLED, "scheme": jp.emos.Sliding(25), "loss": "crps"}),
    "pooled_adaptive": (inputs.table, {**_POOLED, "scheme": _OWN_SETTINGS}),
    "moments_adaptive": (inputs.moments, _MOMENTS),
    "grid_sliding": (inputs.grid, {**_GRID, "scheme": "sliding"}),
    "grid_adaptive": (inputs.grid, _GRID),
    "student_adaptive": (inputs.table, {**_BY, "family": "student"}),
    "lognormal_adaptive": (_WIND, {**_BY, "family": "lognormal"}),
    "zero_gamma_adaptive": (_RAIN, {**_BY, "family": "zero_gamma"}),
    "zero_gamma_smooth": (_RAIN, {**_BY, "family": "zero_gamma", "scheme": "smooth"}),
    "roots_adaptive": (_RAIN, {**_BY, **_ROOTS}),
    "roots_bounded_plus": (_RAIN, {**_BY, **_ROOTS, "scheme": "plus", "upper": 400}),
}


def fit(name):
    data, settings = MODELS[name]
    return jp.labelled.fit(data(), **settings, until=str(inputs.UNTIL)).compute()


def _described(name, model):
    about = {"until": str(model.until), "scheme": type(model.scheme).__name__}
    return columns_of(name, about | dataclasses.asdict(model.scheme)) | columns_of(f"{name} fits", model.fits)


def results(name, model, reloaded):
    """Forecasts without and with fresh obs, and then from the updated model after `reloaded`."""
    data = MODELS[name][0]()
    if "station" in data:
        # Only a pooled fit can serve a new station.
        last = inputs.between(data, 1, 14).query("station == 'B'").assign(station="new")
        data = pd.concat([data, last], ignore_index=True)
    predict = functools.partial(jp.labelled.predict, quantiles=(0.1, 0.75), thresholds=(3,), ensemble=2)
    # The first rows are in the sample, and without obs the last are stale.
    rows = inputs.between(data, 0, 9)
    blind, fresh = predict(model, inputs.without_obs(rows)), predict(model, rows)
    updated = reloaded(fresh.model)
    later = predict(updated, inputs.without_obs(inputs.between(data, 5, 14)))
    return {
        **_described("model", model),
        **columns_of("without obs", blind.forecasts),
        **columns_of("with obs", fresh.forecasts),
        **columns_of("statuses", fresh.statuses),
        **_described("updated model", updated),
        **columns_of("later", later.forecasts),
    }
