"""Drawn functions: `Paths`, the modules that they are made of, and their stored format.

Throughout, `B` is the batch shape of the GPs, `S` the number of draws, `P` either `S` or 1 (if all draws share their
inputs or their basis), `N` points, `d` input columns, `F` basis functions and `T` outputs. Rows of several outputs
are ordered by point first.
"""

from .base import Paths

__all__ = ["Paths"]
