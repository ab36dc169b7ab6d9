"""Keep autocast and TF32 away from phases, distances and solves, without any change to torch's global flags."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from . import private
from .interception import intercepting, register_replacement
from .isolation import Isolated

# The values of a flag `fp32_precision` that do not ask for reduced precision.
_FULL_PRECISION = ("ieee", "none")
_PRECISION_BY_OLD_NAME = {"highest": "ieee", "high": "tf32", "medium": "bf16"}
_CPU_PRECISIONS = private.reduced_cpu_precisions()
_DEVICE_TYPES = ("cpu", "cuda")
# Before torch 2.9, one flag covers the products of all devices, and a CPU's convolutions have none.
_HAS_FLAGS_BY_OPERATION = hasattr(torch.backends, "fp32_precision")
_backends: Any = torch.backends
_aten = torch.ops.aten


def full_precision(like: Tensor, dtype: torch.dtype | None = None) -> AbstractContextManager[Any]:
    """The context in which draws are made and evaluated. It affects this thread alone.

    Products on the device of `like` use every digit of its dtype, or of `dtype`. Where torch's flags would let a
    float32 product use fewer, it is computed in float64. The block is also `Isolated`, since GPyTorch's kernels
    change its settings while they run.
    """
    device_type = like.device.type
    under_autocast = device_type in _DEVICE_TYPES and torch.is_autocast_enabled(device_type)
    if torch.compiler.is_compiling():  # The compiler sees autocast only if `with` is given it directly.
        return torch.autocast(device_type, enabled=False) if under_autocast else nullcontext()

    contexts: list[AbstractContextManager[Any]] = [Isolated()]
    if under_autocast:
        contexts.append(torch.autocast(device_type, enabled=False))
    is_float32 = (dtype or like.dtype) == torch.float32
    if is_float32 and _prepare_replacements(device_type):
        contexts.append(intercepting())
    return contexts[0] if len(contexts) == 1 else _Together(contexts)


class _Together:
    """Several contexts as one. It is quicker than an `ExitStack`."""

    def __init__(self, contexts: list[AbstractContextManager[Any]]) -> None:
        self.contexts = contexts

    def __enter__(self) -> None:
        for context in self.contexts:
            context.__enter__()

    def __exit__(self, *error: Any) -> None:
        for context in reversed(self.contexts):
            context.__exit__(*error)


def _is_reduced(precision: str, device_type: str) -> bool:
    """Whether this value of a flag makes such a device use fewer digits. Most CPUs ignore the flags."""
    if device_type == "cpu":
        return precision in _CPU_PRECISIONS
    return precision not in _FULL_PRECISION


def _products_are_reduced(device_type: str) -> bool:
    """Whether float32 matrix products on such a device use fewer digits."""
    if device_type not in _DEVICE_TYPES:
        return False
    if not _HAS_FLAGS_BY_OPERATION:
        return _is_reduced(_PRECISION_BY_OLD_NAME[torch.get_float32_matmul_precision()], device_type)
    backend = _backends.cuda if device_type == "cuda" else _backends.mkldnn
    return _is_reduced(backend.matmul.fp32_precision, device_type)


def _cpu_convolutions_are_reduced() -> bool:
    return _HAS_FLAGS_BY_OPERATION and _is_reduced(_backends.mkldnn.conv.fp32_precision, "cpu")


def _in_float64(operator: Any, *args: Any, **kwargs: Any) -> Tensor:
    """The result of `operator` for float64 copies of its float32 arguments."""
    widened = [value.double() if _is_dense_float32(value) else value for value in args]
    return operator(*widened, **kwargs)


def _is_dense_float32(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32 and value.layout == torch.strided


def _needs_float64(factors: tuple[Any, ...]) -> bool:
    return all(map(_is_dense_float32, factors)) and _products_are_reduced(factors[0].device.type)


def _product(operator: Any, *factors: Tensor, **options: Any) -> Tensor:
    if not _needs_float64(factors):
        return operator(*factors, **options)
    return _in_float64(operator, *factors, **options).float()


def _product_in_place(operator: Any, *factors: Tensor, **options: Any) -> Tensor:
    if not _needs_float64(factors):
        return operator(*factors, **options)
    return factors[0].copy_(_in_float64(operator, *factors, **options))


def _product_to_out(operator: Any, *factors: Tensor, out: Tensor, **options: Any) -> Tensor:
    if not _needs_float64((*factors, out)):
        return operator(*factors, out=out, **options)
    product = _in_float64(operator.overloadpacket, *factors, **options)
    if out.shape != product.shape:
        out.resize_(product.shape)
    return out.copy_(product)


def _convolution(operator: Any, images: Tensor, *args: Any) -> Tensor:
    if images.is_cpu and _is_dense_float32(images) and _cpu_convolutions_are_reduced():
        return _in_float64(operator, images, *args).float()
    return operator(images, *args)


def _cudnn_convolution(operator: Any, *args: Any) -> Tensor:
    """Turn TF32 off. cuDNN's operators take `allow_tf32` as their last argument."""
    allow_tf32 = False
    return operator(*args[:-1], allow_tf32)


_PRODUCTS = (_aten.mm, _aten.bmm, _aten.addmm, _aten.baddbmm, _aten.addbmm)
_PRODUCTS_IN_PLACE = (_aten.addmm_, _aten.baddbmm_, _aten.addbmm_)

register_replacement(_aten.cudnn_convolution.default, _cudnn_convolution)
register_replacement(_aten.cudnn_convolution_transpose.default, _cudnn_convolution)

_products_are_replaced = False
_lock = threading.Lock()


def _prepare_replacements(device_type: str) -> bool:
    """Register the replacements that float32 on such a device needs now, and return whether it needs any."""
    if _products_are_reduced(device_type) or (device_type == "cpu" and _cpu_convolutions_are_reduced()):
        if not _products_are_replaced:
            _replace_products()
        return True
    return device_type == "cuda"  # cuDNN uses TF32 by default.


def _replace_products() -> None:
    """Register the replacements of products and convolutions. Each slows its calls, so that is done only on demand."""
    global _products_are_replaced
    with _lock:
        if _products_are_replaced:
            return
        for product in _PRODUCTS:
            register_replacement(product.default, _product)
            register_replacement(product.out, _product_to_out)
        for product in _PRODUCTS_IN_PLACE:
            register_replacement(product.default, _product_in_place)
        register_replacement(_aten.convolution.default, _convolution)
        _products_are_replaced = True
