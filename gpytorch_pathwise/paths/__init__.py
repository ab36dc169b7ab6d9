"""A draw: evaluating it, conditioning it and storing it. `bases/__init__.py` defines the letters used in shapes."""

from .base import Paths

__all__ = ["Paths"]
