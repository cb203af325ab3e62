import jax
import jax.numpy as jnp
import pytest

from jaxpost import diagnostics
from jaxpost.distributions import Ensemble
from tests.scores.transformations import check_transformations, normal


def of_events(function):
    def call(obs, members):
        event = jnp.where(jnp.isnan(obs), jnp.nan, (obs > 0).astype(obs.dtype))
        return function(event, normal(members).cdf(0.0))

    return call


CALLS = {
    "exceedance_curve": lambda obs, members: diagnostics.exceedance_curve(obs, normal(members), [0.0, 1]),
    "median_error": lambda obs, members: diagnostics.median_error(obs, normal(members)),
    "cross_correlation": lambda obs, members: diagnostics.cross_correlation(members, 0),
    "coverage": lambda obs, members: diagnostics.coverage(obs, Ensemble(members), 0.5),
    "pit": lambda obs, members: diagnostics.pit(obs, normal(members), key=jax.random.key(0)),
    "pit_histogram": lambda obs, members: diagnostics.pit_histogram(obs, normal(members), 3),
    "rank_histogram": diagnostics.rank_histogram,
    "reliability": of_events(diagnostics.reliability),
    "isotonic_reliability": of_events(diagnostics.isotonic_reliability),
    "brier_decomposition": of_events(lambda event, p: diagnostics.brier_decomposition(event, p, 1 + p)),
    "contingency": of_events(diagnostics.contingency),
    "economic_value": of_events(
        lambda event, p: diagnostics.economic_value(event, p, [0.3, 0.6], 1 + p, best=True)
    ),
    # Few members, as it has a kink wherever two values cross, and float32 needs a long step.
    "crps_decomposition": lambda obs, members: diagnostics.crps_decomposition(obs, Ensemble(members[:, 4:])),
    "fractions_skill": lambda obs, members: diagnostics.fractions_skill(
        obs.reshape(3, 4), normal(members.reshape(3, 4, 6)), 0.0, 2
    ),
    "roc": of_events(lambda *cases: diagnostics.roc(*cases)[:2]),
    "roc_area": of_events(diagnostics.roc_area),
    "spread_error": lambda obs, members: diagnostics.spread_error(obs, Ensemble(members), 12),
}


@pytest.mark.parametrize("name", [name for name in diagnostics.__all__ if name.islower()])
def test_works_under_jit_vmap_and_grad_with_missing_values(name, dtype):
    check_transformations(CALLS[name], dtype)
