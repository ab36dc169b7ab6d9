"""Convert BoTorch's input and outcome transforms into the transforms of paths."""

from typing import Any

from botorch.models.transforms.input import AffineInputTransform, InputStandardize, Normalize
from botorch.models.transforms.outcome import Standardize

from ..bases.formula import Formula
from ..paths.transforms import AffineOutputs, MapInputs, OutcomeTransform, Transform, normalize
from ..utils.modules import full_name
from . import botorch_names


def input_transforms(model: Any) -> list[Transform]:
    """The model's input transform, if it has one. An affine transform is reduced to two tensors."""
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return []
    if _normalizes_all_columns(transform):
        affine_map = Formula(normalize, offset=transform.offset, coefficient=transform.coefficient)
        return [MapInputs(affine_map)]
    return [MapInputs(transform)]


def _normalizes_all_columns(transform: Any) -> bool:
    """Whether the transform is `(x - offset) / coefficient` in eval mode."""
    return (
        type(transform) in (AffineInputTransform, Normalize, InputStandardize)
        and transform.transform_on_eval
        and not transform.reverse
        and getattr(transform, "indices", None) is None
    )


def outcome_transforms(model: Any) -> list[Transform]:
    """The model's outcome transform, if it has one. An affine transform is reduced to two tensors."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return []
    if type(transform) is Standardize or full_name(type(transform)) == botorch_names.FLATTENED_STANDARDIZE:
        return [AffineOutputs(transform.means, transform.stdvs)]
    return [OutcomeTransform(transform)]
