"""Classes by name, so that a saved model can name a user's class and hold no code."""

import re
from typing import Any


def _is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("jaxpost.")


class Registry(dict[str, Any]):
    """The classes of one `noun`, such as "family", which `decorator` adds."""

    def __init__(self, noun: str, decorator: str) -> None:
        self.noun, self.decorator = noun, decorator

    def check_subclass(self, kind: Any, base: type) -> None:
        if not isinstance(kind, type) or not issubclass(kind, base):
            raise TypeError(f"{self.decorator} takes a subclass of {base.__name__}; got {kind!r}")

    def add(self, kind: type) -> None:
        name = vars(kind).get("name")
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w.-]*", name):
            raise ValueError(f'{kind.__name__} needs a name of its own, such as name = "mine"; got {name!r}')
        if name in self and _is_built_in(self[name]) and not _is_built_in(kind):
            raise ValueError(f"{name!r} is the name of a built-in {self.noun}. Give {kind.__name__} another")
        self[name] = kind
