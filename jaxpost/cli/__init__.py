"""The `jaxpost` command."""

from jaxpost.cli._app import main

__all__ = ["main"]
