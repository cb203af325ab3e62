"""Adopt the plain formulas of a subclass of `Distribution`.

The library works through private methods, such as `_cdf`, which take clean arrays. A formula with
a public name becomes such a method, made safe outside the support, and its public name gains the
checks and the masking that every distribution has.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpost._numerics.arrays import as_floats, magnitude
from jaxpost.distributions._far_tails import log_tails
from jaxpost.distributions._guards import clip, held_unless, with_ends

Formula = Callable[..., Any]
REQUIRED = {"log_prob": "y", "cdf": "y", "quantile": "q"}
_ARGUMENTS = {**REQUIRED, "crps": "y", "mean": None, "variance": None}
HOOKS = (*_ARGUMENTS, "support", "valid")


def _apply(formula: Formula, forecast: Any, *values: Array) -> Array:
    """Call a formula on arrays of one dtype. Its result gets that dtype, and the shape of the cases."""
    leaves, structure = jax.tree.flatten(forecast)
    arrays = as_floats(*values, *leaves)
    result = formula(jax.tree.unflatten(structure, arrays[len(values) :]), *arrays[: len(values)])
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    return jnp.broadcast_to(jnp.asarray(result, arrays[0].dtype), shape)


def _log_prob(formula: Formula, forecast: Any, y: Array) -> Array:
    low, high = forecast._support()
    value = _apply(formula, *lax.stop_gradient((forecast, y)))
    # At the very end of the support a formula may give ∞ − ∞.
    impossible = (y < low) | (y > high) | (jnp.isnan(value) & ((y == low) | (y == high)))
    regular = jnp.isfinite(value) & ~impossible
    density = _apply(formula, *held_unless(regular, (forecast, y)))
    return jnp.where(regular, density, jnp.where(impossible, -jnp.inf, value))


def _cdf(formula: Formula, forecast: Any, y: Array) -> Array:
    low, high = forecast._support()
    value = _apply(formula, *lax.stop_gradient((forecast, y)))
    value = jnp.where(y <= low, 0, jnp.where(y >= high, 1, jnp.clip(value, 0, 1)))
    # Where the probability has rounded to 0 or 1, a part of the formula may have overflowed.
    regular = (value > 0) & (value < 1)
    return jnp.where(regular, _apply(formula, *held_unless(regular, (forecast, y))), value)


def _quantile(formula: Formula, forecast: Any, q: Array) -> Array:
    return with_ends(q, functools.partial(_apply, formula, forecast), *forecast._support()).astype(
        as_floats(q, *jax.tree.leaves(forecast))[0].dtype
    )


def _crps(formula: Formula, forecast: Any, y: Array) -> Array:
    """Outside the support the score grows by the distance, so the formula need only hold inside."""
    y = as_floats(y, *jax.tree.leaves(forecast))[0]
    eps = jnp.finfo(y.dtype).eps
    low, high = (jnp.asarray(end, y.dtype) for end in forecast._support())
    margins = [lax.stop_gradient(eps * (jnp.abs(jnp.nan_to_num(end)) + eps)) for end in (low, high)]
    inside = clip(y, low + margins[0], high - margins[1])
    return _apply(formula, forecast, inside) + magnitude(y - inside)


def _has_ordered_quartiles(forecast: Any) -> Array:
    """Stands in for `valid`. It catches a negative or infinite scale, for one."""
    forecast = lax.stop_gradient(forecast)
    first, third = (forecast._quantile(jnp.asarray(q, forecast._dtype)) for q in (0.25, 0.75))
    return jnp.isfinite(first) & jnp.isfinite(third) & (first <= third)


_SAFEGUARDS: dict[str, Formula] = {"log_prob": _log_prob, "cdf": _cdf, "quantile": _quantile, "crps": _crps}


def _public(name: str, formula: Formula) -> Formula:
    @functools.wraps(formula)
    def method(self: Any, *values: Any, **named: Any) -> Any:
        if getattr(type(self), name) is not method:  # a subclass's formula has called super()
            return formula(self, *values, **named)
        values, argument = (*values, *named.values()), _ARGUMENTS[name]
        if len(values) != (argument is not None):
            raise TypeError(f"{name} takes {argument or 'no argument'}; got {len(values)} arguments")
        return self._at(f"_{name}", argument, *values) if argument else self._summary(f"_{name}")

    method.is_adopted = True  # type: ignore[attr-defined]
    return method


def adopt_formulas(cls: Any, root: type) -> None:
    """Give `cls`, a subclass of `root`, a private method for each formula that it brings."""
    formulas = {
        name: formula
        for name in HOOKS
        if callable(formula := getattr(cls, name, None))
        and formula is not getattr(root, name, None)
        and not hasattr(formula, "is_adopted")
    }
    built_in = [
        base for base in cls.__mro__[1:] if base.__module__.startswith("jaxpost.") and base is not root
    ]
    if formulas and built_in:
        raise TypeError(
            f"{cls.__name__} cannot replace {', '.join(formulas)} of {built_in[0].__name__}, whose other "
            "closed forms would then be wrong: subclass Distribution"
        )
    for name, formula in formulas.items():
        if name in _ARGUMENTS:
            setattr(cls, name, _public(name, formula))
            setattr(cls, f"_{name}", _private(_SAFEGUARDS.get(name, _apply), formula))
        else:
            setattr(cls, f"_{name}", formula)
    if "quantile" in formulas and cls._valid is root._valid:  # type: ignore[attr-defined]
        cls._valid = _has_ordered_quartiles
    if "cdf" in formulas and cls._log_tails is root._log_tails:  # type: ignore[attr-defined]
        cls._log_tails = log_tails
        cls._log_cdf = lambda self, y: log_tails(self, y)[0]


def _private(safeguard: Formula, formula: Formula) -> Formula:
    return lambda self, *values: safeguard(formula, self, *values)
