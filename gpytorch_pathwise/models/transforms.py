"""BoTorch's input and outcome transforms as those of paths."""

from typing import Any

from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome

from ..bases.formula import Formula
from ..paths.transforms import AffineOutputs, MapInputs, OutcomeTransform, Transform, normalize
from ..utils.modules import full_name

_FLATTENED_STANDARDIZE = "botorch.models.higher_order_gp.FlattenedStandardize"


def input_transforms(model: Any) -> list[Transform]:
    """The model's input transform, folded into two tensors where it is affine."""
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return []
    affine = type(transform) in (inputs.AffineInputTransform, inputs.Normalize, inputs.InputStandardize)
    if affine and transform.transform_on_eval and not transform.reverse and getattr(transform, "indices", None) is None:
        return [MapInputs(Formula(normalize, offset=transform.offset, coefficient=transform.coefficient))]
    return [MapInputs(transform)]


def outcome_transforms(model: Any) -> list[Transform]:
    """The model's outcome transform, folded into two tensors where it is affine."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return []
    if type(transform) is outcome.Standardize or full_name(type(transform)) == _FLATTENED_STANDARDIZE:
        return [AffineOutputs(transform.means, transform.stdvs)]
    return [OutcomeTransform(transform)]
