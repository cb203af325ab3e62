"""Order statistics along the last axis. NaN entries are left out."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

LONGEST_NETWORK = 64


def _comparators(size: int) -> Iterator[tuple[int, int]]:
    """Batcher's merge exchange (Knuth, TAOCP vol. 3, algorithm 5.2.2M), for any size."""
    top = 1 << max((size - 1).bit_length() - 1, 0)
    bit = top
    while bit:
        reach, distance, wanted = top, bit, 0
        while True:
            yield from ((i, i + distance) for i in range(size - distance) if i & bit == wanted)
            if reach == bit:
                break
            distance, reach, wanted = reach - bit, reach // 2, bit
        bit //= 2


def counts_around(values: Array, points: Array) -> tuple[Array, Array]:
    """How many of `values` (..., n) lie below each of `points` (..., k), and how many at or below."""
    ordered = jnp.sort(jnp.where(jnp.isnan(values), jnp.inf, values))
    present = (~jnp.isnan(values)).sum(-1, keepdims=True)

    def search(side: str) -> Array:
        one = jnp.vectorize(lambda row, at: jnp.searchsorted(row, at, side=side), signature="(n),(k)->(k)")
        return jnp.minimum(one(ordered, points), present).astype(values.dtype)

    return search("left"), search("right")


def _pair_distance_sum(values: Array, network: bool) -> Array:
    size = values.shape[-1]
    count = (~jnp.isnan(values)).sum(-1).astype(values.dtype)
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    if not network:
        rank, count = jnp.arange(size, dtype=values.dtype), count[..., None]
        return jnp.where(rank < count, (2 * rank + 1 - count) * jnp.sort(values), 0).sum(-1)
    # Selects fuse into one vectorised loop over the batch; min and max, which check for NaN, do not.
    rows = list(jnp.moveaxis(values, -1, 0))
    for i, j in _comparators(size):
        ordered = lax.lt(rows[i], rows[j])
        rows[i], rows[j] = lax.select(ordered, rows[i], rows[j]), lax.select(ordered, rows[j], rows[i])
    terms = (jnp.where(rank < count, (2 * rank + 1 - count) * row, 0) for rank, row in enumerate(rows))
    return sum(terms, jnp.zeros_like(count))


pair_distance_sum = jax.custom_jvp(_pair_distance_sum, nondiff_argnums=(1,))
"""`Σ_{i<j} |x_i − x_j|`. A sorting network runs many times faster, and takes a second to compile."""


@pair_distance_sum.defjvp
def _pair_distance_sum_jvp(
    network: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (values,), (change,) = primals, tangents
    below, up_to = counts_around(*[lax.stop_gradient(values)] * 2)
    present = ~jnp.isnan(values)
    above = present.sum(-1, keepdims=True) - up_to
    return pair_distance_sum(values, network), (jnp.where(present, below - above, 0) * change).sum(-1)
