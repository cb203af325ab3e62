"""The report: one web page that needs no other file."""

from jaxpost.cli._report.layout import page

__all__ = ["page"]
