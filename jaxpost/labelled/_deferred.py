"""A value that Dask computes once, when it is first needed."""

import functools
from collections.abc import Callable, Mapping
from typing import Any


class Deferred:
    """`build` takes the `inputs`, some of which may be deferred too, and returns a Dask task."""

    def __init__(self, build: Callable[[dict[str, Any]], Any], inputs: Mapping[str, Any]) -> None:
        self._build, self._inputs = build, inputs

    @functools.cached_property
    def value(self) -> Any:
        # Stage by stage, as in one graph Dask would read the whole archive while it waits for the inputs.
        return self._build(as_values(self._inputs)).compute()

    def task_or_value(self) -> Any:
        return self.value if "value" in vars(self) else self._build(as_tasks(self._inputs))


def as_values(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each.value if isinstance(each, Deferred) else each for name, each in inputs.items()}


def as_tasks(inputs: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: each.task_or_value() if isinstance(each, Deferred) else each for name, each in inputs.items()
    }
