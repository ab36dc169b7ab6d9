"""What the Matern kernels on bounded and curved domains have in common."""

import numbers
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..errors import UnsupportedError
from ..utils.checks import as_choice

_KERNEL_OPTIONS = ("batch_shape", "active_dims", "lengthscale_prior", "lengthscale_constraint")


def is_dirichlet(boundary: str) -> bool:
    """Check the user's boundary condition, and say whether it holds draws at zero on the boundary."""
    return as_choice(boundary, "boundary", ("dirichlet", "neumann")) == "dirichlet"


class DomainKernel(Kernel):
    """A Matern kernel with one length scale, on a domain given by `num_inputs` coordinates.

    The geometry is kept in float64. The length scale takes the dtype and device of the tensor that gives the domain.

    Args:
        num_inputs: The number of input columns.
        nu: The smoothness: any positive number, or `math.inf`.
        options: The keyword arguments for GPyTorch's `Kernel`.
    """

    has_lengthscale = True
    num_inputs: int
    nu: float

    def __init__(self, num_inputs: int, nu: float, options: dict[str, Any]) -> None:
        unknown = sorted(set(options) - set(_KERNEL_OPTIONS))
        if unknown:
            raise TypeError(
                f"{type(self).__name__} has no option {unknown[0]}. Of GPyTorch's, it takes {_KERNEL_OPTIONS}."
            )
        if not isinstance(nu, numbers.Real) or not float(nu) > 0:
            raise ValueError(f"nu must be a number above zero, or math.inf, but is {nu!r}.")
        super().__init__(**options)
        self.num_inputs = num_inputs
        self.nu = float(nu)

    def _match_dtype_and_device(self, domain: Any) -> None:
        """If `domain` is a tensor or an array, move the kernel to its device and give the length scale its dtype."""
        if isinstance(domain, np.ndarray):
            domain = torch.from_numpy(np.zeros(0, domain.dtype))
        if not isinstance(domain, Tensor):
            return
        self.to(domain.device)
        if domain.dtype in (torch.float32, torch.float64):
            self.raw_lengthscale.data = self.raw_lengthscale.data.to(domain.dtype)

    def check_width(self, width: int) -> None:
        """Refuse inputs with the wrong number of columns.

        Args:
            width: The number of columns that the inputs have.

        Raises:
            ValueError: If `width` is not `num_inputs`.
        """
        if width != self.num_inputs:
            raise ValueError(
                f"{type(self).__name__} takes {self.num_inputs} input columns, but X has {width}. Check active_dims."
            )

    def _as_coordinates(self, x: Tensor, last_dim_is_batch: bool) -> Tensor:
        """Check an input of `forward`, and make it at least as precise as the length scale."""
        if last_dim_is_batch:
            raise UnsupportedError(
                f"{type(self).__name__} does not split into dimensions. Leave out last_dim_is_batch."
            )
        self.check_width(x.shape[-1])
        dtype = torch.promote_types(x.dtype, self.raw_lengthscale.dtype)
        return x.to(dtype)
