"""A kernel with no model around it: alone, or with observations given as tensors."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..features.expansion import KernelExpansion, KernelInputs, expand_kernel
from ..paths.transforms import Encoder
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils.checks import as_tensor, require, require_finite
from ..utils.linalg import broadcast_shapes
from ..utils.modules import floating_like
from .description import GaussianProcess, Layout, ReadOptions


def made_up_inputs(module: nn.Module, num_inputs: int | None) -> Tensor:
    """A few points in the unit cube, for reading a model or kernel that has no data."""
    found = [m for m in module.modules() if isinstance(m, Kernel)]
    if num_inputs is None and all(kernel.active_dims is None for kernel in found):
        hints = {getattr(kernel, "num_inputs", kernel.ard_num_dims) for kernel in found} - {None}
        num_inputs = hints.pop() if len(hints) == 1 else None
    if num_inputs is None:
        raise ValueError(f"{type(module).__name__} has no data that tells its number of inputs. Pass num_inputs=.")
    like = floating_like(module)
    return (torch.arange(4 * num_inputs, dtype=like.dtype, device=like.device) * 0.618034).frac().view(4, num_inputs)


def _zero_mean(expansion: KernelExpansion, batch: torch.Size, data: Observations, origin: Tensor) -> GaussianProcess:
    outputs, x = expansion.covariance.outputs, data.train_inputs.detach()
    layout = Layout((x.shape[-1],), batch, len(batch), outputs if outputs > 1 else None)
    return GaussianProcess(expansion, Encoder(), batch, data, layout, origin, x.flatten(0, -2))


def read_kernel(kernel: Kernel, options: ReadOptions) -> GaussianProcess:
    """The zero-mean GP of a bare kernel."""
    if options.posterior:
        raise TypeError(
            "A kernel has no posterior. Pass a model, or give it data with pw.updates.GaussianUpdate.from_tensors."
        )
    x = made_up_inputs(kernel, options.num_inputs)
    expansion = expand_kernel(kernel, KernelInputs.of(x))
    return _zero_mean(
        expansion, kernel.batch_shape, Observations.none(expansion.covariance, x), torch.zeros_like(x[:1])
    )


class KernelWithData(nn.Module):
    """A zero-mean GP and `Observations` of it. If `whitened`, q(u) is stated in whitened coordinates.

    `names` are those under which the user gave the inputs, the targets and the noise.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    scale_tril: Tensor | None
    is_known_to_be_valid = False  # if so, an update need not read it before its first use

    def __init__(
        self, kernel: Kernel, names: tuple[str, ...], X: Any, y: Any, noise: Any, scale_tril: Any, whitened: bool
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel, but is a {type(kernel).__name__}.")
        self.kernel, self.names, self.whitened = kernel, names, whitened
        like = floating_like(kernel, X)
        if isinstance(X, Tensor) and X.dtype == torch.float64 and like.dtype != X.dtype:
            raise ValueError(f"{names[0]} is in float64, but the kernel is in {like.dtype}. Call kernel.double().")
        for key, name, value in zip(
            ("X", "y", "noise", "scale_tril"), (*names, "scale_tril"), (X, y, noise, scale_tril)
        ):
            self.register_buffer(key, None if value is None and key == "scale_tril" else as_tensor(value, name, like))


def read_tensors(model: KernelWithData) -> GaussianProcess:
    """The GP of a kernel with data."""
    x, (x_name, y_name, noise_name) = model.X.unsqueeze(-1) if model.X.dim() == 1 else model.X, model.names
    if x.dim() < 2 or not x.numel():
        raise ValueError(f"{x_name} must have shape (..., n, d) with n > 0, but has shape {tuple(x.shape)}.")
    for name, tensor in zip((*model.names, "scale_tril"), model.buffers(recurse=False)):
        require_finite(tensor, name)
    require(model.noise >= 0, lambda _: f"{noise_name} is a variance and cannot be negative.")
    inputs = KernelInputs.of(x)
    expansion = expand_kernel(model.kernel, inputs)
    kernel, root = expansion.covariance, model.scale_tril
    event = (x.shape[-2], kernel.outputs)

    def with_outputs(value: Tensor) -> Tensor:
        is_column = value.shape[-2:] == event and event != (1, 1)
        return value if kernel.outputs > 1 or is_column else value.unsqueeze(-1)

    y, noise = with_outputs(model.y), with_outputs(model.noise)
    if y.shape[-2:] != event:
        wanted = f"(..., {event[0]}" + f", {event[1]}" * (event[1] > 1)
        raise ValueError(
            f"{y_name} must have shape {wanted}), to match {x_name}, but has shape {tuple(model.y.shape)}."
        )
    if any(a not in (1, b) for a, b in zip(reversed(noise.shape), reversed(event))):
        raise ValueError(
            f"{noise_name} must be a number or be shaped like {y_name}, but is {tuple(model.noise.shape)}."
        )
    y, noise = y.flatten(-2).unsqueeze(-1), noise.expand(*noise.shape[:-2], *event).flatten(-2)
    root = y[..., :0] if root is None else root
    if root.dim() < 2 or root.shape[-2] != y.shape[-2]:
        raise ValueError(f"scale_tril must have {y.shape[-2]} rows, like {y_name}, but has shape {tuple(root.shape)}.")
    if model.whitened:
        data = Observations.prior_at(kernel, x, noise).unwhiten(y, root)
    else:
        data = Observations(kernel, x, y, Noise.independent(noise), root)
    batch = broadcast_shapes(model.kernel.batch_shape, noise.shape[:-1], *(t.shape[:-2] for t in (x, y, root)))
    return _zero_mean(expansion, batch, data, inputs.origin)
