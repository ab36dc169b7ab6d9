"""A pretend CUDA device with real values.

Its tensors are CPU tensors whose memory carries a mark. They report `cuda:0`, and refuse what CUDA refuses: to meet an
unmarked tensor, to become a NumPy array, to be filled by a generator of the other device, and in deterministic mode the
operations that have no such version.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from linear_operator import LinearOperator
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext, _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_REAL_GENERATOR = torch.Generator
# These take tensors of two devices, and give nothing new that lives on either.
_ACROSS_DEVICES = {"copy_", "view_as", "expand_as", "reshape_as", "backward", "grad", "__set__"}
_ACROSS_DEVICES |= {"_has_compatible_shallow_copy_type", "is_set_to"}
_METADATA = {"size", "dim", "numel", "__len__", "is_floating_point", "is_contiguous", "element_size", "device"}


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor)]


def memory_of(tensor):
    """The object that views of `tensor` share."""
    with torch._C.DisableTorchFunction():
        while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            tensor = torch._C._functorch.get_unwrapped(tensor)
        return tensor.untyped_storage() if torch._C._has_storage(tensor) else tensor


def is_marked(tensor):
    return getattr(memory_of(tensor), "on_pretend_cuda", False)


def marked(result, on_cuda=True):
    for tensor in tensors_in(result):
        memory_of(tensor).on_pretend_cuda = on_cuda
    return result


def _names_cuda(value):
    return isinstance(value, str | torch.device) and str(value).startswith("cuda")


def _is_nondeterministic(name, args, kwargs):
    """By the list in the documentation of `torch.use_deterministic_algorithms`."""
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point()
    if name in ("median", "nanmedian", "bincount"):
        return len(args) + len(kwargs) > 1
    return name in ("put_", "histc", "kthvalue", "grid_sample", "adaptive_avg_pool2d")


class _AnyGenerator(type(_REAL_GENERATOR)):
    def __instancecheck__(cls, value):
        return isinstance(value, _REAL_GENERATOR)


class _Generator(_REAL_GENERATOR, metaclass=_AnyGenerator):
    """A CPU generator that reports the device it was asked for."""

    device = None

    def __new__(cls, device="cpu"):
        return _REAL_GENERATOR.__new__(cls)

    def __init__(self, device="cpu"):
        self.device = CUDA if _names_cuda(device) else CPU


class _Rules(TorchFunctionMode):
    def __init__(self, on_read):
        super().__init__()
        self.on_read, self.defaults = on_read, []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if any(issubclass(kind, LinearOperator) for kind in types):
            return NotImplemented  # its own handler then runs, under these rules
        if name == "__get__":
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            attribute = getattr(function.__self__, "__name__", "")
            return answers[attribute] if attribute in answers and is_marked(args[0]) else function(*args)
        if name in _METADATA:
            return function(*args, **kwargs)
        if name == "_parse_to":
            parsed = function(*args, **kwargs)
            return (CUDA, *parsed[1:]) if any(map(is_marked, tensors_in(args))) else parsed
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(function, name, args, kwargs)
        if name in ("numpy", "__array__", "tolist") and is_marked(args[0]):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            self.on_read()
        if self.defaults and kwargs.get("device") is None and function in _device_constructors():
            kwargs["device"] = self.defaults[-1]
        return self._compute(function, name, args, kwargs)

    def _move(self, function, name, args, kwargs):
        source = args[0]
        on_cuda = {"cpu": False, "cuda": True}.get(name, is_marked(source))
        for value in (*args[1:], kwargs.get("device")):
            if isinstance(value, torch.Tensor | str | torch.device):
                on_cuda = is_marked(value) if isinstance(value, torch.Tensor) else _names_cuda(value)
        if "device" in kwargs:
            kwargs["device"] = CPU
        on_host = [CPU if _names_cuda(value) else value for value in args]
        result = source if name in ("cpu", "cuda") else function(*on_host, **kwargs)
        if is_marked(source) and not on_cuda:
            self.on_read()
        return marked(result.clone() if result is source and on_cuda != is_marked(source) else result, on_cuda)

    def _compute(self, function, name, args, kwargs):
        inputs = tensors_in(args, kwargs)
        places = [is_marked(tensor) for tensor in inputs]
        on_cuda, is_placed = any(places), kwargs.get("device") is not None
        if is_placed:
            on_cuda = _names_cuda(kwargs["device"])
            kwargs["device"] = CPU if on_cuda else kwargs["device"]
        elif name in _ACROSS_DEVICES or name.startswith("new_"):
            on_cuda = name.startswith("new_") and places[0]
        elif on_cuda:
            if name in ("__getitem__", "__setitem__"):  # indices may come from the host
                places = [True] * len(places) if places[0] else [False]
            writes_to_host = name.endswith("_") and not name.endswith("__") and not places[0]
            if writes_to_host or any(tensor.dim() and not place for tensor, place in zip(inputs, places)):
                raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        if kwargs.get("generator") is not None and _names_cuda(kwargs["generator"].device) != on_cuda:
            raise RuntimeError(f"Expected a generator of the tensor's device, in {name}")
        if on_cuda and torch.are_deterministic_algorithms_enabled() and _is_nondeterministic(name, args, kwargs):
            raise RuntimeError(f"{name} does not have a deterministic implementation on CUDA")
        result = function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and inputs and result is inputs[0] and on_cuda != places[0]:
            result = result.clone()
        return marked(result, on_cuda) if on_cuda or is_placed else result


class _PassMarksOn(TorchDispatchMode):
    """For the backward pass, whose operations do not come by way of Python."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result = operator(*args, **(kwargs or {}))
        return marked(result) if any(map(is_marked, tensors_in(args))) else result


@contextmanager
def pretend_cuda(free_bytes=24e9, on_read=lambda: None):
    """Within this, `cuda:0` exists. `on_read` is called for each copy to the host."""
    rules, run_backward = _Rules(on_read), torch.autograd._engine_run_backward

    def backward(outputs, gradients, *args, **kwargs):
        for output, gradient in zip(outputs, gradients):
            if isinstance(output, torch.Tensor) and is_marked(output):
                marked(gradient)
        with _PassMarksOn(), rules:  # torch has taken the rules off, to let them handle this call
            return run_backward(outputs, gradients, *args, **kwargs)

    stand_ins = [
        (torch, "Generator", _Generator),
        (torch.autograd, "_engine_run_backward", backward),
        (DeviceContext, "__enter__", lambda context: rules.defaults.append(context.device)),
        (DeviceContext, "__exit__", lambda context, *error: rules.defaults.pop() and None),
        (torch.cuda, "mem_get_info", lambda device=None: (int(free_bytes),) * 2),
        (torch.cuda, "memory_reserved", lambda device=None: 0),
        (torch.cuda, "memory_allocated", lambda device=None: 0),
        (torch.cuda, "get_rng_state", lambda device=None: torch.get_rng_state()),
        (torch.cuda, "set_rng_state", lambda state, device=None: None),
    ]
    with ExitStack() as stack:
        for place, name, stand_in in stand_ins:
            stack.enter_context(mock.patch.object(place, name, stand_in))
        stack.enter_context(rules)
        yield CUDA
