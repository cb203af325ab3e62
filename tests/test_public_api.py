"""Programs that were written against a release keep working, so the API only grows.

After adding to the API, run `python -m tests.test_public_api`. At a release, copy the file into the new
folder of `tests/released`, where it never changes again.
"""

import ast
import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path

import pytest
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


def flags(name, command):
    """A command within a group is named as `storms.fit`."""
    for inner_name, inner in sorted(getattr(command, "commands", {}).items()):
        yield from flags(f"{name}.{inner_name}", inner)
    yield from (f"jaxpost {name} {each.opts[0]}" + " (required)" * each.required for each in command.params)


def public_api():
    yield from describe("jaxpost", jaxpost)
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        yield from flags(name, command)


def test_the_public_names_signatures_and_options_are_those_that_are_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def parameters(text):
    """The names that go by position, and each name's default as text, or None if it has none."""
    arguments = ast.parse(f"def f{re.sub('<.*?>', lambda match: repr(match[0]), text)}: ...").body[0].args
    ordered = [each.arg for each in arguments.posonlyargs + arguments.args]
    values = [None] * (len(ordered) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    names = ordered + [each.arg for each in arguments.kwonlyargs]
    defaults = {name: value and ast.unparse(value) for name, value in zip(names, values, strict=True)}
    for stars, rest in (("*", arguments.vararg), ("**", arguments.kwarg)):
        if rest:
            defaults[stars] = "empty"
    return ordered, defaults


def by_name(lines):
    """Each name's `parameters`, or None if it is not called. A command is a function of its flags."""
    api = {}
    for line in lines:
        if line.startswith("jaxpost "):
            _, command, name, *required = line.split()
            ordered, defaults = api.setdefault(f"jaxpost {command}", ([], {}))
            ordered += [name] * (not name.startswith("-"))
            defaults[name] = None if required else "optional"
        else:
            name, bracket, rest = line.partition("(")
            api[name] = parameters(bracket + rest) if bracket else None
    return api


def breaks(released, current):
    """What a program that was written against the `released` lines would trip over."""
    current = by_name(current)
    for name, old in by_name(released).items():
        is_class = name.rpartition(".")[2][0].isupper()
        if name not in current:
            yield f"{name} is gone"
        elif (old is None) != (current[name] is None) and not (old is None and is_class):
            yield f"{name} is called differently"
        elif old is not None:
            (old_order, old_defaults), (order, defaults) = old, current[name]
            if order[: len(old_order)] != old_order:
                yield f"{name}: arguments have moved"
            for argument in old_defaults | defaults:
                if argument not in defaults:
                    yield f"{name}: {argument} is gone"
                elif argument not in old_defaults and defaults[argument] is None:
                    yield f"{name}: {argument} is new and required"
                elif old_defaults.get(argument) not in (None, defaults[argument]):
                    yield f"{name}: the default of {argument} has changed"


def test_all_that_was_released_is_still_there():
    releases = sorted(PINNED.parent.glob("released/*/public_api.txt"))
    assert releases
    for release in releases:
        assert list(breaks(release.read_text().splitlines(), public_api())) == []


@pytest.mark.parametrize(
    ("released", "current", "is_broken"),
    [
        ("m.f(a, b=1, *, c=2)", "m.f(a=None, b=1, d=0, *, e=3, c=2); m.g()", False),
        ("m.f(a)", "m.g(a)", True),
        ("m.f(a, b=1)", "m.f(a, d=0, b=1)", True),
        ("m.f(a, b=1)", "m.f(a, *, b=1)", True),
        ("m.f(a, b=1)", "m.f(a, b=2)", True),
        ("m.f(a, b=None)", "m.f(a, b)", True),
        ("m.f(a, *, c=2)", "m.f(a)", True),
        ("m.f(a, **options)", "m.f(a)", True),
        ("m.f(a)", "m.f(a, *, c)", True),
        ("m.Fit.coef", "m.Fit.coef()", True),
        ("m.Status.OK = 0", "m.Status.OK = 1", True),
        ("jaxpost fit --obs", "jaxpost fit --new; jaxpost fit --obs", False),
        ("jaxpost fit --obs", "jaxpost fit --observed", True),
        ("jaxpost fit --obs", "jaxpost fit --obs (required)", True),
        ("jaxpost fit model; jaxpost fit file", "jaxpost fit file; jaxpost fit model", True),
    ],
)
def test_only_additions_pass_for_compatible(released, current, is_broken):
    assert any(breaks(released.split("; "), current.split("; "))) == is_broken


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
