"""The name by which pickles of 0.2.0 find `Processes`."""

from .processes import Processes as Ranks  # noqa: F401  # PICKLED
