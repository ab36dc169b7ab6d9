"""Matern kernels from the eigenpairs of a Laplacian."""

import math
import numbers
from typing import Any

import numpy as np
import scipy
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils.checks import require_finite

_KERNEL_OPTIONS = ("batch_shape", "active_dims", "lengthscale_prior", "lengthscale_constraint")


def as_array(value: Any, name: str) -> np.ndarray:
    """Finite numbers as a float64 array of their own."""
    try:
        array = np.array(value.detach().cpu() if isinstance(value, Tensor) else value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or an array of numbers: {error}") from None
    require_finite(torch.from_numpy(array), name)
    return array


class DomainKernel(Kernel):
    """A Matern kernel with one length scale, on a domain given by `num_inputs` coordinates.

    The geometry is kept in float64. The length scale takes the dtype and device of the tensor that gives the domain.
    """

    has_lengthscale = True
    num_inputs: int
    nu: float

    def __init__(self, num_inputs: int, nu: float, options: dict[str, Any]) -> None:
        if unknown := sorted(set(options) - set(_KERNEL_OPTIONS)):
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]}. Of GPyTorch's, it takes {_KERNEL_OPTIONS}."
            )
        if not isinstance(nu, numbers.Real) or not float(nu) > 0:
            raise ValueError(f"nu must be a number above zero, or math.inf, but is {nu!r}.")
        super().__init__(**options)
        self.num_inputs, self.nu = num_inputs, float(nu)

    def _follow(self, domain: Any) -> None:
        domain = torch.from_numpy(np.zeros(0, domain.dtype)) if isinstance(domain, np.ndarray) else domain
        if isinstance(domain, Tensor):
            self.to(domain.device)
            if domain.dtype in (torch.float32, torch.float64):
                self.raw_lengthscale.data = self.raw_lengthscale.data.to(domain.dtype)

    def check_width(self, width: int) -> None:
        """Refuse inputs with the wrong number of columns."""
        if width != self.num_inputs:
            raise ValueError(
                f"{type(self).__name__} takes {self.num_inputs} input columns, but X has {width}. Check active_dims."
            )

    def _coordinates(self, x: Tensor, last_dim_is_batch: bool) -> Tensor:
        if last_dim_is_batch:
            raise UnsupportedError(
                f"{type(self).__name__} does not split into dimensions. Leave out last_dim_is_batch."
            )
        self.check_width(x.shape[-1])
        return x.to(torch.promote_types(x.dtype, self.raw_lengthscale.dtype))


class SpectralKernel(DomainKernel):
    """`k(x, x') = sum_i S(lambda_i) phi_i(x) phi_i(x')`, with `S = (2 nu / l^2 + lambda) ** -(nu + dimension / 2)`.

    For infinite `nu`, `S = exp(-l^2 lambda / 2)`. If `volume` is None, `S` is scaled as the spectral density of
    GPyTorch's `MaternKernel`. Otherwise it is scaled so that the variance averages 1 over that volume.

    Attributes:
        eigenvalues: `(K,)`, rising.
        eigenfunctions: A module from `(..., N, num_inputs)` to `(..., N, K)`; they are orthonormal.
    """

    eigenvalues: Tensor

    def _set_eigenpairs(self, values: np.ndarray, functions: nn.Module, dimension: int, volume: float | None) -> None:
        self.register_buffer("eigenvalues", torch.from_numpy(values.clip(min=0)))
        self.eigenfunctions, self.dimension, self.volume = functions, dimension, volume

    def variances(self) -> Tensor:
        """`S` at the eigenvalues, `(*batch_shape, K)`."""
        square, half, nu = self.lengthscale.squeeze(-1).double().square(), self.dimension / 2, self.nu
        if nu == math.inf:
            logs = half * (2 * math.pi * square).log() - square * self.eigenvalues / 2
        else:
            logs = half * (2 * math.pi * square / nu).log() + math.lgamma(nu + half) - math.lgamma(nu)
            logs = logs - (nu + half) * (square * self.eigenvalues / (2 * nu)).log1p()
        if self.volume is not None:
            logs = logs.log_softmax(-1) + math.log(self.volume)
        return logs.maximum(logs.detach().amax(-1, keepdim=True) - 60).exp()  # keeps roots and their slopes finite

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False) -> Tensor:
        left = self.eigenfunctions(self._coordinates(x1, last_dim_is_batch))
        right = left if x2 is x1 else self.eigenfunctions(self._coordinates(x2, last_dim_is_batch))
        left = left * self.variances().to(left.dtype).unsqueeze(-2)
        return (left * right).sum(-1) if diag else left @ right.mT


def lowest_eigenpairs(stiffness: Any, mass: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` lowest solutions of `stiffness v = lambda mass v`, orthonormal under `mass`.

    Connected components are solved apart, since Lanczos iteration misses copies of a repeated eigenvalue.
    """
    stiffness, mass = scipy.sparse.csr_matrix(stiffness), scipy.sparse.csr_matrix(mass)
    labels = scipy.sparse.csgraph.connected_components(abs(stiffness) + abs(mass), directed=False)[1]
    found = []
    for nodes in np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1]):
        a, m, wanted = stiffness[nodes][:, nodes], mass[nodes][:, nodes], min(count, len(nodes))
        if len(nodes) <= max(6 * wanted, 500):
            values, vectors = (part[..., :wanted] for part in scipy.linalg.eigh(a.toarray(), m.toarray()))
        else:
            shift = -1e-6 * a.diagonal().mean() / m.diagonal().mean()
            values, vectors = scipy.sparse.linalg.eigsh(
                a, wanted, m, sigma=shift, v0=np.random.default_rng(0).random(len(nodes))
            )
        found += [(value, nodes, vector) for value, vector in zip(values, vectors.T)]
    found = sorted(found, key=lambda pair: pair[0])[:count]
    table = np.zeros((stiffness.shape[0], len(found)))
    for column, (_, nodes, vector) in enumerate(found):
        table[nodes, column] = vector
    return np.array([pair[0] for pair in found]), table
