"""Layers for fields (..., rows, columns, channels). Sequences have time first."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array, lax

from jaxpost.downscaling import _winograd

_LEAST_WINOGRAD_KERNEL = 1 << 18  # entries: below this, the transforms cost more than they save


def neighbourhoods(fields: Array, size: int, mode: str = "constant") -> Array:
    """The channels of each cell's size × size neighbours, side by side."""
    if size == 1:
        return fields
    rows, columns = fields.shape[-3:-1]
    padded = jnp.pad(fields, [(0, 0)] * (fields.ndim - 3) + [(size // 2, size // 2)] * 2 + [(0, 0)], mode)
    return jnp.concatenate(
        [padded[..., i : i + rows, j : j + columns, :] for i in range(size) for j in range(size)], -1
    )


@functools.partial(jax.checkpoint, static_argnums=(2, 3), prevent_cse=False)
def convolve(fields: Array, kernel: Array, size: int, mode: str) -> Array:
    """Gathering the neighbours again for the gradient is faster than keeping them."""
    near = neighbourhoods(fields, size, mode)
    return (near.reshape(-1, near.shape[-1]) @ kernel).reshape(*fields.shape[:-1], -1)


class Convolution(nnx.Module):
    """As neighbourhoods times a matrix: in a scan on a CPU, XLA's convolution is several times slower."""

    def __init__(self, inputs: int, outputs: int, size: int, rngs: nnx.Rngs, mode: str = "constant") -> None:
        self.size, self.mode = size, mode
        self.kernel = nnx.Param(
            nnx.initializers.lecun_normal()(rngs.params(), (size * size * inputs, outputs), jnp.float32)
        )
        self.bias = nnx.Param(jnp.zeros(outputs, jnp.float32))

    def __call__(self, fields: Array) -> Array:
        return convolve(fields, self.kernel[...], self.size, self.mode) + self.bias[...]

    def for_loop(self) -> Callable[[Array], Array]:
        """The same function of (batch, rows, columns, channels), ready to be called many times."""
        if (self.size, self.mode) != (3, "constant") or self.kernel[...].size < _LEAST_WINOGRAD_KERNEL:
            return self
        kernels = _winograd.transform(self.kernel[...])
        return lambda fields: _winograd.convolve(fields, kernels) + self.bias[...]


class ConvLSTM(nnx.Module):
    """One step in one direction (Shi et al. 2015). The state starts afresh after a step that is not valid."""

    def __init__(self, inputs: int, memory: int, size: int, rngs: nnx.Rngs) -> None:
        self.gates = Convolution(inputs + memory, 4 * memory, size, rngs)

    def stepper(self, keep: Any) -> Callable[[tuple[Array, Array], tuple[Array, Array]], tuple[Array, Array]]:
        gates = self.gates.for_loop()

        def step(state: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Array, Array]:
            (cell, hidden), (fields, valid) = state, now
            enter, stay, leave, new = jnp.split(gates(jnp.concatenate([fields, hidden], -1) * keep), 4, -1)
            cell = (_sigmoid(stay + 1) * cell + _sigmoid(enter) * jnp.tanh(new)) * valid[:, None, None, None]
            return cell, _sigmoid(leave) * jnp.tanh(cell)

        return step


def _sigmoid(x: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)  # XLA's tanh is the faster


class Bidirectional(nnx.Module):
    """Both directions side by side, plus a skip connection."""

    def __init__(self, inputs: int, memory: int, size: int, rngs: nnx.Rngs) -> None:
        self.memory = memory
        self.forward, self.backward = (ConvLSTM(inputs, memory, size, rngs) for _ in range(2))
        self.skip = None if inputs == 2 * memory else Convolution(inputs, 2 * memory, 1, rngs)

    def __call__(self, sequence: Array, valid: Array, key: Array | None, rates: tuple[float, float]) -> Array:
        """Dropout, at `rates` for the input and the state, takes whole channels for the whole sequence."""
        _, batch, rows, columns, inputs = sequence.shape
        share = 1 - jnp.asarray([rates[0]] * inputs + [rates[1]] * self.memory, sequence.dtype)
        keep = (
            (1.0, 1.0)
            if key is None
            else jax.random.bernoulli(key, share, (2, batch, 1, 1, len(share))) / share
        )

        forward, backward = self.forward.stepper(keep[0]), self.backward.stepper(keep[1])

        # One loop for both directions gives each core one. Fresh memory is slow, so the gradient keeps
        # only the gates and the state.
        @functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.dots_saveable, prevent_cse=False)
        def step(states: Any, now: Any) -> Any:
            states = forward(states[0], now[0]), backward(states[1], now[1])
            return states, (states[0][1], states[1][1])

        empty = (jnp.zeros((batch, rows, columns, self.memory), sequence.dtype),) * 2
        ahead, behind = lax.scan(step, (empty, empty), ((sequence, valid), (sequence[::-1], valid[::-1])))[1]
        return jnp.concatenate([ahead, behind[::-1]], -1) + (
            sequence if self.skip is None else self.skip(sequence)
        )


class DailyAttention(nnx.Module):
    """In each cell, the day's mean asks which of the day's steps matter."""

    def __init__(self, inputs: int, outputs: int, heads: int, steps: int, rngs: nnx.Rngs) -> None:
        self.heads = heads
        self.position = nnx.Param(0.5 * jax.random.normal(rngs.params(), (steps, inputs), jnp.float32))
        self.query, self.key, self.value = (Convolution(inputs, outputs, 1, rngs) for _ in range(3))
        self.output = Convolution(outputs, outputs, 1, rngs)

    def __call__(self, steps: Array) -> tuple[Array, Array]:
        """From (days, steps, *cells, channels): the days, and the steps' weights (days, *cells, steps)."""
        days, count, *cells, _ = steps.shape
        if count == 1:
            return self.output(self.value(steps[:, 0])), jnp.ones((days, *cells, 1), steps.dtype)
        # Plain matrices for each step: jaxlib 0.10 crashes on sums over broadcasts of many axes.
        hours = [steps[:, step].reshape(-1, steps.shape[-1]) for step in range(count)]
        placed = [hour + position for hour, position in zip(hours, self.position[...], strict=True)]
        query = self.query(sum(placed[1:], placed[0]) / count)
        width = query.shape[1] // self.heads
        head_of = np.repeat(np.eye(self.heads, dtype=steps.dtype), width, 0)
        scores = jnp.stack([(query * self.key(hour)) @ head_of for hour in placed], -1)
        weights = nnx.softmax(scores.reshape(-1, count) / math.sqrt(width)).reshape(scores.shape)
        parts = [(weights[..., step] @ head_of.T) * self.value(hour) for step, hour in enumerate(hours)]
        daily = self.output(sum(parts[1:], parts[0]))
        return daily.reshape(days, *cells, -1), weights.mean(1).reshape(days, *cells, count)
