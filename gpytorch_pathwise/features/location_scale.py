"""The exact prior, drawn point by point as it is asked for."""

import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.stored import StoredModule
from ..errors import UnsupportedError
from ..solvers import Noise
from ..utils.linalg import diagonal, jittered_cholesky, join, pad
from ..utils.memory import require_memory


def _first_equal(x: Tensor, seen: Tensor) -> Tensor:
    """For each row of `x`, `(..., N, d)`, the index of the first equal row of `seen`, which ends with `x`."""
    if not x.numel():
        return x.new_zeros(*seen.shape[:-2], x.shape[-2], dtype=torch.long)
    if seen.shape[:-2].numel() == 1:  # sorting spares one long set its N^2 comparisons
        groups = seen.flatten(0, -2).unique(dim=0, return_inverse=True)[1]
        places = torch.arange(len(groups), device=x.device)
        first = places.scatter_reduce(0, groups, places, "amin", include_self=False)[groups]
        return first.view(seen.shape[:-1])[..., -x.shape[-2] :]
    equal = torch.ones((), dtype=torch.bool, device=x.device)
    for new, old in zip(x.unbind(-1), seen.unbind(-1)):
        equal = equal & (new.unsqueeze(-1) == old.unsqueeze(-2))
    return equal.to(torch.uint8).argmax(-1)


class LocationScale(StoredModule, tag="location scale"):
    """Draws `L @ normals` at the points seen so far, where `L L'` is their kernel matrix.

    New points extend `L`, so `N` points cost O(N^3) in all. A point seen before keeps its value. The leading
    dimension of `points`, `factor` and `normals` is 1 until the draws are given points of their own.
    """

    points: Tensor  # (P, *B, n, d)
    factor: Tensor  # (P, *B, n * T, n * T)
    normals: Tensor  # (draws, *B, n * T, 1)
    seed: Tensor

    def __init__(self, kernel: Covariance, like: Tensor, batch: torch.Size, draws: int, seed: int) -> None:
        super().__init__(
            points=like.new_zeros(1, *batch, 0, like.shape[-1]),
            factor=like.new_zeros(1, *batch, 0, 0),
            normals=like.new_zeros(draws, *batch, 0, 1),
            seed=torch.tensor(seed, device=like.device),
        )
        self.kernel = kernel

    def keep_draws(self, index: Tensor) -> None:
        self.normals = self.normals[index]
        if len(self.points) > 1:
            self.points, self.factor = self.points[index], self.factor[index]

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*B, P, N, d)` to `(*B, draws, N, T)`."""
        if x.requires_grad and torch.is_grad_enabled():
            raise UnsupportedError(
                "Draws with prior='exact' exist only at the points asked for, and have no derivative in X. "
                "Detach X, or use prior='features'."
            )
        batch, outputs = self.points.shape[1:-2], self.kernel.outputs
        x = x.expand(*batch, -1, -1, -1).movedim(-3, 0)
        seen = join([self.points, x], -2)
        first = _first_equal(x.detach(), seen.detach())
        if bool((first >= self.points.shape[-2]).any()):
            self._extend(x, seen)
        rows = (first.unsqueeze(-1) * outputs + torch.arange(outputs, device=x.device)).flatten(-2)
        if len(self.factor) == 1:
            values = (self.factor[0] @ self.normals.squeeze(-1).movedim(0, -1)).mT
        else:
            values = (self.factor @ self.normals).squeeze(-1).movedim(0, -2)
        values = values.take_along_dim(rows.movedim(0, -2), -1)
        return values.unflatten(-1, (x.shape[-2], outputs))

    def _extend(self, x: Tensor, seen: Tensor) -> None:
        size = seen.shape[-2] * self.kernel.outputs
        entries = 4 * seen.shape[:-2].numel() * size * size
        require_memory(entries, x, f"prior='exact' at {size:,} points", "Use prior='features'.")
        gram, old = self.kernel.matrix(x, x), self.factor.shape[-1]
        cross, count = self.kernel.matrix(x, self.points) if old else gram[..., :0], gram.shape[-1]
        left = torch.linalg.solve_triangular(self.factor.mT, cross, upper=True, left=False)
        prior = diagonal(gram).detach().clone()
        # Pivots at round-off would be amplified by every later extension.
        nugget = Noise.independent(prior * torch.finfo(x.dtype).eps ** 0.75)
        corner = jittered_cholesky(nugget.add_to(gram - left @ left.mT if old else gram), prior)[0]
        generator = torch.Generator(x.device).manual_seed(int(self.seed) + old)
        shape = (*self.normals.shape[:-2], count, 1)
        fresh = torch.randn(shape, generator=generator, dtype=x.dtype, device=x.device)
        self.factor = join([pad(self.factor, (0, count)), torch.cat([left, corner], -1)], -2) if old else corner
        self.points, self.normals = seen, torch.cat([self.normals, fresh], -2)
