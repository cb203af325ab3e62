"""The `downscale` commands. Each imports what it needs when it runs."""

import typer

app = typer.Typer(
    help="Forecast rain on a fine grid from coarse weather fields.",
    no_args_is_help=True,
)
