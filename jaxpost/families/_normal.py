"""The normal distribution: plain, censored and truncated."""

from collections.abc import Sequence

from jax import Array

from jaxpost._numerics.derivatives import Pointwise
from jaxpost.distributions import Censored, Distribution, Normal, Truncated
from jaxpost.distributions._normal import expand_crps, expand_log_loss
from jaxpost.families._base import Family
from jaxpost.families._registry import register


@register
class NormalFamily(Family):
    name = "normal"
    location_scale = True

    def distribution(self, loc: Array, scale: Array) -> Distribution:
        return Normal(loc, scale)

    def derivatives(self, loss: str, obs: Array, predictors: Sequence[Array]) -> Pointwise:
        return (expand_log_loss if loss == "log" else expand_crps)(obs, predictors)

    def _centre_and_width(self, standard: Distribution, like: Array) -> tuple[float, float]:
        return 0.0, 1.0


@register
class CensoredNormalFamily(NormalFamily):
    name = "censored_normal"
    bounding = Censored


@register
class TruncatedNormalFamily(NormalFamily):
    name = "truncated_normal"
    bounding = Truncated
