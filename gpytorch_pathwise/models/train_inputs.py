"""Connect the training inputs of a BoTorch model to its input transform.

On `eval()`, BoTorch transforms the training inputs once, without gradients, and keeps the originals aside. If the user
then changes the transform's parameters, the stored inputs are out of date. If the user sets other data, the originals
are. The two cases cannot be told apart.
"""

from typing import Any

from torch import Tensor, nn

from ..errors import warn
from ..utils import private
from ..utils.modules import held_tensors

# Inputs count as equal within this fraction of the largest value in their column.
_ROUND_OFF = 1e-5


def reconnect_train_inputs(model: Any) -> None:
    """Let gradients reach the training inputs and their transform, or warn if those two no longer agree.

    Args:
        model: A private copy of the user's model.
    """
    originals = private.original_train_inputs(model)
    if originals is None:
        return
    transform = model.input_transform
    is_learnable = _has_parameters_for_training(transform)
    needs_gradient = any(tensor.requires_grad for tensor in (originals, *held_tensors(transform)))
    if not is_learnable and not needs_gradient:
        return

    stored = model.train_inputs[0]
    present = transform.preprocess_transform(originals.to(stored))  # `model.to` leaves the originals behind
    if present.shape != stored.shape:  # No change of parameters gives another shape, so these are other data.
        return
    can_be_compared = not private.is_vmapped(present) and private.concrete(present) is not None
    if not can_be_compared or _are_equal(present, stored):
        model.train_inputs = (present, *model.train_inputs[1:])
    elif is_learnable:
        warn(
            f"The training inputs that {type(model).__name__} holds in eval mode are not what its input_transform now "
            "gives: the transform or the data were changed in eval mode. The draws use the inputs that it holds, as "
            "its posterior does. Call model.train() before you change either, or after a change to the transform."
        )


def _has_parameters_for_training(transform: nn.Module) -> bool:
    """Whether a stage of an input transform has parameters, and applies to the training inputs."""
    if not getattr(transform, "transform_on_train", True):
        return False
    if list(transform.parameters(recurse=False)):
        return True
    return any(_has_parameters_for_training(stage) for stage in transform.children())


def _are_equal(present: Tensor, stored: Tensor) -> bool:
    if stored.numel() == 0:
        return True
    tolerance = _ROUND_OFF * stored.abs().amax(-2, keepdim=True)
    return bool(((present - stored).abs() <= tolerance).all())
