"""However a model holds a value, a frozen draw has a copy of it, and a sampler sees it change."""

import collections
import functools
import pickle
import threading
import types

import gpytorch
import numpy as np
import pytest
import torch
from helpers import Exact, close, data, seeded
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils.memo import Fingerprint


class Holder:
    """A plain object, which `deepcopy` cannot copy."""

    def __init__(self, function):
        self.function = function
        self.lock = threading.Lock()

    def __call__(self, x):
        return self.function(x)

    def predict(self, x):
        return self.function(x)


class Slotted:
    __slots__ = ("function",)

    def __call__(self, x):
        return self.function(x)


class Inherits(Slotted):
    __slots__ = ()

    def __init__(self, function):
        self.function = function


def apply(function, x):
    return function(x)


def look_up(container, x):
    return container[0](x)


def in_object_array(net):
    array = np.empty(1, dtype=object)
    array[0] = net
    return functools.partial(look_up, array)


Pair = collections.namedtuple("Pair", "first second")
WRAPPERS = {
    "compiled module": lambda net: torch.compile(net, backend="eager"),
    "compiled function": lambda net: torch.compile(lambda x: net(x), backend="eager"),
    "traced": lambda net: torch.jit.trace(net, torch.rand(3, 2)),
    "decorated": lambda net: torch.enable_grad()(net),
    "default argument": lambda net: lambda x, net=net: net(x),
    "partial of a closure": lambda net: functools.partial(apply, lambda x: net(x)),
    "object with a lock": Holder,
    "bound method": lambda net: Holder(lambda x: net(x)).predict,
    "nested objects": lambda net: Holder(Holder(Holder(Holder(net)))).predict,
    "inherited slots": Inherits,
    "named tuple": lambda net: functools.partial(look_up, Pair(lambda x: net(x), None)),
    "deque": lambda net: functools.partial(look_up, collections.deque([lambda x: net(x)])),
    "object array": in_object_array,
}


def draw(sampler):
    sampler.generator.manual_seed(0)
    return sampler.sample(2)


def assert_frozen_and_followed(model, change):
    sampler, T = pw.PathSampler(model, 8, generator=seeded()), torch.rand(4, 2)
    paths = draw(sampler)
    before, fingerprint = paths(T), Fingerprint(model)
    model.forward(T)
    assert Fingerprint(model) == fingerprint
    change()
    close(paths(T), before)
    after = draw(sampler)(T)
    assert not torch.allclose(after, before)
    close(after, draw(pw.PathSampler(model, 8, generator=seeded()))(T))


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_network_behind_a_wrapper(name):
    net = nn.Linear(2, 2)
    model = Exact(*data(), gpytorch.kernels.MaternKernel(), network=WRAPPERS[name](net))
    assert_frozen_and_followed(model, lambda: net.weight.data.mul_(2))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda array: lambda x: x * torch.as_tensor(array),
        lambda array: torch.from_numpy(array).mul,
        lambda array: functools.partial(torch.mul, torch.from_numpy(array)),
        lambda array: functools.partial(lambda held, x: x * torch.as_tensor(held.a), types.SimpleNamespace(a=array)),
    ],
)
def test_an_array_behind_a_wrapper(wrap):
    array = np.array([1.0, 2.0])
    model = Exact(*data(), gpytorch.kernels.MaternKernel(), network=wrap(array))
    assert_frozen_and_followed(model, lambda: array.fill(3.0))


def test_a_table_is_seen_to_change():
    table = pytest.importorskip("pandas").DataFrame({"slope": [1.0, 2.0], "name": ["a", "b"]})
    fingerprint = Fingerprint(table)
    assert table["slope"].sum() == 3 and Fingerprint(table) == fingerprint
    table.loc[0, "slope"] = 5.0
    assert Fingerprint(table) != fingerprint


def test_draws_of_a_compiled_network_can_be_stored():
    def draws():
        network = torch.compile(nn.Linear(2, 2), backend="eager")
        return pw.sample_posterior(Exact(*data(), gpytorch.kernels.MaternKernel(), network=network), 2, 8)

    paths, receiver, T = draws(), draws(), torch.rand(4, 2)
    receiver.load_state_dict(paths.state_dict())
    close(receiver(T), paths(T))
    close(pickle.loads(pickle.dumps(paths))(T), paths(T))
