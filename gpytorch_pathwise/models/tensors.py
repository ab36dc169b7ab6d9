"""A kernel with no model around it: alone, or with observations given as tensors."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.rounding import may_be_rounded, warn_if_rounded
from ..features.expansion import KernelExpansion, KernelInputs, expand_kernel
from ..paths.transforms import Encoder
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils.checks import as_tensor, require, require_finite
from ..utils.linalg import broadcast_shapes, broadcasts_to
from ..utils.modules import floating_like
from .description import GaussianProcess, Layout, ReadOptions
from .inputs import made_up_inputs


class KernelWithData(nn.Module):
    """A zero-mean GP and observations of it, in the form of `Observations`.

    Args:
        kernel: The kernel of the GP.
        names: The names under which the user gave `X`, `y` and `noise`, for error messages.
        X: The inputs or inducing points.
        y: The targets, or the mean of q(u).
        noise: The noise variance, or the jitter.
        scale_tril: A root of the covariance of q(u), or None.
        whitened: Whether q(u) is stated in whitened coordinates.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    scale_tril: Tensor | None

    def __init__(
        self, kernel: Kernel, names: tuple[str, ...], X: Any, y: Any, noise: Any, scale_tril: Any, whitened: bool
    ) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be a GPyTorch kernel, but is a {type(kernel).__name__}.")
        self.kernel = kernel
        self.names = names
        self.whitened = whitened

        x_name, y_name, noise_name = names
        like = floating_like(kernel, X)
        if isinstance(X, Tensor) and X.dtype == torch.float64 and like.dtype != X.dtype:
            raise ValueError(f"{x_name} is in float64, but the kernel is in {like.dtype}. Call kernel.double().")
        self.register_buffer("X", _tensor_to_follow(X, x_name, like))
        self.register_buffer("y", _tensor_to_follow(y, y_name, like))
        self.register_buffer("noise", _tensor_to_follow(noise, noise_name, like))
        if scale_tril is not None:
            scale_tril = _tensor_to_follow(scale_tril, "scale_tril", like)
        self.register_buffer("scale_tril", scale_tril)
        if may_be_rounded(X, like):
            x = _inputs(self)
            warn_if_rounded(X, x_name, x, lambda: [expand_kernel(kernel, KernelInputs.of(x)).covariance])


def _tensor_to_follow(value: Any, name: str, like: Tensor) -> Tensor:
    """The user's own tensor, whatever its dtype: a converted copy would miss later changes to it."""
    converted = as_tensor(value, name, like)
    return value if isinstance(value, Tensor) and value.is_floating_point() else converted


def read_kernel(kernel: Kernel, options: ReadOptions) -> GaussianProcess:
    """Describe the zero-mean GP of a bare kernel."""
    if options.posterior:
        raise TypeError(
            "A kernel has no posterior. Pass a model, or give it data with pw.updates.GaussianUpdate.from_tensors."
        )
    x = made_up_inputs(kernel, options.num_inputs)
    expansion = expand_kernel(kernel, KernelInputs.of(x))
    data = Observations.none(expansion.covariance, x)
    return _zero_mean_gp(expansion, kernel.batch_shape, data, origin=torch.zeros_like(x[:1]))


def read_tensors(model: KernelWithData) -> GaussianProcess:
    """Describe the GP of a kernel with data. `model` must be a private copy."""
    like = floating_like(model)
    for name, tensor in list(model.named_buffers(recurse=False, remove_duplicate=False)):
        setattr(model, name, tensor.to(like))
    x = _inputs(model)
    _require_valid_values(model)
    inputs = KernelInputs.of(x)
    expansion = expand_kernel(model.kernel, inputs)
    kernel = expansion.covariance

    event_shape = (x.shape[-2], kernel.outputs)
    targets = _targets(model, event_shape)
    variances = _noise_variances(model, event_shape)
    root = _covariance_root(model, targets)
    if model.whitened:
        data = Observations.prior_at(kernel, x, variances).unwhiten(targets, root)
    else:
        noise = Noise.independent(variances)
        data = Observations(kernel=kernel, train_inputs=x, targets=targets, noise=noise, scale_tril=root)

    matrix_batches = [matrix.shape[:-2] for matrix in (x, targets, root)]
    batch = broadcast_shapes(model.kernel.batch_shape, variances.shape[:-1], *matrix_batches)
    return _zero_mean_gp(expansion, batch, data, origin=inputs.origin)


