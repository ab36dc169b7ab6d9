"""Evaluate, for each draw of an ensemble, only the member that the draw keeps."""

from typing import Any

import torch
from torch import Tensor, nn

from ..bases.base import Term
from ..bases.formula import Formula, tag_of
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..utils.modules import replicate

# The tags of the modules from which members can be selected. For each buffer that may have a batch dimension, the
# table gives the number of dimensions that follow the batch.
_EVENT_DIMS: dict[str | None, dict[str, int]] = {
    "fourier": {"frequencies": 3},
    "radial basis": {"centres": 3, "inverse_lengthscales": 3},
    "canonical basis": {"centres": 2},
    "radial": {"inverse_lengthscales": 2},
    "rational quadratic": {"inverse_lengthscales": 2, "alpha": 2},
    "scaled": {"scale": 2},
    "dense root": {"factor": 2},
    "diagonal root": {"deviations": 2},
    "finite rank": {},
    "sum": {},
    "product": {},
    "tensor product": {},
    "monomials": {},
    "indicators": {},
    "called kernel": {},
    "module basis": {},
}
_INPUT_DIMS = 4  # a term's inputs are (members or 1, S or 1, N, d)


def keep_members(paths: Paths, members: Tensor) -> Paths:
    """Cheaper paths, in which the values of draw `i` are right for the member `members[i]` only."""
    pruned = replicate(paths)
    processes = [module for module in pruned.modules() if isinstance(module, GaussianPaths)]
    for process in processes:
        if _is_batched_by_member(process, pruned.batch_shape):
            _prune_terms(process.prior_terms, members)
            _prune_terms(process.update_terms, members)
    return pruned


def _is_batched_by_member(process: GaussianPaths, batch_shape: torch.Size) -> bool:
    """Whether the only batch dimension of the GP is the one that runs over the members."""
    if len(process.gp_shape) != 2:
        return False
    return process.gp_shape[:1] == process.batch_shape == batch_shape


def _prune_terms(terms: Any, members: Tensor) -> None:
    """Replace, in place, each term that allows it by one that evaluates the kept members only."""
    for position, term in enumerate(terms):
        if _can_select_members(term):
            terms[position] = _KeptMemberTerm(term, members)


def _can_select_members(term: nn.Module) -> bool:
    basis = getattr(term, "basis", None)
    if basis is None:
        return False
    for module in basis.modules():
        if not isinstance(module, nn.ModuleList) and _tag(module) not in _EVENT_DIMS:
            return False
    return not basis.per_draw


def _tag(module: nn.Module) -> str | None:
    if isinstance(module, Formula):
        return tag_of(module.function)
    return getattr(module, "tag", None)


class _KeptMemberTerm(nn.Module):
    """A term in which draw `i` is that of the member `members[i]`. The draws take the place of the batch."""

    def __init__(self, term: Term, members: Tensor) -> None:
        super().__init__()
        self.members = members
        self.draws = torch.arange(len(members), device=members.device)
        self.term = replicate(term)
        self.term.weights = self._select(term.weights)
        self.basis = self.term.basis
        for module in self.basis.modules():
            self._select_in_buffers(module)

    def forward(self, x: Tensor) -> Tensor:
        missing_dims = (1,) * (_INPUT_DIMS - x.dim())
        x = x.reshape(missing_dims + x.shape)
        return self.term(self._select(x)).transpose(0, 1)

    def _select(self, tensor: Tensor) -> Tensor:
        """From `(members or 1, S or 1, ...)` to `(S or 1, 1, ...)`."""
        if len(tensor) == 1:
            return tensor.transpose(0, 1)
        draws = self.draws if tensor.shape[1] > 1 else 0
        return tensor[self.members, draws].unsqueeze(1)

    def _select_in_buffers(self, module: nn.Module) -> None:
        for name, event_dims in _EVENT_DIMS.get(_tag(module), {}).items():
            buffer = getattr(module, name)
            if buffer.dim() > event_dims and len(buffer) > 1:
                setattr(module, name, buffer[self.members])
