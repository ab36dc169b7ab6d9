"""Every use of a private name of torch, GPyTorch, BoTorch or linear_operator.

Each is pinned by a test in `test_private.py`. Hooks that those libraries document for subclasses
(`_matmul`, `_load_from_state_dict`, ...) are overridden where they are needed.
"""

import ctypes
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import gpytorch
import linear_operator
import torch
from gpytorch.variational import _VariationalDistribution
from torch import Tensor, nn

VariationalDistribution: Any = _VariationalDistribution

#: Attributes in which GPyTorch and BoTorch keep derived values or closures. Each function maps the old value to the
#: value that a copy of the module gets.
RESET: dict[str, Any] = {
    "prediction_strategy": lambda old: None,
    "variational_strategy": lambda old: None,  # a DeepGP's, which is no module and only lists its layers' strategies
    "_memoize_cache": lambda old: {},
    "_priors": lambda old: {},
    "_added_loss_terms": dict.fromkeys,  # the terms hold the graph of the last call
    "_compiled_call_impl": lambda old: None,
    "_load_state_dict_pre_hooks": lambda old: {},
}
#: Attributes with derived values that a copy of the module lacks altogether.
CACHES = ("_cached_kernel_mat", "_cached_kernel_inv_root", "_mean_cache", "_normalizer")
NOT_COPIED = frozenset((*RESET, *CACHES))
#: Attributes that no prediction writes to.
UNCHANGED_BY_PREDICTION = ("_priors", "_modules", "variational_strategy")
#: The attributes in which a module keeps its parameters, buffers and children.
TABLES = ("_parameters", "_buffers", "_modules")
#: The attributes with the hooks that change what a module computes.
FORWARD_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
#: Methods by which a subclass of ExactGP can change what its predictions mean.
PREDICTION_HOOKS = ("__call__", "_get_train_prior_distribution", "_get_test_prior_mean_and_covariances")
#: The base classes of on-off settings. GPyTorch and linear_operator each have their own.
FLAG_CLASSES = (gpytorch.settings._feature_flag, linear_operator.settings._feature_flag)
#: A dispatch key that torch reserves for extensions, and for which it has no kernels. It comes just before a device's.
SPARE_DISPATCH_KEY = "CustomRNGKeyId"
#: The random operators of `torch.distributions` that have no public name.
DISTRIBUTION_OPERATORS = (torch.ops.aten._standard_gamma.default, torch.ops.aten._sample_dirichlet.default)

_SPARE_KEY = torch._C._dispatch_key_parse(SPARE_DISPATCH_KEY)
_SPARE_KEY_SET = torch._C.DispatchKeySet(_SPARE_KEY)

# The entries of `RESET` that a prediction fills.
_FILLED_BY_PREDICTION = ("prediction_strategy", "_memoize_cache", "_added_loss_terms")


# torch: tracing, transforms and tensors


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
    # torch 2.6 cannot tell compiling from exporting, so it is taken to export.
    exporting = torch.compiler._is_exporting_flag if hasattr(torch.compiler, "_is_exporting_flag") else True
    if exporting or not torch.compiler.is_compiling():
        return False
    # A custom operator has no forward-mode rule, and would drop the tangent without an error.
    return not torch._C._are_functorch_transforms_active() and torch.autograd.forward_ad._current_level < 0


def operations_are_watched() -> bool:
    """Whether a dispatch mode, such as `make_fx`'s, must see every operation."""
    return torch._C._len_torch_dispatch_stack() > 0


def autograd_inside_operator() -> AbstractContextManager[None]:
    """Switch autograd on again inside a custom operator, where the dispatcher has switched it off."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in ("AutogradFunctionality", "AutogradOther", "ADInplaceOrView"):
        excluded = excluded.remove(getattr(torch._C.DispatchKey, key))
    included = torch._C._dispatch_tls_local_include_set()
    return torch._C._ForceDispatchKeyGuard(included, excluded)


def with_spare_dispatch_key() -> AbstractContextManager[None]:
    """Send this thread's operators through the kernels of `SPARE_DISPATCH_KEY`."""
    return torch._C._IncludeDispatchKeyGuard(_SPARE_KEY)


def without_spare_dispatch_key() -> AbstractContextManager[None]:
    """Suspend `with_spare_dispatch_key`."""
    return torch._C._ExcludeDispatchKeyGuard(_SPARE_KEY_SET)


