"""BoTorch's input and outcome transforms as steps."""

from typing import Any

from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome
from torch import Tensor

from ..errors import UnsupportedError
from ..maps import AffineInputs, AffineOutputs, MapInputs, Observed, Step
from ..utils import private
from ..utils.checks import require_finite


class Outcome(Step):
    """Any outcome transform, undone on the way out."""

    def __init__(self, transform: Any) -> None:
        super().__init__()
        self.transform, self.affine = transform, private.is_linear(transform)

    def outputs(self, values: Tensor, x: Tensor) -> Tensor:
        return self.transform.untransform(values, X=x)[0]

    def observe(self, y: Tensor, noise: Tensor | None, x: Tensor) -> Observed:
        name = type(self.transform).__name__
        if noise is not None and len(y) > 1 and not self.affine:
            raise UnsupportedError(
                f"Under {name}, noise in the units of y would differ from draw to draw. Leave noise out."
            )
        try:
            moved = self.transform(y, X=x)[0]
            noise = None if noise is None else self.transform(y[:1], noise, X=x)[1]
        except NotImplementedError as error:
            raise UnsupportedError(f"{name} cannot transform noise. Leave noise out, to use the model's.") from error
        require_finite(moved, f"y, after the model's {name} transform,")
        return moved, noise


def input_steps(model: Any) -> list[Step]:
    """The model's input transform, folded into two tensors where it is affine."""
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return []
    affine = type(transform) in (inputs.AffineInputTransform, inputs.Normalize, inputs.InputStandardize)
    if affine and transform.transform_on_eval and not transform.reverse and getattr(transform, "indices", None) is None:
        return [AffineInputs(transform.offset, transform.coefficient)]
    return [MapInputs(transform)]


def outcome_steps(model: Any) -> list[Step]:
    """The model's outcome transform, folded into two tensors where it is affine."""
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return []
    if type(transform) is outcome.Standardize:
        return [AffineOutputs(transform.means, transform.stdvs)]
    return [Outcome(transform)]
