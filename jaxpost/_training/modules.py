"""A Flax module's weights by name, so that files and optimisers do not depend on Flax."""

from collections.abc import Callable
from typing import Any, TypeVar

from flax import nnx

from jaxpost._training.step import Weights

_Module = TypeVar("_Module", bound=nnx.Module)


def _name(path: tuple[Any, ...]) -> str:
    return ".".join(map(str, path))


def weights_of(module: nnx.Module) -> Weights:
    return {_name(path): variable[...] for path, variable in nnx.to_flat_state(nnx.state(module))}


def with_weights(build: Callable[[], _Module], weights: Weights) -> _Module:
    """The module that `build` makes, holding these weights. Its own are never computed."""
    definition, state = nnx.split(nnx.eval_shape(build))
    flat: Any = [
        (path, variable.replace(weights[_name(path)])) for path, variable in nnx.to_flat_state(state)
    ]
    return nnx.merge(definition, nnx.from_flat_state(flat))
