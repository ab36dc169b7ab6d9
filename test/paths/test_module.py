"""Every kind of paths behaves as an ordinary module: a function of its input and its buffers, and of nothing else."""

import copy

import gpytorch
import pytest
import safetensors.torch
import torch
import zoo
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from helpers import Exact, assert_gaussian, close, data, seeded, simple
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils import memory

# With prior="exact", paths remember the points that they are asked for. That is their purpose.
KINDS = [kind for kind in (*zoo.MODELS, *zoo.OTHER_PATHS, *zoo.NEWER_PATHS) if kind != "exact prior"]


class Parent(nn.Module):
    def __init__(self, paths):
        super().__init__()
        self.paths, self.gain = paths, nn.Parameter(torch.tensor(2.0, dtype=paths.like.dtype))

    def forward(self, x):
        return self.gain * self.paths(x)


def parent_of(kind, seed=0):
    torch.manual_seed(seed)
    paths, T = zoo.paths_of(kind)
    return Parent(paths), T


@pytest.mark.parametrize("kind", KINDS)
def test_behaves_as_a_module(kind, tmp_path):
    parent, T = parent_of(kind)
    values, twin = parent(T), copy.deepcopy(parent)
    parent.train()(T.flip(0)[:2])
    close(parent(T), values)

    halved = {key: tensor / 2 for key, tensor in parent.named_buffers() if key.endswith("terms.0.weights")}
    changed = torch.func.functional_call(parent, halved, (T,))
    assert not torch.allclose(changed, values)
    close(parent(T), values)
    for key, tensor in halved.items():
        twin.get_buffer(key).data.copy_(tensor)
    close(twin(T), changed)

    for narrow in (torch.bfloat16, torch.float16):
        cast = copy.deepcopy(parent).to(narrow)
        close(cast.paths(T), parent.paths(T))
        close(cast.float()(T).to(values), values, 2e-2)

    assert parent.load_state_dict({"gain": parent.gain}, strict=False).missing_keys
    with pytest.raises(RuntimeError, match="Missing key"):
        parent.load_state_dict({"gain": parent.gain})
    safetensors.torch.save_file(parent.state_dict(), tmp_path / "state")
    twin.load_state_dict(safetensors.torch.load_file(tmp_path / "state"))
    close(twin(T), values)


def test_a_parent_in_half_precision_runs_and_gets_its_own_dtype():
    parent, X = nn.Sequential(pw.sample_posterior(simple(), 3), nn.Linear(4, 1)).bfloat16(), torch.rand(4, 2)
    assert parent(X.bfloat16()).dtype == torch.bfloat16 and parent[0].like.dtype == torch.float64
    assert parent.double()[0](X.bfloat16()).dtype == torch.float64


def test_train_mode_reaches_no_module_that_would_learn_from_the_inputs():
    X, Y = data(outputs=1)
    squeezed = Exact(*data(), gpytorch.kernels.RBFKernel(), network=gpytorch.utils.grid.ScaleToBounds(-1, 1))
    for model in (SingleTaskGP(X, Y, input_transform=Normalize(2, indices=[0])), squeezed):
        parent = Parent(pw.sample_posterior(model, 2))
        values = parent(X)
        parent.train()(10 * X)
        close(parent.eval()(X), values)


def test_overwriting_one_set_of_draws_changes_no_other():
    sampler, X = pw.PathSampler(simple(), generator=seeded()), torch.rand(4, 2)
    paths = sampler.sample(3)
    values = paths(X)
    for other in (sampler.sample(3), paths[:], paths.prior, paths.update, paths.condition(X[:0], X[:0, 0])):
        for tensor in other.buffers():
            tensor.zero_()
    sampler.generator.manual_seed(0)
    close((paths(X), sampler.sample(3)(X)), (values, values))


def test_condition_follows_overwritten_buffers():
    (first, second), X = (pw.sample_posterior(simple(lengthscale=size), 3) for size in (0.2, 0.6)), torch.rand(4, 2)
    for old, new in zip(first.buffers(), second.buffers()):
        old.data.copy_(new)  # as DistributedDataParallel's broadcast does
    close(*(paths.condition(X, X[:, 0], generator=seeded())(X / 2) for paths in (first, second)))


@pytest.mark.parametrize("kind", ["ExactGP", "RQKernel"])
def test_the_backward_pass_sees_the_swapped_buffers(kind, monkeypatch):
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 2)
    (parent, T), (other, _) = parent_of(kind), parent_of(kind, 1)
    T = T.repeat(4, 1).requires_grad_()
    swapped = torch.func.functional_call(parent, dict(other.named_buffers()), (T,))
    close(*(torch.autograd.grad(values.sum(), T) for values in (swapped, other(T))))


@pytest.mark.parametrize("name", ["ExactGP", "SingleTaskGP", "VariationalStrategy", "RQKernel", "PeriodicKernel"])
def test_torch_func_differentiates_through_rsample(name):
    model, T = zoo.build(name)
    sampler = pw.PathSampler(model, 16, generator=seeded())

    def loss(parameters):
        sampler.generator.manual_seed(1)
        return torch.func.functional_call(sampler, parameters, (3,))(T).sin().sum()

    parameters = dict(sampler.named_parameters())
    expected = torch.autograd.grad(loss(parameters), list(parameters.values()))
    close(tuple(torch.func.grad(loss)(parameters).values()), expected, 1e-7)


@pytest.mark.parametrize("is_global", [False, True])
def test_a_chain_of_conditions_that_are_seeded_alike(is_global):
    paths = pw.sample_prior(gpytorch.kernels.RBFKernel(), 4000, num_inputs=1, prior="exact", generator=seeded(1))
    x = torch.tensor([[0.5]])
    for _ in range(4):
        torch.manual_seed(1)
        paths = paths.condition(x, [0.0], noise=1.0, generator=None if is_global else seeded(1))
    assert_gaussian(paths(x).flatten(1), torch.zeros(1), torch.tensor([[1 / 5]]))
