"""Turn a class with annotated fields into a frozen pytree."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True)
def frozen_pytree(cls: _Class) -> _Class:
    """Make a frozen dataclass and a pytree. Rebuilding from leaves skips the constructor's checks."""
    dataclasses.dataclass(frozen=True, eq=False)(cls)
    names = [field.name for field in dataclasses.fields(cls)]

    def rebuild(_: None, children: Any) -> Any:
        instance: Any = object.__new__(cls)
        instance.__dict__.update(zip(names, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda self: ([(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None),
        rebuild,
    )
    return cls
