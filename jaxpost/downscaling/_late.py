"""The JGNM with its upsampling at the end, so that its weights and its training suit any fine grid."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxpost.downscaling._layers import Convolution
from jaxpost.downscaling._network import Core, Output, Shapes, Terrain, linked
from jaxpost.downscaling._settings import Architecture

_DETAIL = 6  # points of the fine embedding in a step of the coarse grid


def _bilinear(table: Array, y: Array, x: Array) -> Array:
    """`table` (rows, columns, channels) at positions that count its rows and columns."""
    top, left = (jnp.floor(each).astype(jnp.int32) for each in (y, x))
    down, right = (y - top)[..., None], (x - left)[..., None]

    def row(at: Array) -> Array:
        return (1 - right) * table[at, left] + right * table[at, left + 1]

    return (1 - down) * row(top) + down * row(top + 1)


class LateJGNM(Core):
    """The ConvLSTMs run on the coarse grid. A small network turns their features into a cell's rain."""

    def __init__(self, architecture: Architecture, shapes: Shapes, rngs: nnx.Rngs) -> None:
        super().__init__(architecture, shapes, rngs)
        channels, size, learned = architecture.channels, architecture.kernel, architecture.embedding
        self.embedding = nnx.Param(
            0.5 * jax.random.normal(rngs.params(), (*shapes.coarse, learned), jnp.float32)
        )
        self.place_encoder = Convolution(learned, channels, size, rngs) if learned else None
        lattice = (_DETAIL * (side - 1) + 2 for side in shapes.coarse)
        self.detail = nnx.Param(jnp.zeros((*lattice, learned), jnp.float32))
        self._add_recurrence(shapes.steps, rngs)
        self.third = Convolution(channels, channels, size, rngs)
        self.fourth, self.fifth = (Convolution(channels, channels, 1, rngs) for _ in range(2))
        self.static_encoder = Convolution(shapes.static + learned, 2 * channels, 1, rngs)
        self.static_hidden = Convolution(2 * channels, 2 * channels, 1, rngs)
        self.static_hidden.kernel[...] *= 0.5
        self.heads = Convolution(channels, 3, 1, rngs)
        self.heads.kernel[...] *= 0.1

    def _weather(
        self, coarse: Array, valid: Array, embedding: Array, key: Array | None
    ) -> tuple[Array, Array]:
        """Features (days, batch, coarse rows, coarse columns, channels), and the attention."""
        batch, days, steps = coarse.shape[:3]
        coarse = coarse.reshape(batch, days * steps, *coarse.shape[3:]).swapaxes(0, 1)
        hidden = self.encoder(coarse)
        if self.place_encoder is not None:
            hidden += self.place_encoder(embedding)
        if self.context is not None and self.narrow is not None:
            context = nnx.gelu(self.context(coarse))
            if key is not None:
                (key, own), share = jax.random.split(key), 1 - self.architecture.input_dropout
                context *= (
                    jax.random.bernoulli(own, share, (*context.shape[:2], 1, 1, context.shape[-1])) / share
                )
            hidden += self.narrow(context)
        daily, weights = self._through_time(hidden, valid, key)
        return self.fourth(nnx.gelu(self.third(nnx.gelu(daily)))), weights

    def _response(self, terrain: Terrain, y: Array, x: Array) -> list[Array]:
        """How each cell shifts and scales the features: a slope that faces the wind feels it more."""
        rows, columns = (
            _DETAIL * (each @ jnp.arange(each.shape[1], dtype=each.dtype)) for each in terrain[:2]
        )
        static = jnp.concatenate([terrain.static[y, x], _bilinear(self.detail[...], rows[y], columns[x])], -1)
        return jnp.split(self.static_hidden(nnx.gelu(self.static_encoder(static))), 2, -1)

    def _rain(self, features: Array, response: list[Array], wet_mean: Array) -> tuple[Array, Array, Array]:
        shift, scale = response
        hidden = nnx.gelu(self.fifth(nnx.gelu(features * (1 + scale) + shift)))
        return linked(self.architecture.link, jnp.moveaxis(self.heads(hidden), -1, 0), wet_mean)

    def __call__(
        self, coarse: Array, valid: Array, terrain: Terrain, corner: Array, cells: Array, key: Array | None
    ) -> Output:
        """(batch, days, n) for the fine `cells` (batch, n, 2), with no attention. A key turns dropout on.

        `coarse` is (batch, days, steps, rows, columns, variables): patches of the coarse grid, which begin
        at each `corner` (batch, 2). `valid` is (batch, days).
        """
        rows, columns = (corner[:, axis, None] + jnp.arange(coarse.shape[3 + axis]) for axis in (0, 1))
        features, _ = self._weather(
            coarse, valid, self.embedding[...][rows[:, :, None], columns[:, None]], key
        )
        y, x = cells[..., 0], cells[..., 1]
        along_y = terrain.row_weights[y[..., None], rows[:, None]]
        along_x = terrain.column_weights[x[..., None], columns[:, None]]
        features = jnp.einsum("bnij,tbijc->btnc", along_y[..., None] * along_x[:, :, None], features)
        response = self._response(terrain, y[:, None], x[:, None])
        return Output(*self._rain(features, response, terrain.wet_mean[y, x][:, None]), None)

    def everywhere(self, coarse: Array, valid: Array, terrain: Terrain, kept: slice) -> Output:
        """(days, rows, columns) for the `kept` days of one sequence. Memory holds one day's features."""

        def upsample(fields: Array) -> Array:
            wide = jnp.einsum("xj,ijc->ixc", terrain.column_weights, fields)
            return jnp.einsum("yi,ixc->yxc", terrain.row_weights, wide)

        def one_day(day: tuple[Array, Array]) -> Output:
            return Output(*self._rain(upsample(day[0]), response, terrain.wet_mean), upsample(day[1]))

        response = self._response(terrain, *jnp.indices(terrain.wet_mean.shape))
        features, weights = self._weather(coarse[None], valid[None], self.embedding[...], None)
        return jax.lax.map(one_day, (features[kept, 0], weights[kept, 0]))
