"""Programs that were written against a release keep working, so each line of `public_api.txt` stays.

After adding to the API, run `python -m tests.test_public_api`, and check that its diff only adds.
"""

import dataclasses
import enum
import functools
import inspect
from pathlib import Path

import typer

import jaxpost
from jaxpost.cli._app import app

PINNED = Path(__file__).with_name("public_api.txt")


def signature(function):
    parameters = [
        each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature([each for each in parameters if each.name != "self"]))


def is_built_by_users(kind):
    """The others are results, which only the library builds."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else []
    return (
        kind is jaxpost.downscaling.Grid
        or (
            fields
            and not any(field.name.startswith("_") for field in fields)
            and kind.__module__.split(".")[1] != "synthetic"
            and kind.__name__ not in ("Fit", "Posterior", "Hindcast", "Bias", "GLM")
        )
        or kind is jaxpost.copula.Fit
    )


def describe(name, value):
    if inspect.ismodule(value):
        for member in sorted(value.__all__):
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif isinstance(value, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value):
        yield name + (signature(value) if is_built_by_users(value) else "")
        ours = [kind for kind in value.__mro__ if kind.__module__.startswith("jaxpost")]
        members = {member for kind in ours for member in (*vars(kind), *inspect.get_annotations(kind))}
        for member in sorted(member for member in members if not member.startswith("_")):
            found = getattr(value, member, None)
            is_method = callable(found) and not isinstance(found, functools.cached_property)
            yield f"{name}.{member}" + (signature(found) if is_method else "")
    else:
        yield name + signature(value)


def public_api():
    yield from describe("jaxpost", jaxpost)
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield from (
            f"jaxpost {name} {each.opts[0]}" + " (required)" * each.required for each in command.params
        )


def test_the_public_names_signatures_and_options_are_those_that_are_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
