"""The public feature maps."""

import copy
import io
import pickle

import pytest
import torch
import zoo
from gpytorch import kernels, priors
from helpers import OLDEST, close, scaled_gap, seeded, shake, simple
from torch import nn

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.features import FourierFeatures, KarhunenLoeveFeatures


@pytest.mark.parametrize("name", zoo.KERNELS)
def test_fourier_features_of_every_kernel_are_those_that_draws_use(name):
    model, T = zoo.build(name)
    features = FourierFeatures(model.k, 3, 32)
    phi = features(T)
    model.train_targets = None
    close(phi @ phi.mT, basis_moments(model, T, prior=features).covariance, 1e-7)


def test_plain_features_have_equal_weights_and_independent_frequencies():
    kernel = kernels.RBFKernel().initialize(lengthscale=1.0)
    features = FourierFeatures(kernel, 1, 4000, stratified=False)
    close(features([[0.0]])[0], torch.cat([torch.ones(2000), torch.zeros(2000)]) / 2000**0.5)
    frequencies = features([[1e-9]])[0, 2000:].detach() * 2000**0.5 / 1e-9
    assert abs(frequencies.var() - 1) < 5 * (2 / 2000) ** 0.5
    assert abs(torch.stack([frequencies[1:], frequencies[:-1]]).abs().corrcoef()[0, 1]) < 5 / 2000**0.5


@pytest.mark.parametrize(
    "make", [lambda k: FourierFeatures(k, 2, 8), lambda k: KarhunenLoeveFeatures(k, torch.rand(9, 2), 3)]
)
def test_features_follow_their_kernel_and_are_differentiable_in_it(make):
    kernel, X = shake(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2))), torch.rand(4, 2)
    features, raw = make(kernel), kernel.base_kernel.raw_lengthscale

    def gram(value):
        phi = torch.func.functional_call(features, {"kernel.base_kernel.raw_lengthscale": value}, (X,))
        return phi @ phi.mT

    assert torch.autograd.gradcheck(gram, raw.detach().clone().requires_grad_(), atol=1e-4)
    with torch.no_grad():
        before, other = features(X), make(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=2)))
        other.load_state_dict(features.state_dict())
        kernel.outputscale = 4 * kernel.outputscale
        close((other(X), features(X)), (before, 2 * before))


def test_karhunen_loeve_features_are_the_best_of_their_rank():
    kernel, X = kernels.RBFKernel().requires_grad_(False), torch.rand(30, 2)
    values, vectors = torch.linalg.eigh(gram := kernel(X).to_dense())
    phi, whole = KarhunenLoeveFeatures(kernel, X, rank=4)(X), KarhunenLoeveFeatures(kernel, X)(X)
    close(phi @ phi.mT, vectors[:, -4:] * values[-4:] @ vectors[:, -4:].mT)
    assert phi.shape == (30, 4) and scaled_gap(whole @ whole.mT, gram) < 1e-9


def test_any_module_is_a_prior():
    class Scaled(nn.Module):
        def forward(self, x):
            return 0.5 * x

    model, T = simple(kernel=kernels.LinearKernel().initialize(variance=0.25)), torch.rand(4, 2)
    close(basis_moments(model, T, prior=Scaled()), exact_moments(model, T))
    network = zoo.Network(6)
    paths = pw.sample_posterior(model, 2, prior=network, generator=seeded())
    pw.PathSampler(model, prior=network).rsample(2)(T).sum().backward()
    assert network[0].weight.grad.any()
    values = paths(T)
    shake(network)
    close(paths(T), values)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: FourierFeatures(simple(), 2), TypeError, "covar_module"),
        (lambda: FourierFeatures(kernels.ArcKernel(kernels.RBFKernel()), 2), pw.UnsupportedError, "KarhunenLoeve"),
        (lambda: FourierFeatures(kernels.RBFKernel(), 2)(torch.rand(3, 3)), ValueError, "d = 2"),
        (lambda: KarhunenLoeveFeatures(kernels.RBFKernel(), torch.rand(3, 2), 0), ValueError, "rank"),
        (lambda: pw.sample_prior(simple(), prior=FourierFeatures(kernels.RBFKernel(), 3)), ValueError, "3 inputs"),
        (lambda: pw.sample_prior(simple(), prior=nn.Linear(3, 9)), ValueError, "prior must take"),
        (lambda: pw.sample_prior(simple(), prior=nn.Flatten(0)), ValueError, "prior must map"),
        (lambda: pw.sample_prior(simple(), prior=torch.sin), TypeError, "GaussianUpdate"),
        (lambda: pw.sample_prior(zoo.build("ModelListGP")[0], prior=nn.Tanh()), ValueError, "2 GPs"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


# Maps as ordinary modules. Each kernel reads three columns.

KERNELS = {
    "RBF": lambda: kernels.RBFKernel(),
    "scaled ARD Matern": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5, ard_num_dims=2, active_dims=[2, 0])),
    "batch with a hyperprior": lambda: kernels.RBFKernel(
        batch_shape=torch.Size([2]), lengthscale_prior=priors.LogNormalPrior(0.0, 1.0)
    ),
    "periodic": lambda: kernels.PeriodicKernel(ard_num_dims=3),
    "sum of products": lambda: (
        kernels.PeriodicKernel(active_dims=[1]) * kernels.LinearKernel()
        + kernels.RBFKernel() * kernels.MaternKernel(active_dims=[0])
    ),
    "multitask": lambda: kernels.MultitaskKernel(kernels.MaternKernel() + kernels.LinearKernel(), 2),
}
MAPS = {
    "Fourier": lambda kernel: FourierFeatures(kernel, 3, 8),
    "Karhunen-Loeve": lambda kernel: KarhunenLoeveFeatures(kernel, torch.rand(7, 3), rank=5),
}


