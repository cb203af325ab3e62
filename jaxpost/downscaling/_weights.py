"""The network that an architecture stands for, to and from its named weights."""

import functools
from typing import Any

import jax
from flax import nnx
from jax import Array

from jaxpost._training.modules import weights_of, with_weights
from jaxpost._training.step import Weights
from jaxpost.downscaling._late import LateJGNM
from jaxpost.downscaling._network import JGNM, Shapes
from jaxpost.downscaling._settings import Architecture

_NETWORKS: dict[str, Any] = {"first": JGNM, "last": LateJGNM}


@functools.partial(jax.jit, static_argnums=(0, 1))
def initial_weights(architecture: Architecture, shapes: Shapes, key: Array) -> Weights:
    return weights_of(_NETWORKS[architecture.upsample](architecture, shapes, nnx.Rngs(key)))


def assemble(architecture: Architecture, shapes: Shapes, weights: Weights) -> Any:
    return with_weights(lambda: _NETWORKS[architecture.upsample](architecture, shapes, nnx.Rngs(0)), weights)
