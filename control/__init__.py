"""Costs, controllers and their evaluation."""

from .cost import Cost

__all__ = ["Cost"]
