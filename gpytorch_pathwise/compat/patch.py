"""Make BoTorch's own code draw with this package."""

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.sampling import pathwise
from botorch.sampling.pathwise import PathList, gaussian_update, posterior_samplers, prior_samplers
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Size, nn

from ..errors import warn
from ..sampler import PathSampler
from ..utils.modules import is_library_code, snapshot
from ..utils.random import Randomness
from .patched_paths import DrawRecord, PatchedPath
from .samplers import as_matheron_paths, posterior_options

# BoTorch's Thompson sampling, optimal samples and path models look up `draw_matheron_paths` in these, at each call.
_PATCHED_MODULES: tuple[Any, ...] = (pathwise, posterior_samplers)


class _SamplerWithFallback:
    """Draws with this package where it can, and with BoTorch's sampler where it cannot."""

    def __init__(self) -> None:
        self._reported_causes: set[str] = set()

    def draw_matheron_paths(
        self,
        model: nn.Module,
        sample_shape: Size,
        prior_sampler: Callable[..., Any] = prior_samplers.draw_kernel_feature_paths,
        update_strategy: Callable[..., Any] = gaussian_update,
    ) -> SamplePath:
        """Draw functions from a model's posterior, as BoTorch's function of this name does."""
        if isinstance(model, ModelListGP) and not _has_own_rule(model):
            members = [self.draw_matheron_paths(m, sample_shape, prior_sampler, update_strategy) for m in model.models]
            return PathList(members)

        def draw_by_botorch(model: nn.Module, cause: str) -> SamplePath:
            paths = posterior_samplers.DrawMatheronPaths(
                model, sample_shape=sample_shape, prior_sampler=prior_sampler, update_strategy=update_strategy
            )
            self._report(cause)
            return paths

        if _has_own_rule(model):
            return draw_by_botorch(model, f"{type(model).__name__} has its own rule in DrawMatheronPaths.")
        try:
            options = posterior_options(prior_sampler, update_strategy)
            return _draw_here(model, sample_shape, options, draw_by_botorch)
        except Exception as error:  # A model's own code may fail in any way while it is read.
            our_error = error
        try:
            return draw_by_botorch(model, str(our_error))
        except NotImplementedError as error:  # Neither can draw, and our error names a way out.
            raise our_error from error

    def _report(self, cause: str) -> None:
        if cause not in self._reported_causes:
            self._reported_causes.add(cause)
            warn(f"patch_botorch() leaves these draws to BoTorch's own sampler, which does not check them. {cause}")


def _has_own_rule(model: nn.Module) -> bool:
    """Whether the program has told BoTorch how to draw from this class of model."""
    rule = DrawMatheronPaths.dispatch(type(model))
    return rule is not None and not is_library_code(rule)


def _draw_here(
    model: nn.Module,
    sample_shape: Size,
    options: dict[str, Any],
    draw_by_botorch: Callable[[nn.Module, str], SamplePath],
) -> SamplePath:
    """Frozen draws, with a record from which they can be drawn again even after the model has changed."""
    sampler = PathSampler(model, **options)
    like = sampler.reader.read().like
    seed = Randomness(None, like).seed()
    sampler.generator = torch.Generator(like.device).manual_seed(seed)
    paths = as_matheron_paths(model, sampler.sample(sample_shape), PatchedPath)
    model_now = snapshot(model)

    def draw_with_gradients() -> SamplePath:
        generator = torch.Generator(like.device).manual_seed(seed)
        differentiable = PathSampler(model_now, generator=generator, **options).rsample(sample_shape)
        return as_matheron_paths(model_now, differentiable)

    def redraw_by_botorch(attribute: str) -> SamplePath:
        cause = f"The program uses their `{attribute}`, so they have been drawn anew: earlier values no longer hold."
        return draw_by_botorch(model_now, cause)

    DrawRecord(paths, model_now, draw_with_gradients=draw_with_gradients, draw_by_botorch=redraw_by_botorch)
    return paths


class Patch:
    """The replacement of BoTorch's `draw_matheron_paths` that `patch_botorch` makes and returns.

    `undo()`, or the end of a `with` block, puts back the function that was there before.

    Example:
        >>> import gpytorch_pathwise as pw
        >>> from botorch.sampling import pathwise
        >>> original = pathwise.draw_matheron_paths
        >>> patch = pw.compat.patch_botorch()
        >>> pathwise.draw_matheron_paths is original
        False
        >>> patch.undo()
        >>> pathwise.draw_matheron_paths is original
        True
    """

    def __init__(self) -> None:
        self._originals = [module.draw_matheron_paths for module in _PATCHED_MODULES]
        sampler = _SamplerWithFallback()
        for module in _PATCHED_MODULES:
            module.draw_matheron_paths = sampler.draw_matheron_paths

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

    Where this package cannot draw from a model or follow an option, BoTorch's own sampler draws, with one warning for
    each cause. It also takes over paths whose `weight`, `feature_map` or `bias_module` the program asks for.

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