@pytest.fixture
def compiler():
    """`torch.compile` with an empty cache. Torch 2.6 takes sizes that depend on values only if it is told to."""
    torch.compiler.reset()
    options = {"capture_dynamic_output_shape_ops": True} if OLDEST else {}
    with torch._dynamo.config.patch(options):
        yield lambda module, backend="aot_eager", **more: torch.compile(module, fullgraph=True, backend=backend, **more)
    torch.compiler.reset()


def values_and_gradients(function, X, module):
    """The features, and the gradients of a function of them in `X` and in each parameter of `module`."""
    X = X.clone().requires_grad_()
    phi = function(X)
    parameters = dict(module.named_parameters())
    loss = (phi + 0.3).sin().sum()
    gradients = torch.autograd.grad(loss, [X, *parameters.values()], materialize_grads=True)
    return phi, dict(zip(["X", *parameters], gradients))


def assert_same(function, features, X, holder=None, tolerance=1e-7):
    expected = values_and_gradients(features, X, features)
    close(values_and_gradients(function, X, holder or features), expected, tolerance)


@pytest.mark.parametrize(
    ("kind", "name", "backend"),
    [
        ("Fourier", "scaled ARD Matern", "aot_eager"),
        ("Fourier", "sum of products", "eager"),
        ("Fourier", "multitask", "eager"),
        ("Karhunen-Loeve", "scaled ARD Matern", "aot_eager"),
        ("Karhunen-Loeve", "periodic", "eager"),
    ],
)
def test_one_compiled_graph_serves_any_parameters_and_number_of_points(kind, name, backend, compiler):
    features = MAPS[kind](shake(KERNELS[name]()))
    compiled = compiler(features, backend, dynamic=True)
    assert_same(compiled, features, torch.rand(11, 3))
    with torch.compiler.set_stance("fail_on_recompile"):
        shake(features.kernel, 1.0)
        assert_same(compiled, features, torch.rand(13, 3))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("kind", MAPS)
def test_the_operations_of_a_graph_give_the_eager_features(kind, name):
    def as_in_a_graph(X):
        phi, *mask = copy.copy(features).padded_features(X)
        return phi[..., mask[0]] if mask else phi

    features = MAPS[kind](shake(KERNELS[name]()))
    assert_same(as_in_a_graph, features, torch.rand(4, 3))


@pytest.mark.parametrize(
    ("kind", "name", "strict"),
    [
        ("Fourier", "periodic", False),
        ("Fourier", "batch with a hyperprior", True),
        ("Karhunen-Loeve", "multitask", False),
    ],
)
def test_an_exported_map_is_plain_torch_and_follows_its_parameters(kind, name, strict, compiler):
    features = MAPS[kind](shake(KERNELS[name]()))
    sizes = ({0: torch.export.Dim("points", max=1000)},)
    program = torch.export.export(features, (torch.rand(11, 3),), dynamic_shapes=sizes, strict=strict)
    assert not any("pathwise" in str(node.target) for node in program.graph.nodes)
    file = io.BytesIO()
    torch.export.save(program, file)
    file.seek(0)
    exported = torch.export.load(file).module()

    shake(features.kernel)
    with torch.no_grad():
        for key, parameter in exported.named_parameters():
            parameter.copy_(features.get_parameter(key))
    assert_same(exported, features, torch.rand(6, 3), holder=exported)


