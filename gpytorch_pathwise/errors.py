"""The package's own exceptions, and how it warns."""

import inspect
import warnings
from types import FrameType

_LIBRARIES = ("gpytorch_pathwise", "botorch", "gpytorch", "linear_operator", "torch", "contextlib", "functools")


class UnsupportedError(NotImplementedError):
    """A kernel, model or request cannot be drawn correctly. The message names the way out.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> try:
        ...     pw.sample_posterior(torch.nn.Linear(2, 1))
        ... except pw.UnsupportedError as error:
        ...     print(error)
        Linear is not an ExactGP, ... or name the one it wraps with pw.register_model.
    """


class ConvergenceError(RuntimeError):
    """A linear solve missed its tolerance. The message gives the figure reached and what to change.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> X = torch.rand(200, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> hurried = pw.solvers.ConjugateGradients(tolerance=1e-8, max_iterations=1, rank=1, neighbours=1)
        >>> try:
        ...     pw.sample_posterior(model, solver=hurried)
        ... except pw.ConvergenceError:
        ...     print("Raise max_iterations.")
        Raise max_iterations.
    """


class RoundOffError(ConvergenceError):
    """Round-off kept a solve from its tolerance, so a wider dtype may reach it."""


class MissingFeaturesError(UnsupportedError):
    """A kernel has no feature map, which landmarks would mend. `reason` names the kernel, without the remedy."""

    reason = ""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn`, at the user's own line, however many calls of this package and of torch lie in between."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None and _is_library_frame(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _is_library_frame(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in _LIBRARIES
