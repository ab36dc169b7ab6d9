"""Paths under BoTorch's rules for shapes."""

import math
from typing import Any

from botorch.sampling.pathwise.paths import GeneralizedLinearPath, SamplePath
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..paths.transforms import AffineOutputs, MapInputs, NewBatch, OutcomeTransform, TaskRows
from ..utils.modules import replicate
from ..utils.precision import full_precision

#: The attributes of BoTorch's `GeneralizedLinearPath` that these paths lack.
LINEAR_MODEL_ATTRIBUTES = ("weight", "feature_map", "bias_module")


class BroadcastPath(GeneralizedLinearPath):
    """Draws that map `(..., N, d)` to `(..., N)`, as BoTorch's paths do.

    The batch shape of the inputs broadcasts from the right against `(*sample_shape, *batch_shape)`. Several outputs are
    a last batch dimension. The members of an ensemble are a batch dimension too, but the inputs leave that one out
    unless `ensemble_as_batch` is set.

    It stands where BoTorch has a `GeneralizedLinearPath`, and is one for `isinstance`. It holds no single feature map
    and weight, so those attributes are refused.

    Args:
        paths: The draws.
        output_transform: What BoTorch applies to the values after `forward`, if anything.
        forward_skips_transforms: Whether `paths` hold transforms of the model that a direct call of `forward` leaves
            out, as it does in BoTorch's prior paths.
    """

    forward_skips_transforms = False  # for pickles of 0.2.0

    def __init__(self, paths: Paths, output_transform: Any = None, forward_skips_transforms: bool = False) -> None:
        SamplePath.__init__(self)  # the direct base's constructor wants a feature map and a weight
        self.forward_skips_transforms = forward_skips_transforms
        self.is_ensemble = paths.ensemble
        self.ensemble_as_batch = False
        self.paths = _with_ensemble_as_batch(paths) if paths.ensemble else paths
        self.input_transform = None
        self.output_transform = output_transform
        self.task_dims = _count_task_dims(self.paths)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.ensemble_as_batch = ensemble_as_batch

    def __call__(self, values: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return super().__call__(values, *args, in_user_units=True, **kwargs)

    def forward(self, x: Tensor, in_user_units: bool = False) -> Tensor:  # type: ignore[override]
        """The values at `x`. BoTorch's updates call this directly, at training inputs that are transformed already."""
        paths = self.paths
        if self.forward_skips_transforms and not in_user_units:
            paths = _without_model_transforms(paths)
        if self.is_ensemble and not self.ensemble_as_batch:
            x = x.unsqueeze(-3)
        x = paths.as_inputs(x)

        names_task = x.shape[-1] != paths.num_inputs[0]
        num_outputs = 1 if names_task else paths.num_outputs or 1
        path_shape = (*paths.sample_shape, *paths.batch_shape)
        if num_outputs > 1:
            path_shape = (*path_shape, num_outputs)
        x = _align_batch(x, path_shape)

        if num_outputs > 1:
            return self._evaluate_outputs(paths, x)
        values = self._evaluate(paths, x)
        return values if paths.num_outputs is None else values.squeeze(-1)

    def __getattr__(self, name: str) -> Any:
        if name in LINEAR_MODEL_ATTRIBUTES:
            raise AttributeError(_describe_missing(name))
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in LINEAR_MODEL_ATTRIBUTES:  # it would be stored, and have no effect
            raise UnsupportedError(_describe_missing(name))
        super().__setattr__(name, value)

    def _evaluate_outputs(self, paths: Paths, x: Tensor) -> Tensor:
        """The values `(..., T, N)` of `T` outputs at `x` `(..., M, N, d)`, where `M` is 1 or `T`."""
        num_point_sets = x.shape[-3]
        values = self._evaluate(paths, x.flatten(-3, -2))  # (..., M * N, T)
        values = values.unflatten(-2, (num_point_sets, -1))  # (..., M, N, T)
        if num_point_sets == 1:
            return values.squeeze(-3).mT
        # Each output has points of its own, and keeps its values at those.
        return values.diagonal(dim1=-3, dim2=-1).mT

    def _evaluate(self, paths: Paths, x: Tensor) -> Tensor:
        """The values at `(..., *sample_shape or ones, *batch_shape or ones, N, d)`, in the same order of dimensions."""
        # `evaluate_flat` has the draws in front. Sample dimensions of size 1 stay, and act as batch dimensions of x.
        first_sample_dim = x.dim() - 2 - len(paths.batch_shape) - len(paths.sample_shape)
        draw_dims = [first_sample_dim + i for i, size in enumerate(paths.sample_shape) if size != 1]
        draw_sizes = [size for size in paths.sample_shape if size != 1]
        num_draw_dims = len(draw_dims)
        front_dims = list(range(num_draw_dims))
        x = x.movedim(draw_dims, front_dims)

        paired = any(size != 1 for size in x.shape[:num_draw_dims])
        task_shape = (1,) * self.task_dims
        input_shape = (*x.shape[num_draw_dims:-2], *task_shape, *x.shape[-2:])  # for one draw
        if paired:
            x = x.expand(*draw_sizes, *x.shape[num_draw_dims:])
            x = x.reshape(math.prod(draw_sizes), *input_shape)
        else:
            x = x.reshape(input_shape)

        with full_precision(x):
            values = paths.evaluate_flat(x, paired)
        values = paths.cast_values(values, x)
        values = values.reshape(*draw_sizes, *values.shape[1:])
        return values.movedim(front_dims, draw_dims)


def _describe_missing(attribute: str) -> str:
    return (
        f"These paths have no `{attribute}`, since gpytorch_pathwise does not keep a draw as one feature map and one "
        "weight. To read or set it, draw with the function of the same name in botorch.sampling.pathwise."
    )


def _without_model_transforms(paths: Any) -> Paths:
    """The same draws of one GP, from its transformed inputs to its transformed outcomes."""
    paths = replicate(paths)
    layers = list(paths.transforms)
    input_maps = [layer for layer in layers if isinstance(layer, MapInputs)]
    x = paths.like.new_zeros(1, max(paths.num_inputs))
    for input_map in input_maps:  # it may add or drop columns
        x = input_map.inputs(x)
    paths.num_inputs = (x.shape[-1],)
    if any(isinstance(layer, TaskRows) for layer in layers):  # transformed inputs always name their task
        paths.num_outputs = 1

    skipped = (MapInputs, TaskRows, AffineOutputs, OutcomeTransform)
    paths.transforms = nn.ModuleList(layer for layer in layers if not isinstance(layer, skipped))
    return paths


def _align_batch(x: Tensor, path_shape: tuple[int, ...]) -> Tensor:
    """`x` with at least the batch dimensions of `path_shape`, against which its batch shape must broadcast."""
    num_missing = max(len(path_shape) + 2 - x.dim(), 0)
    x = x.reshape((1,) * num_missing + tuple(x.shape))
    input_batch = tuple(x.shape[:-2])
    for input_size, path_size in zip(input_batch[::-1], path_shape[::-1]):
        if input_size != path_size and 1 not in (input_size, path_size):
            raise ValueError(
                f"The batch shape {input_batch} of X must broadcast against the sample, batch and output "
                f"shapes of the paths, {path_shape}."
            )
    return x


def _with_ensemble_as_batch(paths: Paths) -> Paths:
    """The same draws, with the members of an ensemble as an ordinary last batch dimension."""
    paths = replicate(paths)
    ensembles = [module for module in paths.modules() if isinstance(module, Paths) and module.ensemble]
    for module in ensembles:
        module.ensemble = False
        if isinstance(module, GaussianPaths) and isinstance(module.transforms[0], NewBatch):
            del module.transforms[0]  # the inputs now bring this dimension themselves
            module.input_batch_dims += 1
    return paths


def _count_task_dims(paths: Paths) -> int:
    """How many batch dimensions the inputs need beyond `batch_shape`, for a GPyTorch model with a batch of tasks."""
    if paths.tag == "deep paths":
        return 0
    for module in paths.modules():
        if isinstance(module, GaussianPaths):
            return max(module.input_batch_dims - len(paths.batch_shape), 0)
    return 0
