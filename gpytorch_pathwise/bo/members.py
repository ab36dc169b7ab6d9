"""Evaluate, for each draw of an ensemble, only the member that it keeps."""

from typing import Any

import torch
from torch import Tensor, nn

from ..bases.base import Term
from ..bases.formula import Formula, tag_of
from ..paths import Paths
from ..paths.gaussian import GaussianPaths
from ..utils import private
from ..utils.modules import replicate

# For the modules that can be cut down, how many dimensions follow the batch in each buffer that may have one.
_EVENT_DIMS: dict[str | None, dict[str, int]] = {
    "fourier": {"frequencies": 3},
    "radial basis": {"centres": 3, "inverse_lengthscales": 3},
    "canonical basis": {"centres": 2},
    "radial": {"inverse_lengthscales": 2},
    "rational quadratic": {"inverse_lengthscales": 2, "alpha": 2},
    "scaled": {"scale": 2},
    "finite rank": {},
    "dense root": {"factor": 2},
    "diagonal root": {"deviations": 2},
    **{tag: {} for tag in ("sum", "product", "tensor product", "monomials", "indicators")},
    **{tag: {} for tag in ("called kernel", "module basis")},
}


def _tag(module: nn.Module) -> str | None:
    return tag_of(module.function) if isinstance(module, Formula) else getattr(module, "tag", None)


class _OwnMember(nn.Module):
    """A term in which draw `i` is that of member `members[i]`. The draws take the place of the batch."""

    def __init__(self, term: Term, members: Tensor) -> None:
        super().__init__()
        self.members, self.draws = members, torch.arange(len(members), device=members.device)
        self.term = replicate(term)
        self.term.weights = self._pick(term.weights)
        for module in self.term.basis.modules():
            for name, dims in _EVENT_DIMS.get(_tag(module), {}).items():
                if (tensor := getattr(module, name)).dim() > dims and len(tensor) > 1:
                    private.tables(module)[1][name] = tensor[members]
        self.basis = self.term.basis

    def _pick(self, tensor: Tensor) -> Tensor:
        """From `(members or 1, draws or 1, ...)` to `(draws or 1, 1, ...)`."""
        if len(tensor) == 1:
            return tensor.transpose(0, 1)
        return tensor[self.members, self.draws if tensor.shape[1] > 1 else 0].unsqueeze(1)

    def forward(self, x: Tensor) -> Tensor:
        return self.term(self._pick(x.reshape(*[1] * (4 - x.dim()), *x.shape))).transpose(0, 1)


def _can_be_cut(term: Any) -> bool:
    modules = [m for m in getattr(term, "basis", term).modules() if not isinstance(m, nn.ModuleList)]
    return all(_tag(m) in _EVENT_DIMS for m in modules) and not term.basis.per_draw


def keep_members(paths: Paths, members: Tensor) -> Paths:
    """Paths in which only the values of member `members[i]` of draw `i` are right, at a fraction of the cost."""
    paths = replicate(paths)
    for part in [module for module in paths.modules() if isinstance(module, GaussianPaths)]:
        if len(part.gp_shape) == 2 and part.gp_shape[:1] == part.batch_shape == paths.batch_shape:
            for terms in (part.prior_terms, part.update_terms):
                for i, term in enumerate(terms):
                    terms[i] = _OwnMember(term, members) if _can_be_cut(term) else term  # type: ignore[arg-type]
    return paths
