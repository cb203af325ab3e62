"""A run's whole state, in a safetensors file that names the run it belongs to."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from jax import Array

from jaxpost._numerics.solvers import first_order
from jaxpost._runtime.files import checksum, read_tensors, replacing
from jaxpost.downscaling._step import Setup

_FORMAT = "jaxpost checkpoint 1"


@functools.partial(jax.jit, static_argnums=0)
def _signature(optimizer: Any) -> Array:
    """Its path on a toy problem. That tells one optimiser from another, in any process."""

    def loss(x: Array) -> Array:
        return ((x - 3) ** 4).sum()

    def step(state: Any, _: None) -> Any:
        x, memory = first_order.apply(
            optimizer, state[1], state[0], *jax.value_and_grad(loss)(state[0]), loss
        )
        return (x, memory), x

    start = jnp.array([2.5, 3.1], jnp.float32)
    return jax.lax.scan(step, (start, optimizer.init(start)), length=8)[1]


def fingerprint(setup: Setup, arrays: Any) -> str:
    *settings, optimizer = setup
    digest = hashlib.sha256(repr(settings).encode())
    for leaf in jax.tree.leaves((arrays, None if optimizer is None else _signature(optimizer))):
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


def write(path: Path, run: str, state: Any) -> None:
    arrays = {str(number): np.array(leaf) for number, leaf in enumerate(jax.tree.leaves(state))}
    header = {"format": _FORMAT, "run": run, "sha256": checksum(run, arrays)}
    with replacing(path) as file:
        file.write(safetensors.numpy.save(arrays, header))


def resume(path: Path, run: str, fresh: Any) -> Any:
    """The state in the file, or `fresh` if there is none yet."""
    if not path.exists():
        if not path.parent.is_dir():
            raise ValueError(f"checkpoint {path}: the folder {path.parent} does not exist. Create it first.")
        return fresh
    header, arrays = read_tensors(path) if path.is_file() else ({}, {})
    if header.get("format") != _FORMAT or header.get("sha256") != checksum(header.get("run", ""), arrays):
        raise ValueError(f"{path} is not a checkpoint, or it is damaged. Remove it, or give another path.")
    if header["run"] != run:
        raise ValueError(
            f"{path} is from a run with other data, settings or key. Remove it, or give another path."
        )
    return jax.tree.unflatten(
        jax.tree.structure(fresh), [arrays[str(number)] for number in range(len(arrays))]
    )
