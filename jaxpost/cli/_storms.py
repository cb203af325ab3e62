"""The `storms` commands. Each imports what it needs when it runs."""

import typer

app = typer.Typer(
    help="Turn a storm's rain forecast into probabilities, with errors learnt from past storms.",
    no_args_is_help=True,
)
