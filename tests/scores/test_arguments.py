import jax
import numpy as np
import pytest

from jaxpost import scores
from jaxpost.distributions import Ensemble, Normal

OBS, MEMBERS, NORMAL = np.zeros(4), np.zeros((4, 3)), Normal(np.zeros(4), 1.0)
VECTORS = np.zeros((6, 4))


def bootstrap(*series, **options):
    return scores.skill_interval(jax.random.key(0), *series, **options)


@pytest.mark.parametrize(
    ("function", "arguments", "options", "message"),
    [
        (scores.crps_ensemble, (OBS, OBS), {}, "members needs a member axis"),
        (scores.crps_ensemble, (MEMBERS, OBS), {}, "members needs a member axis"),
        (scores.crps_ensemble, (OBS, MEMBERS[:, :0]), {}, "members needs a member axis"),
        (scores.crps_ensemble, (OBS, MEMBERS.T), {}, r"obs \(4,\), members"),
        (scores.crps, (OBS, Ensemble(OBS)), {}, "members needs a member axis"),
        (scores.dawid_sebastiani, (OBS, Ensemble(OBS)), {}, "members needs a member axis"),
        (scores.brier, (OBS, Ensemble(OBS), 0), {}, "members needs a member axis"),
        (scores.quantile, (OBS, Ensemble(OBS), 0.5), {}, "members needs a member axis"),
        (scores.interval, (OBS, Ensemble(OBS)), {}, "members needs a member axis"),
        (scores.crps, (OBS[:3], NORMAL), {}, r"obs \(3,\), forecast \(4,\)"),
        (scores.brier, (OBS, NORMAL), {}, "threshold is needed"),
        (scores.brier, (OBS, MEMBERS), {}, "one probability for each obs"),
        (scores.quantile, (OBS, MEMBERS, 0.5), {}, "one quantile for each obs"),
        (scores.quantile, (OBS, NORMAL, 90), {}, "level must lie between"),
        (scores.interval, (OBS, NORMAL, 1), {}, "level must lie between"),
        (scores.interval, (OBS, (OBS[:, None], OBS)), {}, "one pair of bounds for each obs"),
        (scores.energy, (VECTORS, VECTORS), {}, "members needs a member axis"),
        (scores.energy, (VECTORS, OBS), {}, "members needs a member axis"),
        (scores.energy, (OBS, VECTORS.T), {}, "members needs a member axis"),
        (scores.energy, (OBS[:0], VECTORS[:, :0]), {}, "members needs a member axis"),
        (scores.energy, (OBS, VECTORS), {"beta": 2}, "beta must lie"),
        (scores.energy, (OBS, VECTORS[:1]), {"fair": True}, "undefined for one member"),
        (scores.variogram, (OBS, OBS), {}, "members needs a member axis"),
        (scores.variogram, (OBS, VECTORS), {"p": 0}, "p must be positive"),
        (scores.variogram, (OBS, VECTORS), {"weights": OBS}, r"weights must be \(k, k\)"),
        (scores.variogram, (OBS, VECTORS), {"weights": -np.eye(4)}, "negative or NaN"),
        (scores.variogram, (OBS, VECTORS), {"weights": np.eye(4) * np.nan}, "negative or NaN"),
        (scores.dawid_sebastiani_ensemble, (OBS, VECTORS[:4]), {}, "singular"),
        (scores.skill, (1, 2), {}, "last axis of cases"),
        (scores.skill, (OBS, OBS[:3]), {}, r"score \(4,\), reference \(3,\)"),
        (bootstrap, (OBS, OBS), {"block": 3}, "at least 6 cases"),
        (bootstrap, (OBS, OBS), {"draws": 0}, "draws must be"),
        (bootstrap, (OBS, OBS), {"level": 95}, "level must lie"),
        (scores.diebold_mariano, (OBS, OBS), {"horizon": 4}, "more cases"),
        (scores.diebold_mariano, (OBS, OBS), {"horizon": 1.5}, "horizon must be"),
    ],
)
def test_bad_shapes_and_values_name_the_argument(function, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments, **options)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (scores.crps, (NORMAL, OBS), "comes after obs"),
        (scores.log_score, (OBS, MEMBERS), "Wrap ensemble members"),
        (scores.log_score, (OBS, Ensemble(MEMBERS)), "no density"),
        (scores.brier, (NORMAL, OBS, 0), "comes before the forecast"),
        (scores.quantile, (NORMAL, OBS, 0.5), "comes before the forecast"),
        (scores.interval, (OBS, MEMBERS), "a pair"),
    ],
)
def test_the_wrong_kind_of_forecast_is_explained(function, arguments, message):
    with pytest.raises(TypeError, match=message):
        function(*arguments)
