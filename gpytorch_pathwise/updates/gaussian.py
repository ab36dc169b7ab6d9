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

# GPyTorch's default jitter on the covariance of inducing variables.
_FLOAT64_JITTER = 1e-6
_FLOAT32_JITTER = 1e-4


class GaussianUpdate(Update):
    """`f + k(., X) (K + noise)^-1 (y - f(X) - e)`, with `e` drawn from the noise. Section 5.1 of the paper.

    For a model with inducing variables, the targets are draws from q(u). `SparseUpdate` only adds a constructor.

    Args:
        model: A GPyTorch or BoTorch model. It becomes a submodule, and is never changed.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = gpytorch.kernels.MaternKernel()
        >>> X = torch.rand(20, 2)
        >>> update = pw.updates.GaussianUpdate.from_tensors(kernel, X, X.sum(-1), noise=0.01)
        >>> prior = pw.sample_prior(kernel, 8, num_inputs=2)
        >>> update(prior)(X).shape
        torch.Size([8, 20])
    """

    def weights(self, data: Observations, prior_values: Tensor, rng: Randomness) -> Tensor:
        """Matheron's rule: `(K + noise)^-1 (y - f(X) - e)`. The arguments and shapes are those of `Update.weights`."""
        system = data.system
        targets = data.sample_targets(prior_values.shape, rng)
        return matheron_weights(system, targets, prior_values, rng)


class SparseUpdate(GaussianUpdate):
    """`f + k(., Z) K^-1 (u - f(Z))`, with `u` drawn from q(u) at the inducing points `Z`. Section 5.3 of the paper.

    It is the Gaussian update with `u` for targets and the jitter for noise.

    Args:
        model: A GPyTorch or BoTorch model with inducing points. It becomes a submodule, and is never changed.
        solver: A `pw.solvers.Solver`. By default the faster one that fits in memory.
        num_inputs: The number of input columns, where the model has no data to tell it.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = gpytorch.kernels.MaternKernel()
        >>> Z = torch.rand(5, 2)
        >>> update = pw.updates.SparseUpdate.from_tensors(kernel, Z, mean=torch.ones(5), scale_tril=0.1 * torch.eye(5))
        >>> prior = pw.sample_prior(kernel, 8, num_inputs=2)
        >>> update(prior)(Z).shape
        torch.Size([8, 5])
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
        """Make the update of a zero-mean GP for `q(u) = N(mean, scale_tril @ scale_tril.mT)`, with no model.

        Args:
            kernel: A GPyTorch kernel.
            inducing_points: `(..., m, d)`.
            mean: `(..., m)`.
            scale_tril: `(..., m, r)`, any root of the covariance. None makes `u` certain.
            whitened: Whether `mean` and `scale_tril` describe `L^-1 u`, for the Cholesky factor `L` of `K + jitter`.
            jitter: Added to the diagonal of `K`. By default GPyTorch's: 1e-6 in float64 and 1e-4 in float32.
            solver: As for the class.

        Returns:
            An update that follows the parameters of `kernel`.
        """
        return cls(inducing_variables(kernel, inducing_points, mean, scale_tril, whitened, jitter), solver)


def inducing_variables(
    kernel: Kernel, inducing_points: Any, mean: Any, scale_tril: Any, whitened: bool, jitter: float | None = None
) -> KernelWithData:
    """What stands for the model in `SparseUpdate.from_tensors`, which describes the arguments."""
    if jitter is None and isinstance(kernel, Kernel):
        is_float64 = floating_like(kernel, inducing_points).dtype == torch.float64
        jitter = _FLOAT64_JITTER if is_float64 else _FLOAT32_JITTER
    names = ("inducing_points", "mean", "jitter")
    return KernelWithData(kernel, names, inducing_points, mean, jitter, scale_tril, whitened)
