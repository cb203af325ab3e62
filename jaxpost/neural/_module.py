"""The Flax module, and the pure functions round it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array
from jax.typing import ArrayLike

from jaxpost._numerics.arrays import as_array, check_count, ratio
from jaxpost._runtime.waiting import awaited
from jaxpost._training.modules import weights_of, with_weights
from jaxpost._training.step import Weights
from jaxpost.distributions import Distribution
from jaxpost.families import Family
from jaxpost.families._base import Response
from jaxpost.families._losses import check_loss
from jaxpost.families._registry import get_family

EMBEDDING = 4


class Correction(nnx.Module):
    """One hidden layer beside a linear path. Both start at 0, so that training starts from no correction."""

    def __init__(self, inputs: int, hidden: int, outputs: int, sites: int, rngs: nnx.Rngs) -> None:
        zeros: Any = {"kernel_init": nnx.initializers.zeros, "use_bias": False, "rngs": rngs}
        self.embedding = nnx.Param(jnp.zeros((sites, EMBEDDING), jnp.float32))
        self.hidden = nnx.Linear(inputs + EMBEDDING, hidden, rngs=rngs)
        self.output = nnx.Linear(hidden, outputs, **zeros)
        self.linear = nnx.Linear(inputs, outputs, **zeros)
        self.bias = nnx.Param(jnp.zeros(outputs, jnp.float32))

    def __call__(self, inputs: Array, site: Array, varies: Any) -> Array:
        """(..., outputs). An output that never `varies` is a constant of the family."""
        table = jnp.asarray(self.embedding[...])
        embedded = table.at[jnp.where(site < 0, len(table), site)].get(mode="fill", fill_value=0)
        hidden = jax.nn.relu(self.hidden(jnp.concatenate([inputs, embedded.astype(inputs.dtype)], -1)))
        return self.bias[...] + varies * (self.output(hidden) + self.linear(inputs))


def corrections(family: Family, weights: Weights, inputs: Array, site: Array) -> Array:
    """(..., parameters): what the network adds to each parameter, on its link scale."""
    (count, outputs), hidden = weights["linear.kernel"].shape, weights["hidden.bias"].shape[0]
    if inputs.shape[-1:] != (count,) or outputs != len(family.parameters):
        raise ValueError(
            f"the weights are for {count} inputs and {outputs} parameters; got inputs {inputs.shape}, and "
            f"the family {family.name} with {len(family.parameters)}"
        )
    sizes = count, hidden, outputs, len(weights["embedding"])
    module = with_weights(lambda: Correction(*sizes, nnx.Rngs(0)), weights)
    varies = np.array([each.follows is not None for each in family.parameters], inputs.dtype)
    return module(inputs, site, varies)


def losses(family: Family, loss: str, obs: Array, predictors: Array, unit: Any = 1.0) -> tuple[Array, Array]:
    """The sum of the losses of the obs that are not missing, and their number. A CRPS is in the `unit`."""
    seen = jnp.isfinite(obs) & family._supports(obs)
    columns = list(jnp.moveaxis(jnp.where(seen[..., None], predictors, 0), -1, 0))
    response = Response(jnp.where(seen, obs, float(np.clip(1, *family._limits))))
    each = family._loss(loss, response, columns) / (1 if loss == "log" else unit)
    each += sum(
        parameter._barrier(column) for parameter, column in zip(family.parameters, columns, strict=True)
    )
    return jnp.where(seen, each, 0).sum(), seen.sum(dtype=each.dtype)


def init(key: Array, inputs: int, family: Any = "normal", *, sites: int = 1, hidden: int = 64) -> Weights:
    """The weights of a new network, which adds nothing to its `base` yet.

    Args:
        key: A JAX random key.
        inputs: The number of inputs.
        family: The name of a family, or a `Family`. The network has an output for each of its parameters.
        sites: How many places get a learned embedding.
        hidden: The width of the hidden layer.

    Returns:
        Arrays of float32 by name, which any Optax optimiser takes.

    Raises:
        ValueError: If a size is not a positive whole number, or the family is unknown.
    """
    for name, count in (("inputs", inputs), ("sites", sites), ("hidden", hidden)):
        check_count(name, count)
    return weights_of(Correction(inputs, hidden, len(get_family(family).parameters), sites, nnx.Rngs(key)))


def _predictors(family: Family, weights: Weights, inputs: Any, site: Any, base: Any) -> tuple[Array, Array]:
    """The parameters on their link scale (..., parameters), and where they are known."""
    inputs = jnp.asarray(as_array(inputs))
    inputs = inputs.astype(jnp.result_type(inputs, weights["bias"]))
    base = jnp.asarray(as_array(base), inputs.dtype)
    for name, shape in (("site", np.shape(site)), ("base", base.shape)):
        if shape not in ((), inputs.shape[:-1]):
            raise ValueError(
                f"{name} must be one value, or one for each case {inputs.shape[:-1]}; got {shape}"
            )
    known, site = (
        jnp.broadcast_to(jnp.isfinite(base), inputs.shape[:-1]),
        jnp.broadcast_to(site, inputs.shape[:-1]),
    )
    added = corrections(family, weights, jnp.where(jnp.isnan(inputs), 0, inputs), site)
    return added.at[..., 0].add(jnp.where(known, base, 0)), known


@awaited
def forward(
    weights: Weights,
    inputs: ArrayLike,
    *,
    base: ArrayLike = 0.0,
    site: ArrayLike = -1,
    family: Any = "normal",
) -> Distribution:
    """The network's forecasts. It is a pure function, for `jit`, `vmap` and `grad`.

    On its link scale, each parameter is `b + W₂ relu(W₁ [x, e] + c) + V x`, where x are the inputs and e
    is the site's embedding. The first parameter has the `base` added, and a family's constant is b alone.

    Args:
        weights: As `init` gives them.
        inputs: (..., inputs), standardised to about ±1. NaN counts as 0.
        base: (...): the raw forecast that the network corrects. Where it is NaN, so is the result.
        site: (...): each case's place, as a whole number from 0, or −1 for a place with no embedding.
        family: The name of a family, or a `Family`, which may have bounds.

    Returns:
        A distribution of shape (...).

    Raises:
        ValueError: If the shapes or the family do not suit the weights.

    Example:
        >>> weights = jp.neural.init(jax.random.key(0), inputs=3)
        >>> print(jp.neural.forward(weights, np.ones((2, 3)), base=np.array([10.0, 12.0])).mean())
        [10. 12.]
    """
    family = family if isinstance(family, Family) else get_family(family)
    predictors, known = _predictors(family, weights, inputs, site, base)
    return family._forecast(list(jnp.moveaxis(predictors, -1, 0)), known)


@awaited
def loss(
    weights: Weights,
    obs: ArrayLike,
    inputs: ArrayLike,
    *,
    base: ArrayLike = 0.0,
    site: ArrayLike = -1,
    family: Any = "normal",
    score: str = "crps",
) -> Array:
    """The mean score of `forward`'s forecasts, to be minimised. It is a pure function.

    A parameter that has a soft domain, such as Student's `df`, adds a penalty outside it.

    Args:
        weights, inputs, base, site, family: As in `forward`.
        obs: The observations, of shape (...). A case whose obs or `base` is NaN is left out.
        score: "crps", "log" for the log score, or a threshold-weighted CRPS, such as "twcrps_20".

    Returns:
        One number, which is 0 if no case is left.

    Raises:
        ValueError: If the shapes or the family do not suit the weights, or the score is unknown.
    """
    check_loss("score", score)
    family = family if isinstance(family, Family) else get_family(family)
    predictors, known = _predictors(family, weights, inputs, site, base)
    obs = jnp.asarray(as_array(obs), predictors.dtype)
    if obs.shape != known.shape:
        raise ValueError(f"obs must have one value for each case {known.shape}; got {obs.shape}")
    return ratio(*losses(family, score, jnp.where(known, obs, jnp.nan), predictors), 0)
