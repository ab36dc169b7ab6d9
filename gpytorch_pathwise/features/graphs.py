"""What a feature map needs in order to be traced by `torch.compile` and `torch.export`.

A graph holds the tensor operations of the kernel's rule, from the kernel's parameters to the features. So it follows
the parameters and is differentiable in them. While it is traced, no tensor has values. Therefore:

- The map remembers its seed and its kernel's `active_dims` as Python integers, and the graph checks them.
- The random numbers are drawn out of the tracer's sight, and become constants of the graph.
- A number of features that depends on the parameters is padded; see `padding.py`.
"""

import uuid
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from gpytorch import kernels
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..utils import private
from ..utils.random import Randomness
from .expansion import GraphConstants

#: The kernels whose rules give their features without reading a tensor's values.
TRACEABLE_KERNELS: tuple[type, ...] = (
    kernels.AdditiveKernel,
    kernels.ConstantKernel,
    kernels.CosineKernel,
    kernels.IndexKernel,
    kernels.LCMKernel,
    kernels.LinearKernel,
    kernels.MaternKernel,
    kernels.MultitaskKernel,
    kernels.PeriodicKernel,
    kernels.ProductKernel,
    kernels.RBFKernel,
    kernels.RFFKernel,
    kernels.ScaleKernel,
    kernels.SpectralDeltaKernel,
)

# The plain attributes of a map and its kernels on which the features depend.
_SETTINGS = ("num_inputs", "num_features", "stratified", "rank", "q")
# The buffers whose values decide which operations a graph holds.
_INTEGER_BUFFERS = ("seed", "active_dims")
_INTEGERS_CHANGED = (
    "The seed or the active_dims of this feature map were changed other than by load_state_dict, which a graph cannot "
    "follow. Call features.load_state_dict(features.state_dict()), and export it again if it was exported."
)

_HANDLES: "weakref.WeakValueDictionary[str, GraphHandle]" = weakref.WeakValueDictionary()


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers of `module`, under every name that they have."""
    tensors: dict[str, Tensor] = dict(module.named_parameters(remove_duplicate=False))
    tensors.update(module.named_buffers(remove_duplicate=False))
    return tensors


def untraceable_kernel(kernel: kernels.Kernel, traceable: tuple[type, ...]) -> str | None:
    """The name of the first class in `kernel` that is not among `traceable`, or None."""
    # Names are compared, since `torch.export` puts subclasses of the same names in place of the modules' classes.
    traceable_by_name = {cls.__name__: cls for cls in traceable}
    for module in kernel.modules():
        name = type(module).__name__
        if isinstance(module, kernels.Kernel) and not isinstance(module, traceable_by_name.get(name, ())):
            return name
    return None


def describe_settings(feature_map: nn.Module) -> str:
    """The classes and plain attributes on which a graph depends.

    `torch.compile` compiles anew when a value that it has seen being read changes.
    """
    words = []
    for module in feature_map.modules():
        words.append(type(module).__name__)
        for name in _SETTINGS:
            if hasattr(module, name):
                words.append(f"{name}={getattr(module, name)}")
        if isinstance(module, kernels.MaternKernel):
            # To the compiler a float may be a symbol, which can be compared but not printed.
            words.extend(f"nu={nu}" for nu in (0.5, 1.5, 2.5) if module.nu == nu)
    return " ".join(words)


def read_integers(tensors: Iterable[tuple[str, Any]]) -> dict[str, list[int]]:
    """The values of the seed and the `active_dims` among some named tensors."""
    integers = {}
    for name, tensor in tensors:
        _, _, attribute = name.rpartition(".")
        if attribute in _INTEGER_BUFFERS and isinstance(tensor, Tensor) and not tensor.is_meta:
            integers[name] = tensor.long().flatten().tolist()
    return integers


class GraphHandle:
    """Lets a node of a graph, whose arguments can only be tensors and plain values, find its feature map.

    Attributes:
        key: The name by which `find` knows this handle. Every copy has a new one.
        integers: The result of `read_integers` for the map.
    """

    def __init__(self, feature_map: nn.Module, integers: dict[str, list[int]]) -> None:
        self._feature_map = weakref.ref(feature_map)
        self.integers = integers
        self.key = uuid.uuid4().hex
        _HANDLES[self.key] = self

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return GraphHandle, (self._feature_map(), self.integers)

    @staticmethod
    def find(key: str) -> Any:
        """The feature map whose handle has this `key`."""
        return _HANDLES[key].feature_map()

    def feature_map(self) -> nn.Module | None:
        """The map that holds this handle."""
        return self._feature_map()

    def _checked_integers(self, name: str, buffer: Tensor) -> list[int]:
        """The remembered values of a buffer. The graph gets a check that the buffer still holds them."""
        values = self.integers.get(name)
        if values is None or len(values) != buffer.numel():
            raise UnsupportedError(_INTEGERS_CHANGED)
        expected = torch.tensor(values, device=buffer.device)
        private.assert_on_device((buffer.flatten() == expected).all(), _INTEGERS_CHANGED)
        return values

    def constants(self, feature_map: nn.Module) -> GraphConstants:
        """The remembered integers, for a map whose tensors are being traced."""
        seed = None
        active_dims = {}
        for name, buffer in feature_map.named_buffers(remove_duplicate=False):
            if name == "seed":
                (seed,) = self._checked_integers(name, buffer)
            elif name.endswith(".active_dims"):
                active_dims[id(buffer)] = self._checked_integers(name, buffer)
        return GraphConstants(seed, active_dims)


class ConstantRandomness(Randomness):
    """The numbers that `Randomness` draws for a basis, as constants rather than as random operations.

    A graph would draw new numbers in each call, and `vmap` refuses to draw any. Tracers and transforms see only their
    own thread, so the numbers are drawn in another one.
    """

    def _draw_constant(self, method: Callable[..., Tensor], shape: tuple[int, ...]) -> Tensor:
        def draw() -> np.ndarray:
            source = Randomness(self.generator, torch.empty(0, device="cpu"))
            return method(source, *shape).numpy()

        with ThreadPoolExecutor(max_workers=1) as executor:
            values = executor.submit(draw).result()
        return torch.from_numpy(values).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw_constant(Randomness.uniform, shape)

    def normal(self, *shape: int) -> Tensor:
        return self._draw_constant(Randomness.normal, shape)
