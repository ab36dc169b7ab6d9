"""The package's own exceptions."""


class UnsupportedError(NotImplementedError):
    """A kernel, model or request cannot be drawn correctly. The message names the way out."""


class ConvergenceError(RuntimeError):
    """A linear solve missed its tolerance. The message gives the figure reached and what to change."""


class MissingFeaturesError(UnsupportedError):
    """A kernel has no feature map, which landmarks would mend. `reason` names the kernel, without the remedy."""

    reason = ""
