"""The interface of paths and samplers, on small models."""

import copy
import gc
import multiprocessing
import subprocess
import sys
import weakref
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
import zoo
from botorch.models import SingleTaskGP
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Standardize
from gpytorch import kernels
from helpers import assert_gaussian, close, data, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import exact_moments
from gpytorch_pathwise.utils import memory


@pytest.mark.parametrize("shape", [3, (3,), torch.Size([2, 3]), [2, 1], (), 0, np.int64(2)])
def test_sample_shapes(shape):
    assert pw.sample_posterior(simple(), shape)(torch.rand(7, 4, 2)).shape == (*np.atleast_1d(shape), 7, 4)


def test_inputs_as_people_give_them():
    paths, X = pw.sample_posterior(simple(), 3), torch.randint(3, (6, 2)).double()
    backwards = X.flip(0).numpy()[::-1]
    for given in (X.numpy(), backwards, X.float(), X.half(), X.long(), X.tolist(), X.T.contiguous().T):
        close(paths(given), paths(X))
    assert paths(X[:0]).shape == (3, 0) and paths(X.expand(0, 6, 2)).shape == (3, 0, 6)
    line = pw.sample_posterior(simple(d=1), 3)
    close(line(X[:, 0]), line(X[:, :1]))
    close(line(X[:, 0].expand(3, 6), paired=True), line(X[:, :1]))


