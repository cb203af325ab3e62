"""Run a kernel over a large batch in chunks of one size: flat memory, and one compilation."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpost._runtime.compilation import compiler_options
from jaxpost._runtime.devices import along_batch, batch_mesh
from jaxpost._runtime.threads import cores, in_callers_settings, serial_lapack
from jaxpost._runtime.tracing import is_staged, is_traced

Kernel = Callable[..., Any]
"""`kernel(settings, chunk, *shared)`. The chunk and the result are pytrees with the batch first."""

Advance = Callable[[float], None]
"""Hears the share of the work that is done."""
_LONGEST_PADDED = 1 << 20


def round_up(size: int) -> int:
    """Round up by at most an eighth, so that sizes which differ a little share a compilation."""
    unit = 1 << max(size.bit_length() - 4, 0)
    return -(-size // unit) * unit


def power_of_two_below(size: int) -> int:
    return 1 << max(int(size).bit_length() - 1, 0)


def _length(batch: Any) -> int:
    return jax.tree.leaves(batch)[0].shape[0]


def _pad(leaf: Any, length: int, xp: Any) -> Any:
    """Pad with NaN, which kernels skip as missing, or with 0 if the leaf is not a float."""
    if len(leaf) == length:
        return leaf
    filler = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else 0
    return xp.concatenate([leaf, xp.full((length - len(leaf), *leaf.shape[1:]), filler, leaf.dtype)])


def padded(tree: Any) -> Any:
    """Outside a trace, leaves grow to a power of two, so that a grid's blocks share compilations."""
    length = _length(tree)
    if length > _LONGEST_PADDED or is_staged(tree):
        return tree
    size = 2 * power_of_two_below(max(length - 1, 1))
    return jax.tree.map(lambda leaf: _pad(np.asarray(leaf), size, np), tree)


def seal(outputs: Any) -> Any:
    """Pass the stacked outputs of a scan through this.

    JAX 0.10 fails to transpose a scan when one output has a symbolic zero as its cotangent.
    The barrier's transpose makes that an array.
    """
    return jax.tree.map(lax.optimization_barrier, outputs)


def scan_chunks(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """The traced form: a `lax.map` over chunks of at most `size`, recomputed in reverse mode."""
    length = _length(batch)
    count = -(-length // size)
    if count <= 1:
        return function(batch)
    size = -(-length // count)
    chunks = jax.tree.map(
        lambda leaf: _pad(leaf, count * size, jnp).reshape(count, size, *leaf.shape[1:]), batch
    )
    results = seal(lax.map(jax.checkpoint(function, prevent_cse=False), chunks))
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:length], results)


@functools.cache
def _compiled(kernel: Kernel, options: tuple[tuple[str, Any], ...]) -> Kernel:
    return jax.jit(kernel, static_argnums=0, compiler_options=dict(options))


def _run_chunk(stages: tuple[Kernel, ...], settings: Hashable, chunk: Any, shared: Any) -> Any:
    for stage in stages:
        chunk, shared = stage(settings, chunk, *shared), ()
    return chunk


@functools.partial(jax.jit, static_argnums=(0, 1, 3, 5))
def _run_traced(
    stages: tuple[Kernel, ...], settings: Hashable, batch: Any, size: int, shared: Any, mesh: Any = None
) -> Any:
    def run(batch: Any, shared: Any) -> Any:
        return scan_chunks(lambda chunk: _run_chunk(stages, settings, chunk, shared), batch, size)

    if mesh is None:
        return run(batch, shared)
    length, split = _length(batch), along_batch(mesh)
    batch = jax.tree.map(lambda leaf: _pad(leaf, length + -length % mesh.size, jnp), batch)
    on_each = jax.shard_map(run, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:length], on_each(batch, shared))


def _run_from_host(run: Callable[[Any], Any], batch: Any, size: int, progress: Advance | None) -> Any:
    """The results as NumPy arrays, or None inside a trace, where even constants give tracers."""
    length = _length(batch)

    @in_callers_settings
    def compute(begin: int) -> Any:
        return run(jax.tree.map(lambda leaf: _pad(leaf[begin : begin + size], size, np), batch))

    first = compute(0)
    if is_traced(first):
        return None
    results = jax.tree.map(lambda leaf: np.empty((length, *leaf.shape[1:]), leaf.dtype), first)

    def store(begin: int) -> None:
        chunk = compute(begin) if begin else first
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
            whole[begin : begin + size] = np.asarray(part)[: length - begin]

    # A chunk fits the cache and is too small for XLA to split, so the cores share the chunks.
    begins = range(0, length, size)
    pool = ThreadPoolExecutor(cores())
    try:
        for done, _ in enumerate(map(store, begins) if len(begins) == 1 else pool.map(store, begins), 1):
            if progress is not None:
                progress(done / len(begins))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def map_chunks(
    kernel: Kernel | tuple[Kernel, ...],
    settings: Hashable,
    batch: Any,
    *,
    shape: tuple[int, ...],
    size: int,
    shared: tuple[Any, ...] = (),
    progress: Advance | None = None,
    options: dict[str, Any] | None = None,
    factorises: bool = False,
) -> Any:
    """Apply `kernel` to a batch whose leaves all begin with the axes `shape`, as the results do.

    Outside a JAX transformation the chunks are sent from the host, so one compilation serves
    every batch size, and `progress` hears the share that is done. Several kernels run in turn,
    and only the first sees `shared`: the others then need no new compilation when its size changes.
    `options` are for the compiler. Within a `sharded` function, each device takes a chunk at a time.
    A kernel that `factorises` matrices of tens of rows or more runs with `serial_lapack`.
    """
    length = int(np.prod(shape, dtype=int))
    size = 1 if length == 1 else max(size, 1)
    traced = is_traced((batch, shared))
    shared = jax.device_put(shared)

    stages = kernel if isinstance(kernel, tuple) else (kernel,)
    # An empty batch is only traced, for its shapes, and a nested jit takes no options.
    chosen = compiler_options(None if traced else options) if length else ()
    compiled = tuple(_compiled(stage, chosen) for stage in stages)

    mesh = batch_mesh() if length > 1 else None

    def run(chunk: Any) -> Any:
        if mesh is None:
            return _run_chunk(compiled, settings, chunk, shared)
        return _run_traced(stages, settings, chunk, size, shared, mesh)

    batch = jax.tree.map(
        lambda leaf: (leaf if traced else np.asarray(leaf)).reshape(length, *leaf.shape[len(shape) :]), batch
    )
    if length == 0:
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[1:]), leaf.dtype), batch)
        layout = jax.eval_shape(run, one)
        return jax.tree.map(lambda leaf: jnp.zeros(shape + leaf.shape[1:], leaf.dtype), layout)
    if mesh is not None:
        size = min(
            size, 2 * power_of_two_below((length - 1) // mesh.size)
        )  # so that each device gets a share
    with serial_lapack() if factorises and not traced else contextlib.nullcontext():
        results = None if traced else _run_from_host(run, batch, size * (mesh.size if mesh else 1), progress)
    if results is None:
        results = _run_traced(stages, settings, batch, size, shared, mesh)
    return jax.tree.map(lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), results)


def raw_keys(key: jax.Array, count: int) -> jax.Array:
    """The data of new keys, which can be padded and cut like any array. `wrap_key_data` restores them."""
    return jax.random.bits(key, (count, *jax.random.key_data(jax.random.key(0)).shape), np.uint32)
