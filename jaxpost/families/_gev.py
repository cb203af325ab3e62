"""The generalised extreme value distribution with a constant shape, censored (Scheuerer 2014)."""

from jax import Array

from jaxpost.distributions import GEV, Censored, Distribution
from jaxpost.families._base import Family
from jaxpost.families._parameter import LOCATION, SCALE, Parameter
from jaxpost.families._registry import register


@register
class CensoredGEVFamily(Family):
    name = "censored_gev"
    # A short window says little about the shape, and left alone would end the support just past its obs.
    # The start, at 0, allows any obs.
    parameters = (LOCATION, SCALE, Parameter("xi", domain=(-0.25, 0.4), prior=(0.0, 0.1)))
    bounding = Censored
    location_scale = True

    def distribution(self, loc: Array, scale: Array, xi: Array) -> Distribution:
        return GEV(loc, scale, xi)