def test_several_inputs():
    model, T = zoo.build("IndexKernel: Hadamard with labels")
    paths = pw.sample_posterior(model, 2)
    close(paths(T[:, :2], T[:, 2].long()), paths(T))
    close(paths.condition((T[:, :2], T[:, 2:]), T[:, 0], 0.0)(T), T[:, 0].expand(2, 5), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda m: pw.sample_posterior(m, 2)(torch.rand(4, 3)), ValueError, "d = 2"),
        (lambda m: pw.sample_posterior(m, 2)(torch.rand(2)), ValueError, "X must have shape"),
        (lambda m: pw.sample_posterior(m, 2)(torch.rand(3, 4, 2), paired=True), ValueError, "sample_shape"),
        (lambda m: pw.sample_posterior(m, 2)("text"), TypeError, "X must be"),
        (lambda m: pw.sample_posterior(m, 2)(torch.rand(4, 2, device="meta")), ValueError, "X is on meta"),
        (lambda m: pw.sample_posterior(m, 2)[2], IndexError, "out of bounds"),
        (lambda m: pw.sample_posterior(m, 2, num_features=0), ValueError, "num_features"),
        (lambda m: pw.sample_posterior(m, -1), ValueError, "sample_shape"),
        (lambda m: pw.sample_posterior(m, 2.5), TypeError, "sample_shape"),
        (lambda m: pw.sample_posterior(m, 2, solver="cg"), TypeError, "solver"),
        (lambda m: pw.sample_posterior(m, 2, generator=1), TypeError, "generator"),
        (lambda m: pw.sample_posterior(m, 2, update="other"), ValueError, "update"),
        (lambda m: pw.sample_posterior(m, 2, num_inputs=5), ValueError, "num_inputs"),
        (lambda m: pw.sample_posterior(m, 2, features=5), TypeError, "features"),
        (lambda m: pw.sample_posterior(m, 10**10), MemoryError, "sample_shape"),
        (lambda m: pw.sample_posterior(m, 1, num_features=10**12), MemoryError, "num_features"),
        (lambda m: pw.sample_posterior(m, 999)(torch.rand(2).expand(10**10, 2)), MemoryError, "chunks"),
        (lambda m: pw.sample_posterior(m.half(), 2), pw.UnsupportedError, "float16"),
        (lambda m: pw.sample_posterior(m.k, 2), TypeError, "no posterior"),
        (lambda m: pw.sample_prior(kernels.RBFKernel(), 2), ValueError, "num_inputs"),
        (lambda m: pw.sample_prior(m.k, 2, num_inputs=3), ValueError, "input columns"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call(simple())


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_bad_training_data_is_named(bad):
    model = simple()
    model.train_targets[3] = bad
    with pytest.raises(ValueError, match=r"targets.*\[3\]"):
        pw.sample_posterior(model)
    model.train_inputs[0][4, 1] = bad
    with pytest.raises(ValueError, match=r"inputs.*\[4, 1\]"):
        pw.sample_posterior(model)


def test_seeds(device):
    model, X = simple().to(device), torch.rand(4, 2, device=device)
    draws = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        draws.append(pw.sample_posterior(model, 2)(X))
    assert torch.equal(draws[0], draws[1]) and not torch.allclose(draws[0], draws[2])
    on_host = pw.sample_posterior(copy.deepcopy(model).cpu(), 2, generator=seeded())(X.cpu())
    close(pw.sample_posterior(model, 2, generator=seeded())(X).cpu(), on_host, 1e-6)


def test_global_settings_change_nothing():
    model, X = zoo.build("IndexKernel: Hadamard with labels")
    expected, s = pw.sample_posterior(model, 2, generator=seeded())(X), gpytorch.settings
    with (
        s.max_cholesky_size(0),
        s.cg_tolerance(9),
        s.lazily_evaluate_kernels(False),
        s.cholesky_jitter(1, 1),
        s.fast_pred_var(),
    ):
        assert torch.equal(pw.sample_posterior(model, 2, generator=seeded())(X), expected)


def test_autocast_and_reduced_precision_change_nothing(device):
    model, X = simple(n=60).float().to(device), torch.rand(64, 2, device=device)
    expected, before = (pw.sample_posterior(model, 64, generator=seeded())(X), torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("medium")
    try:
        values = pw.sample_posterior(model, 64, generator=seeded())(X)
        close(values, expected, 1e-3)  # Where the flag has an effect, products are rounded from float64.
        with torch.autocast(device.type):
            assert torch.equal(pw.sample_posterior(model, 64, generator=seeded())(X), values)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(before)


def test_sampler_factorises_once_and_follows_the_model():
    class Counting(pw.solvers.Cholesky):
        calls = 0

        def factorize(self, kernel, noise):
            self.calls += 1
            return super().factorize(kernel, noise)

    model, X = simple(), torch.rand(4, 2)
    sampler = pw.PathSampler(model, solver=(solver := Counting()), independent_bases=True, num_features=32)
    assert not torch.allclose(sampler.sample(2)(X), sampler.sample(2)(X)) and solver.calls == 1
    model.k.base_kernel.lengthscale = 0.1
    assert_gaussian(sampler.sample(4000)(X), *exact_moments(model, X))
    assert solver.calls == 2 and set(sampler.parameters()) == set(model.parameters())
    assert copy.deepcopy(sampler).sample(2)(X).shape == (2, 4)


def test_derived_paths_leave_the_original_alone():
    paths, X = pw.sample_posterior(simple(), 3), torch.rand(4, 2)
    values = paths(X)
    paths[:2].float()
    paths.prior.float()
    paths[:].load_state_dict(pw.sample_posterior(simple(), 3).state_dict())
    paths.condition(X, X[:, 0]).float()
    assert torch.equal(paths(X), values) and [len(paths), len(list(paths))] == [3, 3]
    close(paths[torch.tensor([True, False, True])](X), values[::2])


@pytest.mark.parametrize(
    "name", ["MaternKernel: 5/2", "RBFKernel", "RQKernel", "PeriodicKernel", "PiecewisePolynomialKernel: q = 3"]
)
@pytest.mark.parametrize("draws", [1, 3])
def test_second_derivatives_at_training_inputs(name, draws):
    model, _ = zoo.build(name)
    paths, X = (pw.sample_posterior(model, draws, num_features=8), model.train_inputs[0][:2].clone().requires_grad_())
    assert torch.autograd.gradcheck(paths, X, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(paths, X, atol=1e-3)


@pytest.mark.parametrize("name", ["MaternKernel: 3/2", "MaternKernel: 1/2", "ProductKernel"])
def test_first_derivatives_at_training_inputs(name):
    model, _ = zoo.build(name)
    paths, X = (pw.sample_posterior(model, 2, num_features=8), model.train_inputs[0][:2].clone().requires_grad_())
    assert torch.autograd.gradcheck(paths, X, atol=1e-4) and torch.autograd.gradcheck(paths[0], X, atol=1e-4)


def test_torch_func_and_grad_modes(monkeypatch):
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 64)
    X = torch.rand(9, 2)
    with torch.inference_mode():
        paths = pw.sample_posterior(simple(), 3, num_features=16)
        values = paths(X)
    close(torch.func.vmap(paths)(X.view(3, 3, 2)), values.view(3, 3, 3).transpose(0, 1))
    close(torch.func.jacrev(paths)(X), torch.autograd.functional.jacobian(paths, X))
    total = lambda x: paths(x).square().sum()  # noqa: E731
    close(torch.func.hessian(total)(X), torch.autograd.functional.hessian(total, X))
    with torch.no_grad():
        assert not paths(X.requires_grad_()).requires_grad


def test_what_is_made_in_inference_mode_can_be_differentiated_later():
    X = torch.rand(3, 2, requires_grad=True)
    with torch.inference_mode():
        model, bounds = simple(), torch.tensor([[0.0, 0.0], [1.0, 1.0]])
        paths, loaded = pw.sample_posterior(model, 3, 16), pw.sample_posterior(model)
        loaded.load_state_dict(paths.state_dict())
        made = [paths[:2], paths.condition(X / 2, X[:, 0]), paths.prior, paths.update, loaded]
        found = pw.maximize(paths, bounds, generator=seeded()), pw.thompson_sample(model, bounds, generator=seeded())
    close(
        found, (pw.maximize(paths, bounds, generator=seeded()), pw.thompson_sample(model, bounds, generator=seeded()))
    )
    assert all(torch.autograd.gradgradcheck(each, X, fast_mode=True) for each in made)


def test_threads():
    model, X = zoo.build("SingleTaskGP: chained inputs")
    shared = pw.sample_posterior(model, 3)

    def work(seed):
        return shared(X), pw.sample_posterior(model, 3, generator=seeded(seed))(X)

    with ThreadPoolExecutor(4) as pool:
        for seed, results in enumerate(pool.map(work, range(12))):
            close(results, work(seed))


def test_spawned_process():
    paths, X = pw.sample_posterior(simple(), 3), torch.rand(4, 2)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        close(pool.submit(paths.forward, X).result(timeout=120), paths(X))


def test_a_thousand_rounds_keep_nothing():
    sampler, X = pw.PathSampler(simple(), num_features=8), torch.rand(3, 2, requires_grad=True)

    def objects_after(rounds):
        for _ in range(rounds):
            sampler.sample(2)(X).sum().backward()
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(20)
    assert objects_after(1000) - before < 100
    gone = weakref.ref(model := simple())
    paths = pw.sample_posterior(model)
    del model
    gc.collect()
    assert gone() is None and paths(X).shape == (3,)


@pytest.mark.parametrize("make", [Log, Bilog, lambda: ChainedOutcomeTransform(a=Log(), b=Standardize(1))])
def test_nonlinear_outcome_transforms(make):
    (X, Y), T = data(outputs=1), torch.rand(3, 2)
    model = SingleTaskGP(X, Y.exp(), outcome_transform=make()).eval()
    paths = pw.sample_posterior(model, 4000, num_features=32, independent_bases=True)
    with torch.no_grad():
        latent = model(T)
        assert_gaussian(model.outcome_transform(paths(T))[0], latent.mean, latent.covariance_matrix)
    assert (paths.condition(T, torch.full((3, 1), 9.0))(T).median() - paths(T).median()) > 1
    with pytest.raises(pw.UnsupportedError, match="not Gaussian"):
        pw.diagnostics.basis_moments(model, T)


def test_prior_of_a_model_is_in_its_units():
    model, T = zoo.build("SingleTaskGP")
    with gpytorch.settings.prior_mode(), torch.no_grad():
        prior = model.posterior(T).distribution
    options = {"num_features": 32, "independent_bases": True}
    for paths in (pw.sample_prior(model, 4000, **options), pw.sample_posterior(model, 4000, **options).prior):
        assert_gaussian(paths(T), prior.mean, prior.covariance_matrix)


def test_compile_keeps_the_values_and_checks_its_options(device):
    paths, X = pw.sample_posterior(simple().to(device), 3), torch.rand(5, 2, device=device)
    before = paths(X)
    paths.compile()
    paths.compile(mode="max-autotune")
    close(paths(X), before)
    with pytest.raises(TypeError, match="speed"):
        paths.compile(speed=11)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"landmarks": [[0.0, 0.0]], "independent_bases": True}, "landmarks.*independent_bases"),
        ({"landmarks": [[0.0, 0.0]], "num_features": 64}, "landmarks.*num_features"),
        ({"prior": "exact", "num_features": 64}, "exact.*num_features"),
        ({"prior": torch.nn.Tanh(), "landmarks": [[0.0, 0.0]]}, "feature map.*landmarks"),
    ],
)
def test_an_overridden_option_is_reported(options, words):
    with pytest.warns(UserWarning, match=words):
        pw.sample_posterior(simple(), **options)


def test_outputs_that_share_a_kernel_share_their_work_and_stay_independent():
    X, Y = data(outputs=5)
    for model in (SingleTaskGP(X, Y), SingleTaskGP(X, Y, covar_module=kernels.ScaleKernel(kernels.MaternKernel()))):
        paths, T = pw.sample_posterior(model, 4000), torch.rand(1, 2)
        assert paths.update_terms[0].basis.centres.numel() == X.numel()
        assert paths.prior_terms[0].basis.frequencies.numel() == 2 * 512
        assert (paths(T)[:, 0].T.corrcoef() - torch.eye(5)).abs().max() < 5 / 4000**0.5


def test_drawing_imports_nothing_that_the_model_has_not_loaded():
    program = """
import sys, torch, botorch.models, gpytorch_pathwise as pw
X = torch.rand(20, 2).double()
model, before = botorch.models.SingleTaskGP(X, X[:, :1]), set(sys.modules)
pw.sample_posterior(model, 8)(X)
print(*(name for name in set(sys.modules) - before if name.startswith(("botorch", "jax", "numpyro", "numba"))))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "\n"