@pytest.mark.parametrize("kind", MAPS)
def test_the_number_of_compiled_features_follows_the_parameters(kind, compiler):
    kernel = kernels.PeriodicKernel()
    X = torch.rand(4, 1)
    if kind == "Fourier":
        features = FourierFeatures(kernel, 1)
    else:
        features = KarhunenLoeveFeatures(kernel, torch.linspace(0, 0.6, 25))
    compiled = compiler(features)
    widths = set()
    for lengthscale in (50.0, 5.0, 0.0014):
        kernel.lengthscale = lengthscale
        with torch.no_grad():
            phi = compiled(X)
        expected = features(X)
        assert phi.shape == expected.shape
        close(phi @ phi.mT, expected @ expected.mT)
        widths.add(phi.shape[-1])
    assert len(widths) == 3
    if kind == "Fourier":
        kernel.lengthscale = 0.001
        with torch.no_grad(), pytest.raises(RuntimeError, match="lengthscale of 0.0014"):
            compiled(X)


@torch.no_grad()
def test_a_compiled_map_follows_states_casts_and_settings(compiler):
    features = FourierFeatures(kernels.MaternKernel(active_dims=[0, 1]), 3, 8)
    other = FourierFeatures(shake(kernels.MaternKernel(active_dims=[2, 1])), 3, 8)
    X = torch.rand(4, 3)
    parent = nn.Sequential(features)
    compiled = compiler(parent)
    close(compiled(X), features(X))
    parent.load_state_dict(nn.Sequential(other).state_dict())
    close(compiled(X), other(X))
    features.kernel.nu = 0.5
    close(compiled(X), features(X))
    features.float()
    close(compiled(X.float()), features(X), 1e-4)
    features.seed += 1
    with pytest.raises(RuntimeError, match="other than by load_state_dict"):
        compiled(X.float())


@pytest.mark.parametrize("kind", MAPS)
@torch.no_grad()
def test_copies_compile_without_their_original(kind, compiler):
    features = MAPS[kind](kernels.RBFKernel(active_dims=[1, 2]))
    X = torch.rand(4, 3)
    expected = features(X)
    added_keys = set(features.state_dict()) - {f"kernel.{key}" for key in features.kernel.state_dict()}
    assert added_keys == {"seed" if kind == "Fourier" else "landmarks"}

    copies = [copy.deepcopy(features), pickle.loads(pickle.dumps(features))]
    del features._handle  # as in a pickle of 0.2.0
    copies.append(pickle.loads(pickle.dumps(features)))
    del features
    for duplicate in copies:
        close(compiler(duplicate, "eager")(X), expected)


def test_other_kernels_break_the_graph_rather_than_go_stale(compiler):
    features = FourierFeatures(kernels.RQKernel(), 3, 8)
    X = torch.rand(4, 3)
    with pytest.raises(pw.UnsupportedError, match="RQKernel cannot be exported"):
        torch.export.export(features, (X,), strict=False)
    with pytest.raises(RuntimeError, match="disable"):
        compiler(features)(X)
    torch.compiler.reset()
    compiled = torch.compile(features, backend="eager")
    for _ in range(2):
        shake(features.kernel)
        assert_same(compiled, features, X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("kind", MAPS)
def test_maps_work_under_torch_func(kind, name, dtype):
    def loss(parameters, X):
        return (torch.func.functional_call(features, parameters, (X,)) + 0.3).sin().sum()

    features = MAPS[kind](shake(KERNELS[name]())).to(dtype)
    X = torch.rand(5, 4, 3, dtype=dtype)
    tolerance = 1e-3 if dtype == torch.float32 else 1e-8
    expected = torch.stack([features(x) for x in X])
    close(torch.func.vmap(features)(X), expected, tolerance)
    with torch.no_grad():
        close(torch.func.vmap(features)(X), expected, tolerance)

    parameters = {key: value.detach() for key, value in features.named_parameters()}
    gradients, X_gradient = torch.func.grad(loss, argnums=(0, 1))(parameters, X[0])
    close({"X": X_gradient, **gradients}, values_and_gradients(features, X[0], features)[1], tolerance)


def test_vmap_over_parameters_is_right_or_refused():
    def mapped(kernel, name):
        features = FourierFeatures(kernel, 3, 8)
        values = torch.randn(2, *kernel.get_parameter(name).shape)

        def call(value):
            return torch.func.functional_call(features, {f"kernel.{name}": value}, (X,))

        return torch.func.vmap(call)(values), torch.stack([call(value) for value in values])

    X = torch.rand(4, 3)
    close(*mapped(kernels.MaternKernel(), "raw_lengthscale"))
    with pytest.raises(pw.UnsupportedError, match="batch_shape"):
        mapped(kernels.RQKernel(), "raw_alpha")
