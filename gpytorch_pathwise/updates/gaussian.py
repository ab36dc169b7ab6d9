"""The updates in the canonical basis `k(., X)`."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..models.tensors import KernelWithData
from ..solvers import Solver
from ..solvers.matheron import matheron_weights
from ..solvers.observations import Observations
from ..utils.modules import floating_like
from ..utils.random import Randomness
from .base import Update


class GaussianUpdate(Update):
    """`f + k(., X) (K + noise)^-1 (y - f(X) - e)`, with `e` drawn from the noise. Section 5.1.

    Given a model with inducing variables, it is the `SparseUpdate`. The arguments are those of `Update`.
    """

    def weights(self, data: Observations, prior_values: Tensor, rng: Randomness) -> Tensor:
        return matheron_weights(data.system, data.sample_targets(prior_values.shape, rng), prior_values, rng)


class SparseUpdate(GaussianUpdate):
    """`f + k(., Z) K^-1 (u - f(Z))`, with `u` drawn from q(u) at the inducing points `Z`. Section 5.3.

    It is the Gaussian update with `u` for targets and the jitter for noise. The arguments are those of `Update`.
    """

    @classmethod
    def from_tensors(
        cls,
        kernel: Kernel,
        inducing_points: Any,
        mean: Any,
        scale_tril: Any = None,
        *,
        whitened: bool = False,
        jitter: float | None = None,
        solver: Solver | None = None,
    ) -> Self:
        """The update of a zero-mean GP for `q(u) = N(mean, scale_tril @ scale_tril.mT)`, with no model.

        Args:
            inducing_points: `(..., m, d)`.
            mean: `(..., m)`.
            scale_tril: `(..., m, r)`, any root of the covariance. None makes `u` certain.
            whitened: Whether they describe `L^-1 u`, for the Cholesky factor `L` of `K + jitter`.
            jitter: Added to the diagonal of `K`. By default GPyTorch's: 1e-6 in float64 and 1e-4 in float32.
        """
        return cls(inducing_variables(kernel, inducing_points, mean, scale_tril, whitened, jitter), solver)


def inducing_variables(
    kernel: Kernel, inducing_points: Any, mean: Any, scale_tril: Any, whitened: bool, jitter: float | None = None
) -> KernelWithData:
    """What stands for the model in `SparseUpdate.from_tensors`."""
    if jitter is None and isinstance(kernel, Kernel):
        jitter = 1e-6 if floating_like(kernel, inducing_points).dtype == torch.float64 else 1e-4
    names = ("inducing_points", "mean", "jitter")
    return KernelWithData(kernel, names, inducing_points, mean, jitter, scale_tril, whitened)
