"""A family given as a function, which `additive.fit` takes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost.distributions import Distribution
from jaxpost.distributions._above import at_least
from jaxpost.families._base import Family, Response, Standard
from jaxpost.families._losses import threshold_of
from jaxpost.families._parameter import Parameter


@dataclasses.dataclass(frozen=True, kw_only=True)
class FunctionFamily(Family):
    """A user's function from named predictors to anything with `log_prob`. Nothing is known of its units."""

    function: Callable[..., Any]
    parameters: tuple[Parameter, ...]  # type: ignore[misc]

    def _build(self, predictors: Sequence[Array]) -> Any:
        return self.function(**self._values(predictors))

    def _forecast(self, predictors: Sequence[Array], known: Array) -> Any:
        def masked(clean: Array, unknown: Array) -> Array:
            if jnp.shape(clean)[: known.ndim] != known.shape or not jnp.issubdtype(clean.dtype, jnp.floating):
                return unknown
            return jnp.where(known.T, clean.T, jnp.nan).T

        # Mask last where the shapes allow: in float32, jaxlib 0.10 miscompiles exp(where(mask, x, nan)).
        both = ([jnp.where(known, predictor, filler) for predictor in predictors] for filler in (0, jnp.nan))
        return jax.tree.map(masked, *map(self._build, both))

    @property
    def _has_moving_support(self) -> bool:
        return False

    def _loss(self, loss: str, response: Response, predictors: Sequence[Array]) -> Array:
        forecast = self._build(predictors)
        if loss == "log":
            return -forecast.log_prob(response.y)
        if not isinstance(forecast, Distribution):
            raise ValueError(f'loss="{loss}" needs a family that returns a jaxpost distribution')
        if (threshold := threshold_of(loss)) is None:
            return forecast._at("_crps", "obs", response.y)
        return forecast._evaluate("_crps_above", at_least(response.y, threshold), threshold)

    def _standardise(self, y: Array, share: Array, centre: Array, residual: Array) -> Standard:
        zeros = [jnp.zeros_like(centre)] * len(self.parameters)
        return Standard(Response(y), zeros, [zero + 1 for zero in zeros], zeros, zeros[0])
