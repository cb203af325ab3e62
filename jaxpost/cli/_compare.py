"""The `compare` command: from its arguments to the systems, and from the result to the console and files."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxpost._io.options import options_of
from jaxpost._io.output import check_card_output
from jaxpost.cli import _cards
from jaxpost.cli._files import check_paths, obs_paths
from jaxpost.cli._runtime import on_terminal
from jaxpost.cli._text import records, show, show_json
from jaxpost.labelled import Comparison, InputError, compare
from jaxpost.labelled._judging.references import REFERENCES


def _systems(arguments: Sequence[str]) -> dict[str, Any]:
    """A file with no name is named after itself. A name that comes again adds a file to its system."""
    found: dict[str, list[str]] = {}
    for argument in arguments:
        name, has_name, file = argument.partition("=")
        if not has_name or os.path.exists(argument):
            name, file = re.sub(r"\..*", "", Path(argument).name) or argument, argument
            name = argument if name in found else name
        if not name or not file:
            raise InputError(f"{argument!r} is not of the form NAME=FILE.")
        found.setdefault(name, []).append(file)
    return {
        name: files[0] if files[0] in REFERENCES and not files[1:] else list(map(Path, files))
        for name, files in found.items()
    }


def _by_system(given: Sequence[str], systems: Sequence[str], repeats: bool) -> dict[str | None, Any]:
    """From values such as old=m*. Those that name no system come under None."""
    found: dict[str | None, list[str]] = {}
    for each in given:
        name, has_name, value = each.partition("=")
        is_for_one = bool(has_name) and name in systems
        found.setdefault(name if is_for_one else None, []).append(value if is_for_one else each)
    return {name: values if repeats else values[-1] for name, values in found.items()}


def _print(result: Comparison, as_json: bool) -> None:
    headline, sentences = _cards.verdict(result._card)
    if as_json:
        show_json(
            {
                "verdict": headline,
                "overall": records(result.overall.set_index("system")),
                "scorecard": records(
                    result.scorecard.assign(significant=result.significant).set_index("system")
                ),
                "cases": records(result.cases),
                "notes": result.notes,
            }
        )
    else:
        parts = [*_cards.as_text(result._card), "\n".join(result.notes), " ".join([headline, *sentences])]
        show("\n\n".join(filter(None, parts)))


def run_comparison(
    arguments: Sequence[str],
    settings: dict[str, Any],
    output: Path | None,
    report: Path | None,
    as_json: bool,
) -> None:
    systems = _systems(arguments)
    inputs = [
        *(file for each in systems.values() if isinstance(each, list) for file in each),
        *obs_paths(settings),
    ]
    if output is not None:
        check_card_output(output)
    check_paths([], output, report, *inputs)
    for option in options_of("compare"):
        if option.name in settings and option.name != "observations":
            settings[option.name] = _by_system(settings[option.name], list(systems), option.repeats)
    result = compare(systems, **settings, progress=on_terminal())
    if output is not None:
        result.write(output)
    if report is not None:
        from jaxpost.cli._report.comparison import page
        from jaxpost.cli._report.markup import write_report

        write_report(page(result), report)
    _print(result, as_json)
