"""Student's t, with constant degrees of freedom."""

from collections.abc import Mapping

from jax import Array

from jaxpost.distributions import Distribution, StudentT
from jaxpost.families._base import Family
from jaxpost.families._parameter import LOCATION, SCALE, Parameter
from jaxpost.families._registry import register


@register
class StudentFamily(Family):
    name = "student"
    # Light tails have their optimum at infinite df, and at 1 there is no mean.
    parameters = (LOCATION, SCALE, Parameter("df", "log", domain=(1.2, 500)))
    location_scale = True

    def distribution(self, loc: Array, scale: Array, df: Array) -> Distribution:
        return StudentT(loc, scale, df)

    def starting_values(self, centre: Array, residual: Array) -> Mapping[str, float]:
        return {"df": 10.0}

    @property
    def _usual_coefficients(self) -> Mapping[str, float]:
        return {**super()._usual_coefficients, "log_df": 2.3}

    def _centre_and_width(self, standard: Distribution, like: Array) -> tuple[float, float]:
        return 0.0, 1.05  # at the starting df. Its quantile function is slow to compile
