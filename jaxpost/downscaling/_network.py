"""The joint generalised neural model (JGNM) of Huk, Adewoyin and Dutta."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxpost.downscaling._layers import Bidirectional, Convolution, DailyAttention
from jaxpost.downscaling._settings import Architecture

_SOFTPLUS_OF_ONE = 0.5413


class Shapes(NamedTuple):
    steps: int
    variables: int
    static: int
    rows: int
    columns: int
    coarse: tuple[int, ...] = ()
    """The rows and columns of the coarse grid."""


class Terrain(NamedTuple):
    """What the network knows of the whole fine grid."""

    row_weights: Any
    """(rows, coarse rows), for upsampling, as is the next."""
    column_weights: Any
    static: Any
    """(rows, columns, channels)"""
    wet_mean: Any
    """(rows, columns): the climate's, which sets the scale of the forecast's."""


class Output(NamedTuple):
    """(batch, days, rows, columns). The attention has the day's steps last."""

    logit: Array
    wet_mean: Array
    dispersion: Array
    attention: Any


def calibrated(output: Output, calibration: Array) -> Output:
    """Zeros change nothing."""
    shift, slope, mean, dispersion = calibration.astype(output.logit.dtype)
    logit = shift + (1 + slope) * output.logit
    return Output(
        logit, output.wet_mean * jnp.exp(mean), output.dispersion * jnp.exp(dispersion), output.attention
    )


def linked(link: str, heads: Array, wet_mean: Array) -> tuple[Array, Array, Array]:
    """The logit, the wet mean and the dispersion, from `heads` (3, ...) and the climate's wet mean."""
    logit, mean, dispersion = heads
    if link == "relu":
        return logit, 6 * nnx.relu(mean + 0.4) + 1e-6, 6 * nnx.relu(dispersion + 0.5) + 1e-6
    mean = wet_mean * (nnx.softplus(mean + _SOFTPLUS_OF_ONE) + 1e-3)
    return logit, mean, nnx.softplus(dispersion + _SOFTPLUS_OF_ONE) + 1e-2


class Core(nnx.Module):
    """What the JGNM has wherever it upsamples: convolutions of the coarse fields, and the ConvLSTMs."""

    first: Bidirectional
    second: Bidirectional
    attention: DailyAttention

    def __init__(self, architecture: Architecture, shapes: Shapes, rngs: nnx.Rngs) -> None:
        self.architecture, channels, wide = architecture, architecture.channels, architecture.coarse_kernel
        self.context = Convolution(shapes.variables, 2 * channels, wide, rngs, "edge") if wide else None
        self.narrow = Convolution(2 * channels, channels, 1, rngs) if wide else None
        self.encoder = Convolution(shapes.variables, channels, architecture.kernel, rngs)

    def _add_recurrence(self, steps: int, rngs: nnx.Rngs) -> None:
        channels, memory, size = (
            self.architecture.channels,
            self.architecture.memory,
            self.architecture.kernel,
        )
        self.first = Bidirectional(channels, memory, size, rngs)
        self.second = Bidirectional(2 * memory, memory, size, rngs)
        self.attention = DailyAttention(2 * memory, channels, self.architecture.heads, steps, rngs)

    def _through_time(self, hidden: Array, valid: Array, key: Array | None) -> tuple[Array, Array]:
        """Two ConvLSTM layers and the attention, from steps (days · steps, batch, ...) to days."""
        days, rates = valid.shape[1], (self.architecture.input_dropout, self.architecture.recurrent_dropout)
        steps, keys = len(hidden) // days, (None, None) if key is None else jax.random.split(key)
        hidden, valid = nnx.gelu(hidden), jnp.repeat(valid.T, steps, 0).astype(hidden.dtype)
        for layer, own in zip((self.first, self.second), keys, strict=True):
            hidden = layer(hidden, valid, own, rates)
        return self.attention(hidden.reshape(days, steps, *hidden.shape[1:]))


class JGNM(Core):
    def __init__(self, architecture: Architecture, shapes: Shapes, rngs: nnx.Rngs) -> None:
        super().__init__(architecture, shapes, rngs)
        channels, size = architecture.channels, architecture.kernel
        self.embedding = nnx.Param(
            jnp.zeros((shapes.rows, shapes.columns, architecture.embedding), jnp.float32)
        )
        # With the encoder it makes one convolution, in two parts as the static fields have no time axis.
        self.static_encoder = Convolution(shapes.static + architecture.embedding, channels, size, rngs)
        self._add_recurrence(shapes.steps, rngs)
        self.third, self.fourth = (Convolution(channels, channels, size, rngs) for _ in range(2))
        self.heads = Convolution(channels, 3, 1, rngs)
        self.heads.kernel[...] *= 0.1

    def __call__(
        self,
        coarse: Array,
        valid: Array,
        terrain: Terrain,
        corner: Array,
        size: tuple[int, ...],
        key: Array | None,
    ) -> Output:
        """For patches of `size` at each `corner` (batch, 2). A key turns dropout on.

        `coarse` is (batch, days, steps, coarse rows, coarse columns, variables), and `valid` (batch, days).
        """
        rows, columns = (corner[:, axis, None] + jnp.arange(size[axis]) for axis in (0, 1))
        batch, days, steps = coarse.shape[:3]

        def patch(field: Array) -> Array:
            return field[rows[:, :, None], columns[:, None]]

        def upsample(fields: Array) -> Array:
            wide = jnp.einsum("bxj,tbijc->tbixc", terrain.column_weights[columns], fields)
            return jnp.einsum("byi,tbixc->tbyxc", terrain.row_weights[rows], wide)

        coarse = coarse.reshape(batch, days * steps, *coarse.shape[3:]).swapaxes(0, 1)
        static = patch(jnp.concatenate([terrain.static, self.embedding[...]], -1))
        hidden = self.encoder(upsample(coarse)) + self.static_encoder(static)
        if self.context is not None and self.narrow is not None:
            hidden += upsample(self.narrow(nnx.gelu(self.context(coarse))))
        daily, weights = self._through_time(hidden, valid, key)
        features = nnx.gelu(self.fourth(nnx.gelu(self.third(nnx.gelu(daily)))))
        heads = self.heads(features).transpose(4, 1, 0, 2, 3)
        parameters = linked(self.architecture.link, heads, patch(terrain.wet_mean)[:, None])
        return Output(*parameters, weights.swapaxes(0, 1))

    def everywhere(self, coarse: Array, valid: Array, terrain: Terrain, kept: slice) -> Output:
        """(days, rows, columns) for the `kept` days of one sequence."""
        corner = jnp.zeros((1, 2), jnp.int32)
        output = self(coarse[None], valid[None], terrain, corner, terrain.wet_mean.shape, None)
        return jax.tree.map(lambda leaf: leaf[0, kept], output)
