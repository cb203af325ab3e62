"""Families: how a regression's predictors, on the link scale, become a distribution and a loss."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import check_choice
from jaxpost._numerics.derivatives import Pointwise, expand_pointwise
from jaxpost.distributions import _normal
from jaxpost.distributions._base import Distribution

LOSSES = ("log", "crps")


def positive(predictor: Array) -> Array:
    """The inverse log link. It stops short of overflow, so a wild extrapolation stays finite."""
    limit = jnp.finfo(predictor.dtype).maxexp / 4
    return jnp.exp(jnp.clip(predictor, -limit, limit))


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    name: str
    build: Callable[[Sequence[Array]], Distribution]
    closed_forms: Mapping[str, Callable[[Array, Sequence[Array]], Pointwise]]

    def loss(self, loss: str, y: Array, predictors: Sequence[Array]) -> Array:
        forecast = self.build(predictors)
        return -forecast._log_prob(y) if loss == "log" else forecast._crps(y)

    def expand(self, loss: str, y: Array, predictors: Sequence[Array]) -> Pointwise:
        """The loss of each row, with its derivatives in the predictors."""
        if loss in self.closed_forms:
            return self.closed_forms[loss](y, predictors)
        return expand_pointwise(lambda at: self.loss(loss, y, at), predictors)


FAMILIES = {
    "normal": Family(
        "normal",
        lambda predictors: _normal.Normal(predictors[0], positive(predictors[1])),
        {"log": _normal.expand_log_loss, "crps": _normal.expand_crps},
    ),
}


def get_family(name: str) -> Family:
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]