def reduced_cpu_precisions() -> tuple[str, ...]:
    """The values of a flag `fp32_precision` for which this CPU has faster products with fewer digits."""
    if not torch.backends.mkldnn.is_available() or not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        return ()
    return ("bf16", "tf32") if torch.cpu._is_amx_fp16_supported() else ("bf16",)


def openmp_parallel() -> Callable[[int, int, int, int], None] | None:
    """`GOMP_parallel(function, argument, threads, flags)` of the OpenMP runtime that torch uses, if it has one."""
    try:
        function = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    function.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    function.restype = None
    return function


def is_batched_gradient(x: Tensor) -> bool:
    """Whether `x` is a batch of output gradients from a vectorised `torch.autograd` call."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def is_vmapped(value: Any) -> bool:
    """Whether `value` is a tensor that `torch.vmap` is mapping over."""
    return isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value)


def register_container(cls: type, flatten: Callable[..., Any], unflatten: Callable[..., Any]) -> None:
    """Let `torch.vmap` return instances of `cls`."""
    torch.utils._pytree.register_pytree_node(cls, flatten, unflatten)


def concrete(x: Tensor) -> Tensor | None:
    """The values of `x` without the wrappers of `torch.func`, or None if `x` has no values, as while compiling."""
    if torch.compiler.is_compiling():
        return None
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    if x.is_meta or isinstance(x, torch._subclasses.FakeTensor):
        return None
    return x


def as_numpy(x: Tensor) -> Any:
    """The values of `x` on the host, in float64, also under `torch.func.grad`."""
    with torch._C._DisableFuncTorch():
        values = concrete(x)
        assert values is not None
        return values.detach().double().cpu().numpy()


def assert_on_device(condition: Tensor, message: str) -> None:
    """Put a check into a compiled graph."""
    torch._assert_async(condition, message)


def share_memory(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors are views of the same tensor."""
    base_of_a = a if a._base is None else a._base
    base_of_b = b if b._base is None else b._base
    return base_of_a is base_of_b


def was_modified(x: Tensor) -> bool:
    """Whether `x` has been written to in place since it was created."""
    return x._version > 0


# torch: modules


class ModuleTables(NamedTuple):
    """The dictionaries in which a module keeps its direct members. Writing to them changes the module."""

    parameters: dict[str, Any]
    buffers: dict[str, Any]
    children: dict[str, Any]


def tables(module: nn.Module) -> ModuleTables:
    """The parameters, buffers and children of `module` itself, not those of its descendants."""
    return ModuleTables(module._parameters, module._buffers, module._modules)


def attributes(value: Any) -> dict[str, Any]:
    """The dictionary of all attributes that an object or class holds itself, private ones included.

    Writing to an object's dictionary changes the object without calling its `__setattr__`. A class's is read-only.
    """
    return vars(value)


def is_compiled_module(module: nn.Module) -> bool:
    """Whether `module` is the wrapper that `torch.compile` puts around another."""
    return "dynamo_ctx" in attributes(module)


def uncompiled_attributes(wrapper: nn.Module) -> dict[str, Any]:
    """The attributes of such a wrapper, without the compiled code, which is bound to the module inside."""
    dropped = ("_forward", "_torchdynamo_orig_callable", "_torchdynamo_wrapper_id", "get_compiler_config")
    kept = {name: value for name, value in attributes(wrapper).items() if name not in dropped}
    kept["forward"] = tables(wrapper).children["_orig_mod"].__call__
    return kept


def uncompiled_function(function: Any) -> Any:
    """The callable that `torch.compile` made `function` from, or else `function` itself."""
    # A decorator around a compiled function inherits its attributes, but not its code.
    is_dynamos = function.__globals__.get("__name__", "").startswith("torch._dynamo.")
    if not is_dynamos:
        return function
    return getattr(function, "_torchdynamo_orig_callable", function)


def buffer_property(name: str) -> property:
    """A property that reads the buffer `name`, where a class attribute of that name would otherwise hide it."""
    return property(lambda module: module._buffers[name])


def persist_buffers(module: nn.Module) -> None:
    """Make every buffer of `module` part of its `state_dict`."""
    module._non_persistent_buffers_set = set()


def convert_to_buffers(module: Any, tensor_attributes: list[str]) -> None:
    """Turn the parameters of `module` and the named attributes into buffers, and make all its buffers persistent."""
    module._buffers.update(module._parameters)
    module._parameters.clear()
    for name in tensor_attributes:
        module._buffers[name] = attributes(module).pop(name)
    persist_buffers(module)


