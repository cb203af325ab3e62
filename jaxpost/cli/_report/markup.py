"""The parts of every report. Each escapes the text that it is given."""

import base64
import contextlib
import io
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

import jaxpost
from jaxpost._io.output import atomic

Captioned = tuple[str, Figure]
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def paragraphs(*sentences: str) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences if sentence)


def html_table(rows: Sequence[Sequence[str]], labels: int, kind: str = "numbers") -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        marks = [' class="label"' * (index < labels) for index in range(len(cells))]
        return (
            "<tr>"
            + "".join(f"<{tag}{m}>{escape(c)}</{tag}>" for m, c in zip(marks, cells, strict=True))
            + "</tr>"
        )

    body = "".join(line(cells, "td") for cells in rows[1:])
    table = f'<table class="{kind}"><thead>{line(rows[0], "th")}</thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll" tabindex="0">{table}</div>'


def gallery(captioned: Iterable[Captioned], kind: str = "") -> str:
    items = []
    for caption, figure in captioned:
        figure.savefig(image := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        caption = escape(caption)
        items.append(
            f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
        )
    return f'<div class="gallery {kind}">{"".join(items)}</div>' if items else ""


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """Build the sections inside this. The browser draws the text, so it has the glyphs of any name."""
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxpost"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support|constrained_layout")
        yield


def document(title: str, about: str, verdict: tuple[str, Sequence[str]], sections: Mapping[str, str]) -> str:
    """The whole page. `verdict` is a headline and its sentences; `sections` maps headings to markup."""
    headline, sentences = verdict
    body = "".join(
        f"<section><h2>{escape(heading)}</h2>{content}</section>\n" for heading, content in sections.items()
    )
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{resources.files(__package__).joinpath("style.css").read_text("utf-8")}</style>
</head>
<body><main>
<h1>{escape(title)}</h1>
<p class="quiet">{escape(about)} Made by jaxpost {jaxpost.__version__}.</p>
<section class="verdict"><h2>{escape(headline)}</h2>{paragraphs(*sentences)}</section>
{body}</main></body>
</html>
"""


def write_report(content: str, path: Path) -> None:
    with atomic(path) as file:
        file.write(content.encode(errors="replace"))
    print(f"Wrote the report to {path}.", file=sys.stderr)
