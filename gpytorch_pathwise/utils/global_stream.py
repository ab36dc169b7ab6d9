"""Keep code that takes no generator, such as a user's model, away from the global random stream."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from . import private
from .interception import intercepting, register_replacement

_SEED = 0
_DEVICE_TYPES = ("cpu", "cuda")

_aten = torch.ops.aten
# The operators to which `torch.rand`, `torch.randn`, `torch.distributions` and the like come down.
_RANDOM_OPERATORS = (
    _aten.uniform_.default,
    _aten.normal_.default,
    _aten.normal.Tensor_float,
    _aten.normal.float_Tensor,
    _aten.normal.Tensor_Tensor,
    _aten.bernoulli_.float,
    _aten.bernoulli_.Tensor,
    _aten.random_.default,
    _aten.random_.to,
    getattr(_aten.random_, "from"),
    _aten.randperm.generator_out,
    _aten.multinomial.default,
    _aten.exponential_.default,
    _aten.cauchy_.default,
    _aten.log_normal_.default,
    _aten.geometric_.default,
    _aten.poisson.default,
    _aten.binomial.default,
    *private.DISTRIBUTION_OPERATORS,
)


class _OwnGenerators(threading.local):
    """A thread's generator for each device, or None while the thread uses the global stream."""

    by_device: dict[torch.device, torch.Generator] | None = None


_generators = _OwnGenerators()


@contextmanager
def own_random_stream() -> Iterator[None]:
    """Make this thread take from a stream with a fixed seed what it would otherwise take from the global stream.

    `torch.random.fork_rng` would rewind the global stream, so that other threads got the same numbers twice.
    """
    outer_generators = _generators.by_device
    if outer_generators is None:
        _generators.by_device = {}
    try:
        with intercepting():
            yield
    finally:
        _generators.by_device = outer_generators


def _with_own_generator(operator: Any, *args: Any, **kwargs: Any) -> Tensor:
    """Call a random `operator` with the thread's generator, unless the caller has given one."""
    arguments = [*args, *kwargs.values()]
    device = next(argument.device for argument in arguments if isinstance(argument, Tensor))
    has_generator = any(isinstance(argument, torch.Generator) for argument in arguments)
    generators = _generators.by_device
    if generators is not None and not has_generator and device.type in _DEVICE_TYPES:
        if device not in generators:
            generators[device] = torch.Generator(device).manual_seed(_SEED)
        kwargs["generator"] = generators[device]
    return operator(*args, **kwargs)


for _operator in _RANDOM_OPERATORS:
    register_replacement(_operator, _with_own_generator)
