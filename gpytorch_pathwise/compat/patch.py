"""Make BoTorch's own code draw with this package."""

from typing import Any, Self

from botorch.sampling import pathwise
from botorch.sampling.pathwise import posterior_samplers

from .samplers import draw_matheron_paths

# BoTorch's Thompson sampling, optimal samples and path models look up `draw_matheron_paths` in these, at each call.
_PATCHED_MODULES: tuple[Any, ...] = (pathwise, posterior_samplers)


class Patch:
    """The replacement of BoTorch's `draw_matheron_paths` that `patch_botorch` makes and returns.

    `undo()`, or the end of a `with` block, puts back the function that was there before.

    Example:
        >>> import gpytorch_pathwise as pw
        >>> from botorch.sampling import pathwise
        >>> patch = pw.compat.patch_botorch()
        >>> pathwise.draw_matheron_paths is pw.compat.draw_matheron_paths
        True
        >>> patch.undo()
        >>> pathwise.draw_matheron_paths is pw.compat.draw_matheron_paths
        False
    """

    def __init__(self) -> None:
        self._originals = [module.draw_matheron_paths for module in _PATCHED_MODULES]
        for module in _PATCHED_MODULES:
            module.draw_matheron_paths = draw_matheron_paths

    def undo(self) -> None:
        """Put BoTorch back as it was. A second call does nothing."""
        for module, original in zip(_PATCHED_MODULES, self._originals):
            module.draw_matheron_paths = original
        self._originals = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.undo()


def patch_botorch() -> Patch:
    """Make BoTorch draw its paths with this package, in all threads.

    This affects BoTorch's `PathwiseThompsonSampling`, `get_optimal_samples`, `sample_optimal_points` and
    `MatheronPathModel`. Call it once, or use it as a context manager. A `draw_matheron_paths` that you have already
    imported by name stays BoTorch's, so import that function from `compat`.

    Returns:
        The patch, which is in force until its `undo()` or the end of its `with` block.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sum(-1, keepdim=True))
        >>> with pw.compat.patch_botorch():
        ...     values = PathwiseThompsonSampling(model)(X.unsqueeze(-2))
        >>> values.shape
        torch.Size([10])
    """
    return Patch()
