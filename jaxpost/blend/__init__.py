"""Blend any calibrators, with weights that follow their verified scores."""

from jaxpost.blend._blend import Blend

__all__ = ["Blend"]
