"""Quasi-Newton estimates of the inverse Hessian, one for each draw and start.

The searches maximise, so these are Hessians of the negated function, which are positive definite at a maximum. Vectors
have the shape `(S, K, d)` and scalars `(S, K, 1)`, for `K` starts. In the formulas, `H` is the estimate, `s` a step and
`y` the decrease of the gradient over that step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..utils.linalg import eye

# Up to this many inputs each start keeps a whole matrix, which takes the fewest operations and iterations.
_MAX_DENSE_INPUTS = 20
_HISTORY_SIZE = 6  # the number of pairs (s, y) that each start keeps beyond that
_GROWTH = 3  # of the estimate after a step that showed no positive curvature, which calls for longer steps
_DIFFERENCE_STEP = 1e-2  # of finite differences, as a share of the length scale that the first guess implies
_MIN_FREE_CURVATURE = 1e-6  # a pair is skipped unless this share of its curvature lies in the free coordinates


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner products `(..., 1)` of the vectors `(..., d)`, in one operation."""
    return (a.unsqueeze(-2) @ b.unsqueeze(-1)).squeeze(-1)


class DenseInverseHessian:
    """The estimate of BFGS, as a matrix. It begins as `diag(diagonal)`, for starts of the shape `(S, K, d)`."""

    def __init__(self, diagonal: Tensor, shape: torch.Size) -> None:
        self._diagonal = diagonal
        self._matrix = torch.diag_embed(diagonal.expand(shape))
        # The first pair sets the scale. Later pairs may only enlarge it, since BFGS itself is quick to shrink it.
        self._min_scaling = diagonal.new_zeros(*shape[:2], 1)
        # As tensors, these numbers need not be converted in every step.
        self._growth = diagonal.new_full((), _GROWTH)
        self._one = diagonal.new_ones(())

    def matmul(self, vector: Tensor, is_free: Tensor) -> Tensor:
        """`H @ vector` in the free coordinates. `vector` and the result are zero in the others."""
        return self._times(vector) * is_free

    def _times(self, vector: Tensor) -> Tensor:
        return (vector.unsqueeze(-2) @ self._matrix).squeeze(-2)

    def update(self, s: Tensor, y: Tensor, is_accepted: Tensor) -> None:
        """Rescale the estimate and apply the BFGS update, for the starts whose step was accepted."""
        Hy = self._times(y)
        sy = dot(s, y)
        yHy = dot(y, Hy)
        is_updated = is_accepted & (torch.minimum(sy, yHy) > 0)

        scaling_with_update = torch.maximum(sy / yHy, self._min_scaling)
        scaling_without_update = torch.where(is_accepted, self._growth, self._one)
        scaling = torch.where(is_updated, scaling_with_update, scaling_without_update)

        # With the scaling c, the update is H <- c H + (u v' + v u') / 2, where
        #     u = s / s'y   and   v = (s'y + c y'Hy) u - 2 c Hy.
        u = s / torch.where(is_updated, sy, torch.inf)  # zero where the matrix is only scaled
        u_coefficient = torch.addcmul(sy, scaling, yHy)
        v = torch.addcmul(u * u_coefficient, Hy, scaling, value=-2)
        matrix = self._matrix * scaling.unsqueeze(-1)
        matrix.addcmul_(u.unsqueeze(-1), v.unsqueeze(-2), value=0.5)
        matrix.addcmul_(v.unsqueeze(-1), u.unsqueeze(-2), value=0.5)

        self._matrix = matrix
        self._min_scaling = self._min_scaling.masked_fill(is_updated, 1.0)

    def reset_by_differences(
        self, gradients_at: Callable[[Tensor], Tensor], x: Tensor, gradient: Tensor, is_free: Tensor
    ) -> None:
        """Take the Hessian at `x` from finite differences, wherever it is that of a maximum in the free coordinates.

        `gradients_at` maps `d` points for each start, `(S, K, d, d)`, to their gradients.
        """
        step_sizes = _DIFFERENCE_STEP * self._diagonal.sqrt().clamp_max(1)
        steps = torch.copysign(step_sizes, 0.5 - x).unsqueeze(-1)  # towards the centre, so as to stay in the cube
        identity = eye(x.shape[-1], x)
        shifted_points = torch.addcmul(x.unsqueeze(-2), steps, identity)
        hessian = (gradient.unsqueeze(-2) - gradients_at(shifted_points)) / steps
        hessian = hessian.lerp(hessian.mT, 0.5)  # symmetrise

        both_free = is_free.unsqueeze(-1) & is_free.unsqueeze(-2)
        first_guess = identity / self._diagonal.unsqueeze(-1)
        hessian = torch.where(both_free, hessian, first_guess)

        factor, info = torch.linalg.cholesky_ex(hessian)
        is_definite = (info == 0).unsqueeze(-1)
        inverse_factor = torch.linalg.solve_triangular(factor, identity, upper=False)
        inverse = inverse_factor.mT @ inverse_factor
        self._matrix = torch.where(is_definite.unsqueeze(-1), inverse, self._matrix)
        self._min_scaling = self._min_scaling.masked_fill(is_definite, 1.0)

    def keep_starts(self, kept: tuple[Tensor, Tensor]) -> None:
        """Drop all starts but those that the subscript `kept` selects."""
        self._matrix = self._matrix[kept]
        self._min_scaling = self._min_scaling[kept]


