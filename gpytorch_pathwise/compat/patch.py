"""Make BoTorch's own code draw here."""

from typing import Any, Self

from botorch.sampling import pathwise
from botorch.sampling.pathwise import posterior_samplers

from .samplers import draw_matheron_paths

# BoTorch's Thompson sampling, optimal samples and path models all look this function up, at each call, in one of these.
_MODULES: tuple[Any, ...] = (pathwise, posterior_samplers)


class Patch:
    """What `patch_botorch` returns. `undo()`, or the end of a `with` block, puts back what was there before."""

    def __init__(self) -> None:
        self._before = [module.draw_matheron_paths for module in _MODULES]
        for module in _MODULES:
            module.draw_matheron_paths = draw_matheron_paths

    def undo(self) -> None:
        """Put BoTorch back as it was. A second call does nothing."""
        for module, function in zip(_MODULES, self._before):
            module.draw_matheron_paths = function
        self._before = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.undo()


def patch_botorch() -> Patch:
    """Make BoTorch's `PathwiseThompsonSampling`, `get_optimal_samples`, `sample_optimal_points` and
    `MatheronPathModel` draw here, in all threads.

    Call it once, or use it as a context manager. A `draw_matheron_paths` that you have already imported by name stays
    BoTorch's: import that from `compat`.
    """
    return Patch()