def _zero_mean_gp(expansion: KernelExpansion, batch: torch.Size, data: Observations, origin: Tensor) -> GaussianProcess:
    x = data.train_inputs
    num_outputs = expansion.covariance.outputs
    layout = Layout(
        num_inputs=(x.shape[-1],),
        batch=batch,
        input_batch_dims=len(batch),
        outputs=num_outputs if num_outputs > 1 else None,
    )
    return GaussianProcess(
        expansion=expansion,
        encoder=Encoder(),
        batch=batch,
        data=data,
        layout=layout,
        origin=origin,
        user_inputs=x.flatten(0, -2),
    )


def _inputs(model: KernelWithData) -> Tensor:
    """The inputs as `(..., n, d)`."""
    x_name, _, _ = model.names
    x = model.X.unsqueeze(-1) if model.X.dim() == 1 else model.X
    if x.dim() < 2 or x.numel() == 0:
        raise ValueError(f"{x_name} must have shape (..., n, d) with n > 0, but has shape {tuple(x.shape)}.")
    return x


def _require_valid_values(model: KernelWithData) -> None:
    x_name, y_name, noise_name = model.names
    require_finite(model.X, x_name)
    require_finite(model.y, y_name)
    require_finite(model.noise, noise_name)
    if model.scale_tril is not None:
        require_finite(model.scale_tril, "scale_tril")
    require(model.noise >= 0, lambda _: f"{noise_name} is a variance and cannot be negative.")


def _with_output_dim(values: Tensor, event_shape: tuple[int, int]) -> Tensor:
    """Add the dimension for outputs, which the values of a single output may lack. `event_shape` is `(n, T)`."""
    num_points, num_outputs = event_shape
    # With one point, `(..., 1, 1)` is read as a batch of vectors.
    is_column = values.shape[-2:] == event_shape and num_points > 1
    if num_outputs > 1 or is_column:
        return values
    return values.unsqueeze(-1)


def _targets(model: KernelWithData, event_shape: tuple[int, int]) -> Tensor:
    """The targets as `(..., n * T, 1)`."""
    y = _with_output_dim(model.y, event_shape)
    if y.shape[-2:] != event_shape:
        x_name, y_name, _ = model.names
        num_points, num_outputs = event_shape
        expected = f"(..., {num_points}, {num_outputs})" if num_outputs > 1 else f"(..., {num_points})"
        raise ValueError(
            f"{y_name} must have shape {expected}, to match {x_name}, but has shape {tuple(model.y.shape)}."
        )
    return y.flatten(-2).unsqueeze(-1)


def _noise_variances(model: KernelWithData, event_shape: tuple[int, int]) -> Tensor:
    """The noise variances as `(..., n * T)`."""
    noise = _with_output_dim(model.noise, event_shape)
    if not broadcasts_to(noise.shape[-2:], event_shape):
        _, y_name, noise_name = model.names
        raise ValueError(
            f"{noise_name} must be a number or be shaped like {y_name}, but is {tuple(model.noise.shape)}."
        )
    return noise.expand(*noise.shape[:-2], *event_shape).flatten(-2)


def _covariance_root(model: KernelWithData, targets: Tensor) -> Tensor:
    """The root `(..., n * T, r)` of the covariance of the targets. For plain data it has no columns."""
    root = model.scale_tril
    if root is None:
        return targets[..., :0]
    num_rows = targets.shape[-2]
    if root.dim() < 2 or root.shape[-2] != num_rows:
        _, y_name, _ = model.names
        raise ValueError(f"scale_tril must have {num_rows} rows, like {y_name}, but has shape {tuple(root.shape)}.")
    return root
