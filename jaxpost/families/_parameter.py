"""One parameter of a family, and the link between its values and its linear predictor."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpost._numerics.arrays import check_choice

_RANGES = {"identity": (-math.inf, math.inf), "log": (0.0, math.inf), "logit": (0.0, 1.0)}
_SYMBOLS = {"mean": "b", "spread": "g"}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A parameter of a `Family`.

    Args:
        name: The keyword that `Family.distribution` takes, and the column of the output.
        link: "identity", "log" for a positive parameter, or "logit" for one within an interval.
        follows: What the linked parameter is linear in, in station calibration: the forecast's "mean",
            or its "spread". Both kinds also take any further predictors. None is a constant.
        domain: For "logit", the interval, by default (0, 1). For the other links, a range that a soft
            barrier keeps a fit near, for a parameter whose optimum may lie at infinity.
        symbol: The letter of its coefficients, such as b in b0 and b1. By default b for a parameter
            that follows the mean, and g for one that follows the spread.
        prior: The mean and standard deviation of a normal prior on the link scale, for a parameter
            with no units that a short window cannot pin down. Its pull fades as the rows grow in number.

    Raises:
        ValueError: If the link or `follows` is unknown, the domain is not an interval for that link, or
            the prior's standard deviation is not positive.
    """

    name: str
    link: str = "identity"
    follows: str | None = None
    domain: tuple[float, float] | None = None
    symbol: str | None = None
    prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_choice("link", self.link, _RANGES)
        if self.follows is not None:
            check_choice("follows", self.follows, _SYMBOLS)
            object.__setattr__(self, "symbol", self.symbol or _SYMBOLS[self.follows])
        if self.domain is not None:
            low, high = map(float, self.domain)
            if not (0 if self.link == "log" else -math.inf) < low < high < math.inf:
                raise ValueError(
                    f"the domain of {self.name} must be a finite interval, and above 0 for a log link; "
                    f"got {self.domain}"
                )
            object.__setattr__(self, "domain", (low, high))
        if self.prior is not None:
            mean, sd = map(float, self.prior)
            if not (math.isfinite(mean) and sd > 0):
                raise ValueError(
                    f"the prior of {self.name} must be a mean and a positive sd; got {self.prior}"
                )
            object.__setattr__(self, "prior", (mean, sd))

    @property
    def _range(self) -> tuple[float, float]:
        """The values that the link can give."""
        return self.domain if self.link == "logit" and self.domain else _RANGES[self.link]

    def _value(self, predictor: Array) -> Array:
        """The inverse link. It stops short of overflow, so a wild extrapolation stays finite."""
        limits = jnp.finfo(predictor.dtype)
        if self.link == "log":
            return jnp.exp(jnp.clip(predictor, -limits.maxexp / 4, limits.maxexp / 4))
        if self.link == "identity":
            return predictor
        # A probability that rounds to 1 would make one dry day infinitely unlikely.
        certain, (low, high) = -math.log(4 * limits.eps), self._range
        return low + (high - low) * jax.nn.sigmoid(jnp.clip(predictor, -2 * certain, certain))

    def _linked(self, value: Any) -> Any:
        if self.link == "logit":
            return jnp.log((value - self._range[0]) / (self._range[1] - value))
        return jnp.log(value) if self.link == "log" else value

    def _barrier(self, predictor: Array) -> Array | float:
        """What is added to a row's loss. It is 0 within the domain."""
        if self.domain is None or self.link == "logit":
            return 0.0
        least, most = map(math.log, self.domain) if self.link == "log" else self.domain
        return 30 * jax.nn.relu(least - predictor) ** 3 + jax.nn.relu(predictor - most) ** 3

    def _penalty(self, predictor: Array, share: Array | None) -> Array | float:
        """A row's share of minus the log of the prior."""
        if self.prior is None or share is None:
            return 0.0
        return share * 0.5 * ((predictor - self.prior[0]) / self.prior[1]) ** 2

    def _is_impossible(self, values: Any) -> Any:
        low, high = self._range
        return (values <= low if self.link == "log" else values < low) | (values > high)


LOCATION = Parameter("loc", follows="mean")
SCALE = Parameter("scale", "log", follows="spread")
