"""The whole package on a pretend GPU, in deterministic mode, with the values that it has on the CPU."""

import math

import pytest
import torch
import zoo
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from counting import Counts
from helpers import close, data, seeded, simple
from pretend import pretend_cuda, tensors_in
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_pathwise as pw
from gpytorch_pathwise.ops import cuda
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients
from gpytorch_pathwise.tree import tree_sum

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="tests that take `device` run on the real one")


@pytest.fixture(autouse=True)
def deterministic_and_without_triton(monkeypatch):
    monkeypatch.setattr(cuda, "triton_is_present", lambda: False)
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def on_both(work, tolerance):
    """`work(device)` gives tensors on that device, which must be the same."""
    expected = work("cpu")
    with pretend_cuda() as device:
        found = work(device)
        assert all(tensor.is_cuda for tensor in found)
        found = [tensor.cpu() for tensor in found]
    close(found, list(expected), tolerance)


def test_the_pretence_refuses_what_cuda_refuses():
    with pretend_cuda() as device:
        x = torch.ones(2, device=device, requires_grad=True)
        assert torch.autograd.grad(x.sin().sum(), x)[0].is_cuda and (x * torch.tensor(2.0)).is_cuda and x.cpu().is_cpu
        for fault, message in (
            (lambda: x + torch.ones(2), "same device"),
            (lambda: torch.ones(2)[x.long()], "same device"),
            (lambda: x.detach().numpy(), "numpy"),
            (lambda: torch.rand(2, device=device, generator=seeded()), "generator"),
            (lambda: x.cumsum(0), "deterministic"),
        ):
            with pytest.raises((RuntimeError, TypeError), match=message):
                fault()


@pytest.mark.parametrize("name", zoo.MODELS)
def test_draw_gradient_condition_and_both_solvers(name):
    def work(device):
        torch.manual_seed(0)
        model, T = zoo.build(name, device)
        for solver in (Cholesky(), ConjugateGradients(1e-7, rank=2, neighbours=3)):
            paths = pw.sample_posterior(model, 2, 16, solver, seeded())
            values = paths(own := T.repeat(2, 1, 1).requires_grad_(), paired=True)
            yield from (values, *torch.autograd.grad(values.sum(), own, materialize_grads=True))
            yield paths.condition(T, values[0].detach() + 1, torch.tensor(0.1), generator=seeded())(T)

    on_both(lambda device: list(work(device)), 1e-5)


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if "any values" not in name])
def test_maximize(name):
    def work(device):
        torch.manual_seed(0)
        model, T = zoo.build(name, device)
        paths, bounds = pw.sample_posterior(model, 2, 16, generator=seeded()), torch.stack([T[0], T[0]])
        if not name.startswith(("Graph", "Sphere")) and "labels" not in name:
            bounds[0, 0], bounds[1, 0] = T[:, 0].min(), T[:, 0].max()
        budget = {"num_candidates": 16, "num_starts": 2, "max_iterations": 2}
        return pw.maximize(paths, bounds, objective=lambda y: y.sum(-1), generator=seeded(), **budget)[1:]

    on_both(work, 1e-3)


@pytest.mark.parametrize("several", [False, True])
def test_propose(several):
    def work(device):
        torch.manual_seed(0)
        model = SingleTaskGP(*data(outputs=2)).to(device)
        goal = {"ref_point": [-9.0, -9.0]} if several else {"objective": lambda y: y[..., 0]}
        limits = {"constraints": [lambda y: y[..., 1] - 1], "categorical": {1: [0.0, 0.5]}, "X_pending": [[0.5, 0.5]]}
        budget = {"num_candidates": 16, "num_starts": 2, "max_iterations": 2, "num_features": 16}
        return [pw.propose(model, [[0, 0], [1, 1]], 2, generator=seeded(), **goal, **limits, **budget)]

    on_both(work, 1e-3)


@pytest.mark.parametrize(("d", "lengthscale"), [(2, 0.1), (1, 3.0)], ids=["a map", "a series that is pooled"])
def test_a_tree(d, lengthscale, monkeypatch):
    monkeypatch.setitem(tree_sum.ENTRIES_PER_POINT, 2, 20)
    monkeypatch.setitem(tree_sum.ENTRIES_PER_POINT, 1, 20)
    monkeypatch.setattr(tree_sum, "MAX_FRACTION_OF_DIRECT", math.inf)

    def work(device):
        torch.manual_seed(0)
        model, X = simple(400, d, lengthscale=lengthscale).to(device), torch.rand(300, d).to(device).requires_grad_()
        values = pw.sample_posterior(model, 2, 16, ConjugateGradients(1e-6), seeded())(X)
        return values, *torch.autograd.grad(values.sum(), X)

    on_both(work, 1e-5)


def test_a_sampler_takes_its_landmarks_along_and_other_uses_stay_on_the_device():
    def work(device):
        torch.manual_seed(0)
        X, Y = data(outputs=2)
        sampler = pw.PathSampler(SingleTaskGP(X, Y), landmarks=(T := torch.rand(4, 2)), generator=seeded()).to(device)
        model, T, options = sampler.model, T.to(device), {"generator": seeded(), "num_features": 16}
        layer = pw.deep.Conv2d(1, 2, 3, stride=2, residual=True).to(device)
        layer(images := torch.rand(2, 1, 8, 8).to(device)).sum().backward()
        return (
            *torch.autograd.grad(sampler.rsample(2)(T).sum(), model.covar_module.raw_lengthscale),
            pw.rollout(sampler.sample(2), [0.5, 0.5], 3, diffusion=0.1, generator=seeded()),
            pw.thompson_sample(model, q=2, candidates=T, ref_point=[-9.0, -9.0], **options),
            layer.mean(images),
        )

    on_both(work, 1e-5)


def counted(work):
    counts = Counts()
    with pretend_cuda(on_read=counts.read), counts:
        work()
    return counts


def test_the_host_seldom_waits_for_a_draw():
    with pretend_cuda() as device:
        sampler = pw.PathSampler(SingleTaskGP(*data(outputs=1)).to(device))
        sampler.sample(4)
    assert 1 <= counted(lambda: sampler.sample(4)).reads <= 2
    assert counted(lambda: pw.sample_posterior(sampler.model, 4)).reads <= 10


@pytest.mark.parametrize("d", [3, 20, 70])
def test_float32_draws_are_evaluated_without_float64(d):
    dtypes = set()

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            with torch._C.DisableTorchFunction():
                result = operator(*args, **(kwargs or {}))
            dtypes.update(tensor.dtype for tensor in tensors_in(result))
            return result

    with pretend_cuda() as device:
        paths = pw.sample_posterior(simple(d=d, noise=0.1, lengthscale=d**0.5).float().to(device), 4)
        X = torch.rand(9, d, dtype=torch.float32, device=device, requires_grad=True)
        with Recording():
            torch.autograd.grad(paths(X).sum(), X)
    assert torch.float32 in dtypes and torch.float64 not in dtypes


def test_stratified_draws_and_their_fantasies():
    def work(device):
        torch.manual_seed(0)
        model, T = zoo.build("SingleTaskGP: outputs", device)
        draws = pw.PathModel.from_model(model, 16, num_features=16, generator=seeded())
        X = T[:2].clone().requires_grad_()
        values = draws.fantasize(X, SobolQMCNormalSampler(torch.Size([2]), seed=0))(T)
        return [draws(T), values.detach(), *torch.autograd.grad(values.square().sum(), X)]

    on_both(work, 1e-7)