def drop_children(module: nn.Module, names: tuple[str, ...]) -> None:
    """Remove those of the named children that exist."""
    for name in names:
        module._modules.pop(name, None)


# GPyTorch and linear_operator


def setting_classes() -> list[type]:
    """The classes whose class methods read and write settings. BoTorch's is among them once it has been imported."""
    classes = [*FLAG_CLASSES, gpytorch.settings.fast_pred_var]
    for settings in (gpytorch.settings, linear_operator.settings):
        classes += [settings._value_context, settings._dtype_value_context]
    botorch_flag = getattr(sys.modules.get("botorch.settings"), "_Flag", None)
    return classes if botorch_flag is None else [*classes, botorch_flag]


def flag_state(flag_class: Any) -> bool | None:
    """Whether an on-off setting is on, or None if it has its default."""
    return flag_class._state


def reset_attribute(name: str, old: Any) -> dict[str, Any]:
    """The attributes that a fresh copy of a module has in place of one of `NOT_COPIED`."""
    if name not in RESET:
        return {}
    return {name: RESET[name](old)}


def drop_caches(state: dict[str, Any]) -> None:
    """Take the derived values out of a module's `attributes`, without writing to the objects that hold them."""
    for name in CACHES:
        state.pop(name, None)
    for name in _FILLED_BY_PREDICTION:
        if name in state:
            state.update(reset_attribute(name, state[name]))


def clear_cache(module: Any) -> None:
    """Make a GPyTorch module forget its derived values."""
    module._clear_cache()


def fantasy_root(model: Any) -> Any:
    """The root of `K + noise` that conditioning left in an exact GP's prediction cache, or None."""
    strategy: Any = getattr(model, "prediction_strategy", None)
    # A key starts with a name and the arguments. Only conditioning stores a `mean_cache` under no arguments.
    keys = list(getattr(strategy, "_memoize_cache", ()))  # Another thread may be adding to the caches.
    was_conditioned = any(key[:2] == ("mean_cache", ()) for key in keys)
    if not was_conditioned:
        return None
    cache = getattr(strategy.lik_train_train_covar, "_memoize_cache", {})
    for key, value in list(cache.items()):
        if key[0] == "root_decomposition":
            return value.root
    return None


def is_interleaved(distribution: Any) -> bool:
    """Whether a multitask normal orders its covariance by point first."""
    return distribution._interleaved


def variational_parameters(strategy: Any) -> Any:
    """The module that holds a strategy's q(u)."""
    return strategy._variational_distribution


def grid_covariance(kernel: Any) -> Any:
    """The Kronecker product that a `GridInterpolationKernel` uses on its grid."""
    return kernel._inducing_forward(last_dim_is_batch=False)


# BoTorch


def botorch_errors() -> tuple[type[Exception], ...]:
    """The base class of BoTorch's exceptions, if BoTorch has been imported."""
    module = sys.modules.get("botorch.exceptions.errors")
    return () if module is None else (module.BotorchError,)


def transformed_posterior(posterior: Any) -> tuple[Any, Any]:
    """The posterior inside a BoTorch `TransformedPosterior`, and the function that it applies to samples."""
    return posterior._posterior, posterior._sample_transform


def context_covariance(kernel: Any) -> Tensor:
    """The covariance between the contexts of an `LCEAKernel`."""
    return kernel._eval_context_covar()


def original_train_inputs(model: Any) -> Tensor | None:
    """A BoTorch model's training inputs before its input transform, or None if it has not applied the transform."""
    return model._original_train_inputs if getattr(model, "_has_transformed_inputs", False) else None


def task_layout(model: Any) -> tuple[int, list[int]]:
    """The task column of a `MultiTaskGP`, and the tasks that its posterior reports."""
    return model._task_feature, list(model._output_tasks)


def take_over_task_check(model: Any) -> tuple[int, ...]:
    """Turn off a `MultiTaskGP`'s check of task values, which cannot be compiled, and return the accepted values."""
    if not getattr(model, "_validate_task_values", False):
        return ()
    model._validate_task_values = False
    return tuple(sorted(map(int, model._expected_task_values)))


def is_linear(transform: Any) -> bool:
    """Whether a BoTorch outcome transform is affine."""
    return transform._is_linear


def data_copies(model: Any) -> list[Any]:
    """The further copies of the training data that BoTorch models keep."""
    names = ("_original_train_inputs", "_original_X", "_original_Y", "pyro_model")
    return [getattr(model, name, None) for name in names]
