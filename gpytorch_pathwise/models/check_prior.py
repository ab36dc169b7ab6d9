"""Compare the prior that was read with the model's `forward`, at a few points.

A prediction shows only marginals, so only this comparison sees the correlations in a prior.
"""

from contextlib import suppress
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..errors import UnsupportedError
from ..paths.transforms import MapInputs
from ..utils import private
from ..utils.linalg import TINY, eye
from ..utils.modules import held_tensors, is_botorch_model
from .description import GaussianProcess
from .grids import hold_grids
from .model_state import restore_model_state
from .prediction import inner_gp, on_device
from .round_off import differs, epsilon
from .traced_prior import TracedPrior

# The priors are compared at this many points, so that the cost does not grow with the data.
_NUM_POINTS = 8

# The round-off in a kernel is taken to be these multiples of two estimates: its change when the last digits of its
# inputs change, and `sqrt(eps)` for a kernel with a kink.
_SENSITIVITY_MARGIN = 4
_KINK_MARGIN = 10


def mismatch_error(model: Any, difference: str, cause: str) -> UnsupportedError:
    """The error for draws that would not match `model`."""
    return UnsupportedError(
        f"Draws would not match {type(model).__name__}: {difference}. The likely cause is {cause}. Express the model "
        "by its forward, likelihood and transforms, or name the GP inside it with pw.register_model."
    )


def check_prior(model: Any, gp: GaussianProcess) -> float:
    """Compare the input transform, the mean and the kernel, and refuse a mismatch.

    Returns:
        The relative round-off in the model's own kernel.
    """
    prior: TracedPrior = gp.traced
    with restore_model_state(model):
        hold_grids(model, gp)
        if is_botorch_model(model):
            _check_input_transform(model, gp)
        x = prior.inputs[..., _evenly_spaced_rows(prior.inputs), :]
        z, our_mean = prior.encode(x)
        their_mean = prior.call_forward(inner_gp(model), x).mean.to(x.dtype)
        if differs(our_mean, prior.as_in_trace(their_mean)):
            raise mismatch_error(
                model,
                "the mean of its forward is not the one that was read",
                "a mean that depends on more than the inputs and the model's own modules",
            )

        try:
            return _check_kernel(model, prior, x, z)
        except ValueError:
            if len(gp.user_inputs) > 0 or _has_nan_parameter(model):
                raise
            return 0.0  # The made-up points fell outside the kernel's domain.


def _has_nan_parameter(model: Any) -> bool:
    return any(bool(tensor.isnan().any()) for tensor in held_tensors(model))


def _evenly_spaced_rows(x: Tensor) -> Tensor:
    """The indices of a few of the points `(..., n, d)`. There are at least two, so a single point is repeated."""
    num_points = x.shape[-2]
    num_rows = min(_NUM_POINTS, max(num_points, 2))
    return torch.linspace(0, num_points - 1, num_rows, device=x.device).long()


def _check_input_transform(model: Any, gp: GaussianProcess) -> None:
    """Refuse a BoTorch model whose `transform_inputs` differs from the input transforms that were read."""
    if len(gp.user_inputs) > 0:
        x = gp.user_inputs[:_NUM_POINTS]
    else:
        x = gp.like.new_full((2, gp.user_inputs.shape[-1]), 0.5)  # The centre of the unit cube.
    ours = x
    for transform in gp.layout.transforms:
        if isinstance(transform, MapInputs):
            ours = transform.inputs(ours)
    theirs = model.transform_inputs(x.clone())
    if ours.shape != theirs.shape or differs(ours.nan_to_num(), theirs.nan_to_num()):
        raise mismatch_error(model, "it transforms inputs otherwise than was read", "an override of transform_inputs")


def _check_kernel(model: Any, prior: TracedPrior, x: Tensor, z: Tensor) -> float:
    """Compare the kernel that was read with the model's `forward` at `x`, which the kernel sees as `z`.

    Returns:
        The relative round-off in the model's own kernel.
    """
    kernel = prior.expansion.covariance
    ours = kernel(z, z)
    if prior.inducing_points is not None:  # The `forward` of SGPR gives only an approximation of the kernel.
        return 0.0
    theirs = _forward_covariance(model, prior, x)
    if not bool(theirs.isfinite().all()):
        raise ValueError(f"The covariance of {type(model).__name__} holds NaN or inf. Check its kernel's parameters.")

    # GPyTorch's distances lose digits far from the origin, so allow as much as the last digits of `x` can change.
    sensitivity = 0.0
    with suppress(ValueError):  # A kernel may refuse perturbed labels.
        perturbed = _forward_covariance(model, prior, _perturb_last_digits(x))
        sensitivity = _max_difference(perturbed, theirs)
    difference = _max_difference(ours, theirs)
    if differs(ours, theirs, atol=_SENSITIVITY_MARGIN * sensitivity):
        raise mismatch_error(
            model,
            f"the covariance of its forward differs by {difference:.2g} from that of the kernels it calls",
            "something that forward does to the matrix or to the inputs, which belongs in a Kernel subclass",
        )

    # The kernels agree, so what is left is round-off. GPyTorch's distances lose most between equal points, so it is
    # measured with every point repeated. A `forward` that is dense or has a linear summand may refuse that matrix.
    with suppress(torch.linalg.LinAlgError, NotPSDError):
        repeated_x = torch.cat([x, x], -2)
        repeated_z = torch.cat([z, z], -2)
        difference = _max_difference(kernel(repeated_z, repeated_z), _forward_covariance(model, prior, repeated_x))
    largest_entry = float(theirs.abs().max().clamp_min(TINY))
    relative_error = max(sensitivity, difference) / largest_entry
    if _has_kink(model):  # Such a kernel loses half its digits between equal points.
        return max(relative_error, _KINK_MARGIN * epsilon(x) ** 0.5)
    return relative_error


def _forward_covariance(model: Any, prior: TracedPrior, x: Tensor) -> Tensor:
    """The dense covariance that the model's `forward` gives at `x`, without its jitter."""
    with on_device(x):
        covariance = prior.call_forward(inner_gp(model), x).lazy_covariance_matrix
        if prior.trace.num_batched_tasks:
            covariance = covariance.base_linear_op
        matrix = covariance.to_dense()
    return matrix - prior.jitter * eye(matrix.shape[-1], x)


def _perturb_last_digits(x: Tensor) -> Tensor:
    """Scale each of the points `(..., n, d)` by a different few epsilons."""
    steps = torch.arange(x.shape[-2], dtype=x.dtype, device=x.device)
    factors = 1 + epsilon(x) * steps
    return x * factors.unsqueeze(-1)


def _max_difference(left: Tensor, right: Tensor) -> float:
    return float((left - right).abs().max())


def _has_kink(model: Any) -> bool:
    """Whether a kernel has a kink at distance zero, as Matérn with `nu=0.5` and piecewise polynomial with `q=0` do."""
    for module in model.modules():
        if isinstance(module, Kernel):
            attributes = private.attributes(module)
            if attributes.get("nu") == 0.5 or attributes.get("q") == 0:
                return True
    return False
