"""The exact prior, drawn point by point as its values are asked for."""

import numpy as np
import torch
from torch import Tensor

from ..bases.covariances import Covariance
from ..bases.stored import StoredModule
from ..errors import UnsupportedError
from ..solvers import Noise
from ..utils.linalg import diagonal, jittered_cholesky, join, pad
from ..utils.memory import require_memory

_WORKSPACE_MATRICES = 4  # the memory that extending the factor takes, in kernel matrices of all the points
# The nugget is `eps ** 0.75` of the prior variance. Every later extension would amplify a pivot at round-off.
_NUGGET_EXPONENT = 0.75
_DRAWS_PER_STREAM = 64  # draws with consecutive seeds take their normals from one generator


def _first_occurrences(x: Tensor, all_points: Tensor) -> Tensor:
    """For each row of `x`, `(..., N, d)`, the index of the first equal row of `all_points`, which ends with `x`."""
    num_points = x.shape[-2]
    batch = all_points.shape[:-2]
    if not x.numel():
        return x.new_zeros(*batch, num_points, dtype=torch.long)

    if batch.numel() == 1:  # for one long set of points, sorting saves N^2 comparisons
        _, groups = all_points.flatten(0, -2).unique(dim=0, return_inverse=True)
        indices = torch.arange(len(groups), device=x.device)
        first_of_group = indices.scatter_reduce(0, groups, indices, "amin", include_self=False)
        first_indices = first_of_group[groups].view(all_points.shape[:-1])
        return first_indices[..., -num_points:]

    is_equal = torch.ones((), dtype=torch.bool, device=x.device)
    for x_column, column in zip(x.unbind(-1), all_points.unbind(-1)):
        is_equal = is_equal & (x_column.unsqueeze(-1) == column.unsqueeze(-2))
    return is_equal.to(torch.uint8).argmax(-1)


def _stream_seed(stream: int, num_used: int) -> int:
    """A seed that is unrelated to that of any other pair of arguments."""
    (seed,) = np.random.SeedSequence([stream, num_used]).generate_state(1)
    return int(seed)


class LocationScale(StoredModule, tag="location scale"):
    """The draws `L @ normals` at the points seen so far, where `L L'` is the kernel matrix of those points.

    New points extend `L`, so `N` points cost O(N^3) in all. A point that was seen before keeps its value. The leading
    dimension of `points` and `factor` is 1 until the draws are given points of their own.
    """

    points: Tensor  # (P, *B, n, d)
    factor: Tensor  # (P, *B, n * T, n * T)
    normals: Tensor  # (S, *B, n * T, 1)
    seed: Tensor  # (S,), or one seed for all the draws in a state of 0.2.0 or earlier

    def __init__(self, kernel: Covariance, like: Tensor, batch: torch.Size, draws: int, seed: int) -> None:
        super().__init__(
            points=like.new_zeros(1, *batch, 0, like.shape[-1]),
            factor=like.new_zeros(1, *batch, 0, 0),
            normals=like.new_zeros(draws, *batch, 0, 1),
            seed=seed + torch.arange(draws, device=like.device),
        )
        self.kernel = kernel

    def keep_draws(self, index: Tensor) -> None:
        self.seed = self.seed[index] if self.seed.dim() else self.seed + index
        self.normals = self.normals[index]
        if len(self.points) > 1:
            self.points = self.points[index]
            self.factor = self.factor[index]

    def forward(self, x: Tensor) -> Tensor:
        """Map `(*B, P, N, d)` to `(*B, S, N, T)`."""
        if x.requires_grad and torch.is_grad_enabled():
            raise UnsupportedError(
                "Draws with prior='exact' exist only at the points asked for, and have no derivative in X. "
                "Detach X, or use prior='features'."
            )
        batch = self.points.shape[1:-2]
        x = x.expand(*batch, -1, -1, -1).movedim(-3, 0)  # (P, *B, N, d)
        all_points = join([self.points, x], -2)
        point_indices = _first_occurrences(x.detach(), all_points.detach())
        is_new = point_indices >= self.points.shape[-2]
        if bool(is_new.any()):
            self._extend(x, all_points)

        outputs = self.kernel.outputs
        output_indices = torch.arange(outputs, device=x.device)
        rows = (point_indices.unsqueeze(-1) * outputs + output_indices).flatten(-2)  # (P, *B, N * T)
        values = self._all_values().take_along_dim(rows.movedim(0, -2), -1)
        return values.unflatten(-1, (x.shape[-2], outputs))

    def _all_values(self) -> Tensor:
        """The draws at all the points seen so far, `(*B, S, n * T)`."""
        if len(self.factor) == 1:  # one matrix product serves all draws
            normals = self.normals.squeeze(-1).movedim(0, -1)
            return (self.factor[0] @ normals).mT
        return (self.factor @ self.normals).squeeze(-1).movedim(0, -2)

    def _extend(self, x: Tensor, all_points: Tensor) -> None:
        """Add the points `x`. `all_points` holds the points seen so far, followed by `x`."""
        old_size = self.factor.shape[-1]
        size = all_points.shape[-2] * self.kernel.outputs
        entries = _WORKSPACE_MATRICES * all_points.shape[:-2].numel() * size * size
        require_memory(entries, x, f"prior='exact' at {size:,} points", "Use prior='features'.")

        factor = self._extended_factor(x)
        new_normals = self._next_normals(size - old_size)
        self.factor = factor
        self.points = all_points
        self.normals = torch.cat([self.normals, new_normals], -2)

    def _next_normals(self, count: int) -> Tensor:
        """`count` further normals for each draw. They depend on the draw's own seed, so a slice gets the same ones."""
        num_draws, *batch, old_size, _ = self.normals.shape

        def randn(seed: int, draws: int) -> Tensor:
            generator = torch.Generator(self.normals.device).manual_seed(seed)
            shape = (draws, *batch, count, 1)
            return torch.randn(shape, generator=generator, dtype=self.normals.dtype, device=self.normals.device)

        if self.seed.dim() == 0 or num_draws == 0:
            return randn(int(self.seed.sum()) + old_size, num_draws)
        streams, positions = (self.seed // _DRAWS_PER_STREAM).unique(return_inverse=True)
        normals = self.normals.new_empty(num_draws, *batch, count, 1)
        for position, stream in enumerate(streams.tolist()):
            draws = (positions == position).nonzero().squeeze(-1)
            block = randn(_stream_seed(stream, old_size), _DRAWS_PER_STREAM)
            normals[draws] = block[self.seed[draws] % _DRAWS_PER_STREAM]
        return normals

    def _extended_factor(self, x: Tensor) -> Tensor:
        """The Cholesky factor `[[L, 0], [lower_left, lower_right]]` for the points seen so far and `x`."""
        gram = self.kernel.matrix(x, x)
        variances = diagonal(gram).detach().clone()
        nugget = Noise.independent(variances * torch.finfo(x.dtype).eps ** _NUGGET_EXPONENT)
        if self.factor.shape[-1] == 0:
            factor, _ = jittered_cholesky(nugget.add_to(gram), variances)
            return factor

        cross_covariance = self.kernel.matrix(x, self.points)
        lower_left = torch.linalg.solve_triangular(self.factor.mT, cross_covariance, upper=True, left=False)
        lower_right, _ = jittered_cholesky(nugget.add_to(gram - lower_left @ lower_left.mT), variances)
        upper_rows = pad(self.factor, (0, gram.shape[-1]))
        lower_rows = torch.cat([lower_left, lower_right], -1)
        return join([upper_rows, lower_rows], -2)
