"""The paths that patched BoTorch returns. They do on demand what BoTorch's own can do, and frozen draws cannot."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..utils import private
from ..utils.memo import held_values
from .adapter import LINEAR_MODEL_ATTRIBUTES, BroadcastPath

# A repeated draw may differ from the first by its solver's tolerance, which is well below this share of its values.
_REPEAT_TOLERANCE = 0.01


class DrawRecord:
    """How some paths were drawn, so that they can be drawn again.

    Args:
        paths: The paths. Each `PatchedPath` in them is told of this record.
        model: A snapshot of the model, through which gradients flow to the user's.
        draw_with_gradients: Draws the same functions from `model`, differentiably.
        draw_by_botorch: Draws other functions from `model`, given the name of the attribute that is wanted.

    Attributes:
        parameters: The tensors of `model` that take gradients.
    """

    def __init__(
        self,
        paths: SamplePath,
        model: nn.Module,
        *,
        draw_with_gradients: Callable[[], SamplePath],
        draw_by_botorch: Callable[[str], SamplePath],
    ) -> None:
        tensors = {id(value): value for value in held_values(model) if isinstance(value, Tensor)}
        self.parameters = [tensor for tensor in tensors.values() if tensor.requires_grad]
        self._draw_with_gradients = draw_with_gradients
        self._draw_by_botorch = draw_by_botorch
        self._differentiable_paths: SamplePath | None = None
        # The paths refer to this record, and a cycle would keep their memory until the garbage collector runs.
        self._names: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()
        for name, module in paths.named_modules():
            if isinstance(module, SamplePath):
                self._names[module] = name
            if isinstance(module, PatchedPath):
                module.record = self

    def name_of(self, path: nn.Module) -> str:
        """The dotted name of `path` among the paths."""
        return self._names[path]

    def differentiable_path(self, name: str) -> Any:
        """The same functions as the path with this name, but differentiable in `parameters`."""
        if self._differentiable_paths is None:
            self._differentiable_paths = self._draw_with_gradients()
        return self._differentiable_paths.get_submodule(name)

    def hand_over_to_botorch(self, attribute: str) -> None:
        """Turn the paths into new ones from BoTorch's sampler, in place, since the program holds on to them."""
        theirs = self._draw_by_botorch(attribute)
        for path, name in list(self._names.items()):
            replacement: Any = theirs.get_submodule(name)
            if isinstance(path, PatchedPath):
                replacement.set_ensemble_as_batch(path.ensemble_as_batch)
                path.become(replacement)
            else:  # BoTorch's containers stay, but it applies an outcome transform there even where we do not.
                path.output_transform = replacement.output_transform


class PatchedPath(BroadcastPath):
    """A `BroadcastPath` that stands in for one of BoTorch's.

    It is evaluated frozen, which is fast. If a backward pass reaches the model's parameters, it is drawn again with
    gradients. If the program reaches for its weights or features, it is replaced by one of BoTorch's.

    Attributes:
        record: How it was drawn. A copy or a pickle has none, and is simply frozen.
    """

    def __init__(self, paths: Paths, forward_skips_transforms: bool = False) -> None:
        super().__init__(paths, forward_skips_transforms=forward_skips_transforms)
        self.record: DrawRecord | None = None

    def forward(self, x: Tensor, in_user_units: bool = False) -> Tensor:  # type: ignore[override]
        values = super().forward(x, in_user_units)
        record = self.record
        if record is None or not torch.is_grad_enabled() or private.transforms_active() or not record.parameters:
            return values
        return values + _ParameterGradients.apply(self, in_user_units, x.detach(), values.detach(), *record.parameters)

    def become(self, other: nn.Module) -> None:
        """Take the class and the attributes of `other`."""
        attributes = private.attributes(self)
        attributes.clear()
        attributes.update(private.attributes(other))
        self.__class__ = type(other)  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if name not in LINEAR_MODEL_ATTRIBUTES or self.record is None:
            return super().__getattr__(name)
        try:
            self.record.hand_over_to_botorch(name)
        except NotImplementedError as error:
            raise AttributeError(f"These paths have no {name}, and BoTorch cannot draw any that do.") from error
        return getattr(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in LINEAR_MODEL_ATTRIBUTES or self.record is None:
            super().__setattr__(name, value)
            return
        self.record.hand_over_to_botorch(name)
        setattr(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "record": None}


class _ParameterGradients(torch.autograd.Function):
    """Zeros that have the gradients of a path's values in the model's parameters.

    Autograd skips this function when it is asked only for the gradient in `x`.
    """

    @staticmethod
    def forward(
        ctx: Any, path: PatchedPath, in_user_units: bool, x: Tensor, values: Tensor, *parameters: Tensor
    ) -> Tensor:
        assert path.record is not None
        ctx.record = path.record
        ctx.path_name = path.record.name_of(path)
        ctx.ensemble_as_batch = path.ensemble_as_batch
        ctx.in_user_units = in_user_units
        ctx.save_for_backward(x, values)
        return torch.zeros_like(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, frozen_values = ctx.saved_tensors
        parameters = ctx.record.parameters
        create_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            path = ctx.record.differentiable_path(ctx.path_name)
            path.set_ensemble_as_batch(ctx.ensemble_as_batch)
            values = path.forward(x, ctx.in_user_units).to(frozen_values)
        _require_same_values(values, frozen_values)
        gradients: tuple[Tensor | None, ...] = (None,) * len(parameters)
        if values.requires_grad:
            gradients = torch.autograd.grad(
                values, parameters, grad, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        return None, None, None, None, *gradients


def _require_same_values(repeated: Tensor, frozen: Tensor) -> None:
    scale = frozen.abs().max() if frozen.numel() else 0
    if bool(((repeated - frozen).abs() > _REPEAT_TOLERANCE * scale).any()):
        raise UnsupportedError(
            "These paths have changed since they were drawn, so they have no gradient in the model's parameters. Draw "
            "them under torch.no_grad(), or with pw.PathSampler(model).rsample."
        )
