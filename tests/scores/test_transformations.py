import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpost import scores
from jaxpost.distributions import Ensemble
from tests.scores.transformations import check_transformations, normal


def of_vectors(score):
    return lambda obs, members: score(obs.reshape(6, 2), members.reshape(6, 2, 6).swapaxes(1, 2))


def of_series(compare):
    return lambda obs, members: compare(jnp.abs(obs), jnp.abs(members[:, 0]))


CALLS = {
    "brier": lambda obs, members: scores.brier(obs, normal(members), 0.3),
    "crps": lambda obs, members: scores.crps(obs, normal(members)),
    "crps_ensemble": lambda obs, members: scores.crps_ensemble(obs, members, fair=True),
    "crps_quantiles": lambda obs, members: scores.crps_quantiles(
        obs, members, np.linspace(0.1, 0.9, 6, dtype=obs.dtype)
    ),
    "ranked_probability": lambda obs, members: scores.ranked_probability(
        obs, normal(members), np.array([-0.5, 0.3], obs.dtype)
    ),
    "twcrps": lambda obs, members: (
        scores.twcrps(obs, normal(members), members[:, 5]),
        scores.twcrps(obs, Ensemble(members[:, :5]), members[:, 5]),
    ),
    "dawid_sebastiani": lambda obs, members: scores.dawid_sebastiani(obs, Ensemble(members)),
    "dawid_sebastiani_ensemble": of_vectors(scores.dawid_sebastiani_ensemble),
    "diebold_mariano": of_series(lambda *series: scores.diebold_mariano(*series, horizon=2)),
    "energy": of_vectors(scores.energy),
    "interval": lambda obs, members: scores.interval(obs, Ensemble(members), 0.5),
    "log_score": lambda obs, members: scores.log_score(obs, normal(members)),
    "quantile": lambda obs, members: scores.quantile(obs, normal(members), 0.6),
    "skill": of_series(scores.skill),
    "skill_interval": of_series(lambda *series: scores.skill_interval(jax.random.key(0), *series, draws=20)),
    "variogram": of_vectors(lambda *case: scores.variogram(*case, 1.5, np.ones((2, 2)))),
}


@pytest.mark.parametrize("name", [name for name in scores.__all__ if name.islower()])
def test_works_under_jit_vmap_and_grad_with_missing_values(name, dtype):
    check_transformations(CALLS[name], dtype)
