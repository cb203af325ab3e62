"""Compilation is most of the tests' time, so those that do not hang on rounding use the quick options."""

import jax

from jaxpost._numerics.compilation import compiler_options, quick_compilation


def quick_jit(function, **options):
    """For the outermost `jit` only."""
    with quick_compilation():
        return jax.jit(function, compiler_options=dict(compiler_options()), **options)
