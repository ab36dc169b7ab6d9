"""Every use of a private name of torch, GPyTorch, BoTorch or linear_operator.

Each is pinned by a test in `test_private.py`. Hooks that those libraries document for subclasses
(`_matmul`, `_load_from_state_dict`, ...) are overridden where they are needed.
"""

import ctypes
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from gpytorch.variational import _VariationalDistribution
from torch import Tensor, nn

VariationalDistribution: Any = _VariationalDistribution

# Attributes in which GPyTorch and BoTorch keep derived values or closures, and what a copy gets instead.
RESET: dict[str, Any] = {
    "prediction_strategy": lambda: None,
    "variational_strategy": lambda: None,  # a DeepGP's, which is no module and only lists its layers' own
    "_memoize_cache": dict,
    "_priors": dict,
    "_compiled_call_impl": lambda: None,
    "_load_state_dict_pre_hooks": dict,
}
CACHES = ("_cached_kernel_mat", "_cached_kernel_inv_root", "_mean_cache")
# Methods by which a subclass of ExactGP can change what its predictions mean.
PREDICTION_HOOKS = ("__call__", "_get_train_prior_distribution", "_get_test_prior_mean_and_covariances")


def transforms_active() -> bool:
    """Whether code runs under `torch.func`, forward-mode differentiation or a tracer."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._is_tracing()
    )


def shapes_are_traced() -> bool:
    """Whether a graph is being recorded that should serve any number of points, and so must not loop over them."""
    return torch.compiler.is_compiling() or torch._C._is_tracing()


def custom_operators_allowed() -> bool:
    """Whether `torch.compile` is at work. An exported graph, unlike a compiled one, must run without this package."""
    exporting = torch.compiler._is_exporting_flag if hasattr(torch.compiler, "_is_exporting_flag") else True
    return torch.compiler.is_compiling() and not exporting and not torch._C._are_functorch_transforms_active()


def operations_are_watched() -> bool:
    """Whether a dispatch mode, such as `make_fx`'s, must see every operation."""
    return torch._C._len_torch_dispatch_stack() > 0


def autograd_inside_operator() -> AbstractContextManager[None]:
    """Switch autograd on again inside a custom operator, which runs below it."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
        excluded = excluded.remove(getattr(torch._C.DispatchKey, key))
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


def openmp_parallel() -> Callable[[int, int, int, int], None] | None:
    """`GOMP_parallel(function, argument, threads, flags)` of the OpenMP runtime that torch uses, if it has one."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes, function.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return function


def is_batched(x: Tensor) -> bool:
    """Whether `x` is a batch of output gradients from a vectorised `torch.autograd` call."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def concrete(x: Tensor) -> Tensor | None:
    """The values behind `x`, looking through `torch.func`; None for a meta or fake tensor."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return None if x.is_meta or isinstance(x, torch._subclasses.FakeTensor) else x


def mark_dynamic(x: Tensor, dim: int) -> None:
    """Ask the compiler not to specialise on one size."""
    torch._dynamo.maybe_mark_dynamic(x, dim)


def tables(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """A module's own parameters, buffers and children, as the dictionaries that hold them."""
    return module._parameters, module._buffers, module._modules


def forget_losses(module: nn.Module) -> None:
    """Drop the extra loss terms of a GPyTorch module, which hold the graph of its last call."""
    if "_added_loss_terms" in vars(module):
        vars(module)["_added_loss_terms"] = dict.fromkeys(vars(module)["_added_loss_terms"])


def persist_buffers(module: nn.Module) -> None:
    """Make every buffer of `module` part of its `state_dict`."""
    module._non_persistent_buffers_set = set()


def clear_cache(module: Any) -> None:
    """Make a GPyTorch module forget its derived values."""
    module._clear_cache()


def is_interleaved(distribution: Any) -> bool:
    """Whether a multitask normal orders its covariance by point first."""
    return distribution._interleaved


def variational_parameters(strategy: Any) -> Any:
    """The module that holds a strategy's q(u)."""
    return strategy._variational_distribution


def grid_covariance(kernel: Any) -> Any:
    """The Kronecker product that a `GridInterpolationKernel` uses on its grid."""
    return kernel._inducing_forward(last_dim_is_batch=False)


def original_train_inputs(model: Any) -> Tensor | None:
    """A BoTorch model's training inputs before its input transform, if it has applied that."""
    return model._original_train_inputs if model._has_transformed_inputs else None


def task_layout(model: Any) -> tuple[int, list[int]]:
    """The task column of a `MultiTaskGP`, and the tasks that its posterior reports."""
    return model._task_feature, list(model._output_tasks)


def is_linear(transform: Any) -> bool:
    """Whether a BoTorch outcome transform is affine."""
    return transform._is_linear


def data_copies(model: Any) -> list[Any]:
    """The further copies of the training data that BoTorch models keep."""
    return [getattr(model, name, None) for name in ("_original_train_inputs", "_original_X", "_original_Y")]


def drop_children(module: nn.Module, names: tuple[str, ...]) -> None:
    """Remove those of the named children that exist."""
    for name in names:
        module._modules.pop(name, None)


def was_modified(x: Tensor) -> bool:
    """Whether a fresh tensor has been written to in place."""
    return x._version > 0
