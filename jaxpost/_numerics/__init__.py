"""Solvers, small-matrix algebra and array helpers. Nothing here knows of weather."""
