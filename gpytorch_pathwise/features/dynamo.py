"""The two functions through which a feature map enters `torch.compile`.

Their decorators import the compiler, which takes seconds. So this module is imported only while a map is traced.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..utils.modules import replicate
from .graphs import GraphHandle, named_tensors


@torch.compiler.allow_in_graph
def padded_features(key: str, settings: str, x: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Evaluate a feature map with `tensors` in place of its `named_tensors`.

    The compiler does not read the Python code of this function. It runs the code, and records the tensor operations.

    Args:
        key: The key of the map's `GraphHandle`.
        settings: The result of `describe_settings`. It is an argument only so that the graph depends on it.
        x: The points.
        tensors: The map's parameters and buffers.

    Returns:
        The result of `FeatureMap.padded_features`.
    """
    feature_map = GraphHandle.find(key)
    originals = named_tensors(feature_map).values()
    swaps = {id(original): tensor for original, tensor in zip(originals, tensors, strict=True)}
    return replicate(feature_map, swaps=swaps, as_buffers=False).padded_features(x)


@torch.compiler.disable
def call_outside_graph(function: Callable[[Any], Tensor], x: Any) -> Tensor:
    """Call a map whose kernel cannot be traced. This breaks the graph, which `fullgraph=True` refuses."""
    return function(x)
