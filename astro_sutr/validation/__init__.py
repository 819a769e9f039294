"""Checks against the paper and against simulated truth, behind ``validate`` and ``demo``."""

from .paper import reproduce

__all__ = ["reproduce"]