class LimitedMemoryInverseHessian:
    """The estimate of L-BFGS, from the last few pairs. The arguments are those of `DenseInverseHessian`."""

    def __init__(self, diagonal: Tensor, shape: torch.Size) -> None:
        self._diagonal = diagonal
        self._scaling = diagonal.new_ones(*shape[:2], 1)
        # Both histories have the shape (S, K, pairs, d), with the newest pair first.
        self._s_history = diagonal.new_zeros(*shape[:2], 0, shape[-1])
        self._y_history = self._s_history

    def matmul(self, vector: Tensor, is_free: Tensor) -> Tensor:
        """`H @ vector` in the free coordinates, by the two-loop recursion. `vector` is zero in the others."""
        free_s = self._s_history * is_free.unsqueeze(-2)
        free_y = self._y_history * is_free.unsqueeze(-2)
        free_curvatures = dot(free_s, free_y)
        curvatures = dot(self._s_history, self._y_history)
        is_usable = free_curvatures > _MIN_FREE_CURVATURE * curvatures
        rhos = torch.where(is_usable, 1 / free_curvatures, 0.0)
        histories = [history.unbind(-2) for history in (free_s, free_y, rhos)]
        pairs = list(zip(*histories))  # (s, y, rho), newest first

        alphas = []
        for s, y, rho in pairs:
            alpha = rho * dot(s, vector)
            vector = torch.addcmul(vector, alpha, y, value=-1)
            alphas.append(alpha)
        vector = vector * self._scaling * self._diagonal
        for (s, y, rho), alpha in zip(reversed(pairs), reversed(alphas)):
            beta = rho * dot(y, vector)
            vector = torch.addcmul(vector, alpha - beta, s)
        return vector

    def update(self, s: Tensor, y: Tensor, is_accepted: Tensor) -> None:
        """Add the pair to the history and rescale the estimate, for the starts whose step was accepted."""
        sy = dot(s, y)
        is_updated = is_accepted & (sy > 0)
        self._s_history = _prepend(s, self._s_history, is_updated)
        self._y_history = _prepend(y, self._y_history, is_updated)

        scaling_with_update = sy / dot(y * self._diagonal, y)
        scaling_without_update = torch.where(is_accepted, _GROWTH * self._scaling, self._scaling)
        self._scaling = torch.where(is_updated, scaling_with_update, scaling_without_update)

    def keep_starts(self, kept: tuple[Tensor, Tensor]) -> None:
        """Drop all starts but those that the subscript `kept` selects."""
        self._s_history = self._s_history[kept]
        self._y_history = self._y_history[kept]
        self._scaling = self._scaling[kept]


def _prepend(vector: Tensor, history: Tensor, is_updated: Tensor) -> Tensor:
    """Put `vector` first in the history of the updated starts. The other histories are padded with zeros."""
    old_size = history.shape[-2]
    new_size = min(old_size + 1, _HISTORY_SIZE)
    recent = history[..., : new_size - 1, :]
    extended = torch.cat([vector.unsqueeze(-2), recent], -2)
    padded = torch.nn.functional.pad(history, (0, 0, 0, new_size - old_size))
    return torch.where(is_updated.unsqueeze(-1), extended, padded)


def initial_inverse_hessian(diagonal: Tensor, shape: torch.Size) -> DenseInverseHessian | LimitedMemoryInverseHessian:
    """The estimate that suits starts of the shape `(S, K, d)`. It begins as `diag(diagonal)`."""
    if shape[-1] <= _MAX_DENSE_INPUTS:
        return DenseInverseHessian(diagonal, shape)
    return LimitedMemoryInverseHessian(diagonal, shape)


def inverse_hessian_entries(num_inputs: int) -> int:
    """About how many numbers the estimate of one start takes, with the copies that an update makes."""
    if num_inputs <= _MAX_DENSE_INPUTS:
        return 2 * num_inputs**2  # the old matrix and the new one
    return 6 * _HISTORY_SIZE * num_inputs  # three copies of both histories
