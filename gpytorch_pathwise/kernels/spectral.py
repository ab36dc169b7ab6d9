"""Matern kernels from the eigenpairs of a Laplacian."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from .domain import DomainKernel

# No variance falls further below the largest, in logarithms, so that square roots and their derivatives stay finite.
_LOG_VARIANCE_RANGE = 60


class SpectralKernel(DomainKernel):
    """A Matern kernel given by the eigenvalues `lambda_i` and eigenfunctions `phi_i` of a Laplacian.

    With `l` the length scale,

        k(x, x') = sum_i S(lambda_i) phi_i(x) phi_i(x'),
        S(lambda) = c * (2 nu / l^2 + lambda) ** -(nu + dimension / 2).

    For infinite `nu`, `S(lambda) = c * exp(-l^2 lambda / 2)`.

    Attributes:
        eigenvalues: `(K,)`, in ascending order.
        eigenfunctions: A module from `(..., N, num_inputs)` to the `K` orthonormal functions' values `(..., N, K)`.
        dimension: The dimension of the domain itself, which is 2 for a surface and 0 for a graph.
        volume: If None, the constant `c` makes `S` the spectral density of GPyTorch's `MaternKernel`. Otherwise `c`
            makes the variance average 1 over a domain of this volume.
    """

    eigenvalues: Tensor
    #: The argument that sets the number of eigenpairs.
    size_argument = "num_eigenpairs"
    #: For a domain with finitely many eigenpairs, how many are left out and, on a graph, their mean eigenvalue.
    num_omitted: int | None = None
    mean_omitted_eigenvalue: float | None = None

    def _set_eigenpairs(
        self, eigenvalues: np.ndarray, eigenfunctions: nn.Module, *, dimension: int, volume: float | None
    ) -> None:
        eigenvalues = eigenvalues.clip(min=0)  # round-off can make a zero eigenvalue negative
        self.register_buffer("eigenvalues", torch.from_numpy(eigenvalues))
        self.eigenfunctions = eigenfunctions
        self.dimension = dimension
        self.volume = volume

    def _log_spectral_density(self, eigenvalues: Tensor) -> Tensor:
        """The logarithm of the Euclidean Matern kernel's spectral density at `eigenvalues`, `(*batch_shape, K)`."""
        nu = self.nu
        half_dimension = self.dimension / 2
        squared_lengthscale = self.lengthscale.squeeze(-1).double().square()
        scaled_eigenvalues = squared_lengthscale * eigenvalues
        if nu == math.inf:
            log_constant = half_dimension * (2 * math.pi * squared_lengthscale).log()
            return log_constant - scaled_eigenvalues / 2

        exponent = nu + half_dimension
        log_scale = half_dimension * (2 * math.pi * squared_lengthscale / nu).log()
        log_constant = log_scale + math.lgamma(exponent) - math.lgamma(nu)
        return log_constant - exponent * (scaled_eigenvalues / (2 * nu)).log1p()

    def variances(self) -> Tensor:
        """The prior variances of the eigenfunctions' weights.

        Returns:
            `S` at the eigenvalues, `(*batch_shape, K)`, in float64.
        """
        log_variances = self._log_spectral_density(self.eigenvalues)
        if self.volume is not None:
            log_variances = log_variances.log_softmax(-1) + math.log(self.volume)
        largest = log_variances.detach().amax(-1, keepdim=True)
        return log_variances.maximum(largest - _LOG_VARIANCE_RANGE).exp()

    @torch.no_grad()
    def omitted_variance(self) -> float:
        """Estimate the fraction of the Matern kernel's variance that lies beyond the eigenpairs that are kept.

        Returns:
            The largest such fraction in the batch.
        """
        if self.num_omitted == 0:
            return 0.0
        if self.num_omitted is not None and self.mean_omitted_eigenvalue is not None:
            # The density is convex, so its value at the mean eigenvalue gives a lower bound.
            mean_eigenvalue = self.eigenvalues.new_full((1,), self.mean_omitted_eigenvalue)
            log_omitted = self._log_spectral_density(mean_eigenvalue) + math.log(self.num_omitted)
            log_kept = self._log_spectral_density(self.eigenvalues).logsumexp(-1, keepdim=True)
            return float((log_omitted - log_kept).sigmoid().max())
        if self.dimension == 0:  # a graph from an older pickle
            return 0.0

        # By Weyl's law, high eigenvalues are spread like the squared frequencies of Euclidean space.
        cutoff = float(self.lengthscale.min().square() * self.eigenvalues[-1]) / 2
        if self.nu == math.inf:
            return float(scipy.special.gammaincc(self.dimension / 2, cutoff))
        return float(scipy.special.betainc(self.nu, self.dimension / 2, self.nu / (self.nu + cutoff)))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        """Evaluate the kernel.

        Args:
            x1: `(..., N, num_inputs)`, points in the domain.
            x2: `(..., M, num_inputs)`, points in the domain.
            diag: Whether to return only the diagonal, for which `M` must equal `N`.
            last_dim_is_batch: Must be False.

        Returns:
            The covariances `(..., N, M)`, or their diagonal `(..., N)`.
        """
        left = self.eigenfunctions(self._as_coordinates(x1, last_dim_is_batch))  # (..., N, K)
        right = left if x2 is x1 else self.eigenfunctions(self._as_coordinates(x2, last_dim_is_batch))
        variances = self.variances().to(left.dtype)
        left = left * variances.unsqueeze(-2)
        if diag:
            return (left * right).sum(-1)
        return left @ right.mT
