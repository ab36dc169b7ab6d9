"""What an update needs to know about how a prior draw was made, to share its work and to get its gradients right."""

import weakref
from collections.abc import Callable
from typing import Any

import torch

from ..errors import warn
from ..models.reader import Reading
from ..paths import Paths
from ..utils.modules import Shared, held_tensors
from .priors import are_equal, gaussian_members, is_without_update


class Provenance(Shared):
    """How a prior draw was made. Slices of the draw keep it; pickles, deep copies and stored states do not.

    Args:
        reading: The reading of the model from which the draw was made.
        differentiable: Whether the draw was made in grad mode. It then keeps `reading` alive for its update.

    Attributes:
        redraw: Makes a frozen draw again from the same random numbers, with gradients. It gives None if it cannot.
    """

    def __init__(self, reading: Reading, differentiable: bool) -> None:
        self._reading = weakref.ref(reading)
        self.differentiable_reading = reading if differentiable else None
        self.redraw: Callable[[], Paths | None] = lambda: None

    def comes_from(self, reading: Reading) -> bool:
        """Whether the draw was made from this very reading."""
        return self._reading() is reading


def provenance_of(prior: Any) -> Provenance | None:
    """That of `prior`, which may be any function."""
    return prior.provenance if isinstance(prior, Paths) else None


def differentiable_reading_of(prior: Any) -> Reading | None:
    """The reading behind a draw from `rsample_prior`. For any other prior, None."""
    provenance = provenance_of(prior)
    return None if provenance is None else provenance.differentiable_reading


def has_gradients(prior: Any) -> bool:
    """Whether `prior` is paths that were made to be trained through."""
    if differentiable_reading_of(prior) is not None:
        return True
    return isinstance(prior, Paths) and any(tensor.requires_grad for tensor in prior.buffers())


def with_gradients(prior: Any) -> Any:
    """The same functions as `prior`, differentiable in the kernel's parameters where that can be had.

    A posterior draw depends on those parameters through its update and through its prior. A frozen prior would give
    only the first half of the gradient, so it is drawn again from the same random numbers.
    """
    provenance = provenance_of(prior)
    if provenance is None or has_gradients(prior):
        return prior
    redrawn = provenance.redraw()
    if redrawn is not None and _hold_the_same_numbers(redrawn, prior):
        return redrawn
    return prior


def _hold_the_same_numbers(first: Paths, second: Paths) -> bool:
    """Whether two draws agree to round-off. They do not if the model, or one of them, has been changed."""
    first_buffers = dict(first.named_buffers(remove_duplicate=False))
    second_buffers = dict(second.named_buffers(remove_duplicate=False))
    if first.sample_shape != second.sample_shape or first_buffers.keys() != second_buffers.keys():
        return False
    tolerance = torch.finfo(first.like.dtype).eps ** 0.5
    for name, one in first_buffers.items():
        other = second_buffers[name]
        if one.dtype != other.dtype or one.device != other.device or not _can_broadcast(one.shape, other.shape):
            return False
        if not torch.allclose(one.detach(), other, rtol=tolerance, atol=0.0, equal_nan=True):
            return False
    return True


def _can_broadcast(first: torch.Size, second: torch.Size) -> bool:
    """A frozen draw keeps one copy of what the members of a batch have in common, and a differentiable one does not."""
    return all(a == b or 1 in (a, b) for a, b in zip(reversed(first), reversed(second)))


def warn_of_missing_gradients(prior: Any, reading: Reading) -> None:
    """Warn if the update depends on the kernel's parameters, and a draw from that kernel's prior does not."""
    if not isinstance(prior, Paths) or differentiable_reading_of(prior) is not None:
        return
    is_frozen = provenance_of(prior) is not None or not has_gradients(prior)
    kernel_tensors = [tensor for gp in reading.gps for tensor in held_tensors(gp.data.kernel)]
    kernel_is_trained = any(tensor.requires_grad for tensor in kernel_tensors)
    if is_frozen and kernel_is_trained and _comes_from_a_kernel_of(prior, reading):
        warn(
            "prior is frozen and cannot be drawn again with gradients, because it has been sliced, conditioned, "
            "copied or loaded, or its model has changed. Gradients in the kernel's parameters will lack the prior's "
            "part. Draw it at each step with pw.PathSampler(model).rsample_prior. If it is meant as a fixed function, "
            "pass lambda X: prior(X)."
        )


def _comes_from_a_kernel_of(prior: Paths, reading: Reading) -> bool:
    """Whether `prior` is a prior draw, or a posterior draw under a kernel of the model. Others are fixed functions."""
    for member in gaussian_members(prior):
        if is_without_update(member):
            return True
        if member.covariance is None:
            continue
        if any(are_equal([member.covariance.kernel], [gp.data.kernel]) for gp in reading.gps):
            return True
    return False
