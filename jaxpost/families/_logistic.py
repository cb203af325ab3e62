"""The logistic distribution: plain, censored and truncated."""

from jax import Array

from jaxpost.distributions import Censored, Distribution, Logistic, Truncated
from jaxpost.families._base import Family
from jaxpost.families._registry import register


@register
class LogisticFamily(Family):
    name = "logistic"
    location_scale = True

    def distribution(self, loc: Array, scale: Array) -> Distribution:
        return Logistic(loc, scale)


@register
class CensoredLogisticFamily(LogisticFamily):
    name = "censored_logistic"
    bounding = Censored


@register
class TruncatedLogisticFamily(LogisticFamily):
    name = "truncated_logistic"
    bounding = Truncated
