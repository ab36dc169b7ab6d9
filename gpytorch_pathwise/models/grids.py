"""Interpolation kernels without `grid_bounds`, which fit their grid anew to the inputs of every call."""

from typing import Any

import torch

from .description import GaussianProcess
from .prediction import inner_gp, on_device


def moving_grids(model: Any) -> list[Any]:
    """The model's kernels whose grid follows their inputs."""
    return [module for module in model.modules() if getattr(module, "grid_is_dynamic", False)]


def hold_grids(model: Any, gp: GaussianProcess) -> None:
    """Make the model keep the grids of its data, as draws do. This must run inside `restore_model_state`."""
    kernels = moving_grids(model)
    if not kernels or gp.traced is None:
        return
    z = gp.traced.trace.z
    extreme_rows = torch.cat([z.argmin(-2), z.argmax(-2)]).unique()  # These alone decide where a grid lies.
    x = gp.traced.inputs[..., extreme_rows, :]
    with on_device(x):
        gp.traced.call_forward(inner_gp(model), x).lazy_covariance_matrix.to_dense()
    for kernel in kernels:
        kernel.grid_is_dynamic = False
