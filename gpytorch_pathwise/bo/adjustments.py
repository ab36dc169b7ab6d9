"""What a `PathModel` does to its draws, for each member of a list of models."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.combined import DeterministicMember, Stack
from ..paths.gaussian import GaussianPaths
from ..utils.linalg import broadcast_shapes
from .adjusted_paths import AddedObservations, AdjustedPaths

#: Takes a member, and its outputs' share of some values and of their noise. Gives all the member's observations.
Observe = Callable[[AdjustedPaths, Tensor, Tensor | None], AddedObservations]


class Adjustments(nn.Module):
    """Whether some draws are stratified, and the observations on which they are conditioned.

    Args:
        batch_shape: The batch shape of the draws together with that of the observations.
        is_stratified: As for `AdjustedPaths`.

    Attributes:
        observations: Those of each member that has any, by its position.
        num_steps: How often observations have been added.
    """

    def __init__(self, batch_shape: torch.Size, is_stratified: bool) -> None:
        super().__init__()
        self.batch_shape = batch_shape
        self.is_stratified = is_stratified
        self.observations = nn.ModuleDict()
        self.num_steps = 0

    def applied_to(self, paths: Paths) -> Paths:
        """A view of `paths` that gives the adjusted values."""
        members = self._adjusted_members(paths)
        view = Stack(members) if isinstance(paths, Stack) else members[0]
        view.output_dtype = paths.output_dtype
        return view

    def extended(
        self, paths: Paths, x: Tensor, values: Tensor, noise: Tensor | None, observe: Observe
    ) -> "Adjustments":
        """These adjustments, with one more set of observations.

        Args:
            paths: The draws.
            x: `(..., q, d)`, where they are observed.
            values: `(..., q, outputs)` with the whole batch shape, from which `observe` makes the observations.
            noise: `(..., q, outputs)`, or None.
            observe: Is called for each member that is not deterministic.
        """
        extended = Adjustments(broadcast_shapes(self.batch_shape, values.shape[:-2]), self.is_stratified)
        extended.num_steps = self.num_steps + 1
        start = 0
        for position, member in enumerate(self._adjusted_members(paths)):
            num_outputs = _num_outputs_at(member, x)
            outputs = slice(start, start + num_outputs) if member.num_outputs else start
            start += num_outputs
            if isinstance(member, AdjustedPaths):
                member_noise = None if noise is None else noise[..., outputs]
                extended.observations[str(position)] = observe(member, values[..., outputs], member_noise)
        return extended

    def _adjusted_members(self, paths: Paths) -> list[Paths]:
        members = _members_of(paths)
        for position, member in enumerate(members):
            if isinstance(member, GaussianPaths):
                observations = getattr(self.observations, str(position), None)
                members[position] = AdjustedPaths(member, observations, self.batch_shape, self.is_stratified)
        return members


def are_gaussian(paths: Paths) -> bool:
    """Whether, inside their transforms, `paths` are Gaussian and know their covariance. Adjustments need that."""
    for member in _members_of(paths):
        knows_covariance = isinstance(member, GaussianPaths) and member.covariance is not None
        is_gaussian = knows_covariance and member.function is None
        if not (is_gaussian or isinstance(member, DeterministicMember)):
            return False
    return True


def require_observable(paths: Paths) -> None:
    """Refuse draws unless an observation of an output is an observation of one GP."""
    gps = [member for member in _members_of(paths) if isinstance(member, GaussianPaths)]
    if not are_gaussian(paths):
        problem = "are not those of a Gaussian process with a known covariance"
    elif any(transform.mixes for gp in gps for transform in gp.transforms):
        problem = "have outputs that mix several latent GPs"
    elif paths.output_shape:
        problem = "have an array of outputs"
    else:
        return
    raise UnsupportedError(
        f"This PathModel cannot be conditioned, since its draws {problem}. Give the acquisition function the model "
        "itself, or give the data to the model and draw again."
    )


def _members_of(paths: Paths) -> list[Paths]:
    """The draws of each model in a list, however deeply nested. For any other model, `paths` alone."""
    if not isinstance(paths, Stack):
        return [paths]
    members = []
    for child in paths.child_paths():
        members.extend(_members_of(child))
    return members


@torch.no_grad()
def _num_outputs_at(member: Paths, x: Tensor) -> int:
    """A multi-task model has fewer outputs than its `num_outputs` if `x` names the task."""
    if member.num_outputs is None or len(member.num_inputs) == 1:
        return member.num_outputs or 1
    return member.evaluate_flat(x, paired=False).shape[-1]
