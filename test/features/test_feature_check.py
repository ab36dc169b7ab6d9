"""Features are checked against their kernel, and kernels that pass are drawn."""

import math
import types
import warnings

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.kernels import ExponentialDecayKernel
from gpytorch import kernels
from helpers import Exact, assert_gaussian, close, data, seeded, shake, square_mesh
from kernel_zoo import KERNELS, labelled

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import exact_moments
from gpytorch_pathwise.features import check, stationary
from gpytorch_pathwise.features.expansion import _RULES, KernelInputs, expand_kernel

pytestmark = pytest.mark.filterwarnings("error:.*(reproduce|another kernel|too few eigenfunctions)")


@pytest.fixture(autouse=True)
def nothing_has_passed(monkeypatch):
    monkeypatch.setattr(check, "_PASSED_FORMULAS", set())


def gram(kernel, X, **options):
    features = pw.features.FourierFeatures(kernel, X.shape[-1], **options)(X)
    return features @ features.mT


class Waves(torch.nn.Module):
    def __init__(self, frequencies):
        super().__init__()
        self.register_buffer("frequencies", frequencies)

    def forward(self, x):
        phases = x @ self.frequencies
        return torch.cat([phases.cos(), phases.sin()], -1) / phases.shape[-1] ** 0.5


class Gaussian(kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        return (-self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag=diag, square_dist=True) / 2).exp()


@pytest.fixture
def register_waves():
    """Registers waves for `Gaussian`, whose frequencies are `stretch` times the right ones."""
    calls = []

    def register(stretch=1.0, count=None):
        @pw.register_features(Gaussian)
        def waves(kernel, num_inputs, num_features, generator):
            calls.append(num_features)
            normals = torch.randn(num_inputs, count or num_features // 2, generator=generator)
            return Waves(stretch * normals / kernel.lengthscale.mT)

        return calls

    yield register
    del _RULES[Gaussian]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", KERNELS)
def test_no_supported_kernel_raises_an_alarm(name, dtype):
    torch.set_default_dtype(dtype)
    X = labelled(torch.rand(9, 3)) if "labels" in name else torch.rand(9, 3)
    with torch.no_grad(), warnings.catch_warnings(record=True) as seen:
        expansion = expand_kernel(shake(KERNELS[name]()).eval(), KernelInputs.of(X))
        check.check_kernel(expansion, is_compared_with_model=False)
        check.check_features(expansion, 2, has_data=True)
    assert [warning for warning in seen if warning.category is UserWarning and "eatures" in str(warning.message)] == []


@pytest.mark.parametrize("lengthscale", [1e-3, 0.3, 1e3])
def test_a_wrong_registered_map_is_reported_even_beside_a_large_term(register_waves, lengthscale):
    register_waves(stretch=2**0.5)
    kernel = Gaussian().initialize(lengthscale=lengthscale) + kernels.LinearKernel().initialize(variance=1e4)
    with pytest.warns(UserWarning, match="features of Gaussian do not reproduce.*register_features"):
        pw.sample_prior(kernel, num_inputs=2)


@pytest.mark.parametrize("count", [None, 1])
def test_few_features_are_no_fault(register_waves, count):
    calls = register_waves(count=count)
    sampler = pw.PathSampler(Exact(*data(), Gaussian()), num_features=2)
    calls.clear()
    sampler.sample(3)
    assert calls == [2]  # the reading has been checked, so only the draw calls the function


def test_a_wrong_built_in_rule_is_reported(monkeypatch):
    radii = stationary.gaussian_radii
    monkeypatch.setattr(stationary, "gaussian_radii", lambda *args: 1.3 * radii(*args))
    with pytest.warns(UserWarning, match="features of RBFKernel do not reproduce"):
        pw.sample_posterior(Exact(*data(), kernels.RBFKernel()))


def test_the_check_takes_no_random_numbers():
    model, T = Exact(*data(), kernels.RQKernel()), torch.rand(3, 2)
    values = []
    for _ in range(2):  # only the first draw runs the check
        torch.manual_seed(1)
        values.append(pw.sample_posterior(model, 2)(T))
    assert len(check._PASSED_FORMULAS) == 1 and torch.equal(*values)


def test_a_changed_formula_is_refused(monkeypatch):
    forward = kernels.RBFKernel.forward
    monkeypatch.setattr(kernels.RBFKernel, "forward", lambda *args, **options: forward(*args, **options) ** 2)
    with pytest.raises(pw.UnsupportedError, match="formula of its class"):
        pw.sample_prior(kernels.ScaleKernel(kernels.RBFKernel()), num_inputs=2)


def test_the_map_of_another_kernel_is_reported():
    X, y = data()
    kernel = kernels.ScaleKernel(kernels.MaternKernel()).initialize(outputscale=2.0)
    model = Exact(X, y, kernel)
    pw.sample_posterior(model, prior=pw.features.FourierFeatures(kernel, 2, 4))
    pw.sample_posterior(model, prior=pw.features.KarhunenLoeveFeatures(kernel, X, rank=1))
    pw.sample_posterior(model, prior=torch.nn.Tanh())
    with pytest.warns(UserWarning, match="prior holds the features of another kernel"):
        pw.sample_posterior(model, prior=pw.features.FourierFeatures(kernel.base_kernel, 2))


def ring(count):
    return torch.eye(count).roll(1, 0) + torch.eye(count).roll(-1, 0)


@pytest.mark.parametrize(
    ("make", "argument", "short", "long"),
    [
        (lambda: pw.kernels.SphereMaternKernel(1.5, max_degree=9), "max_degree", 0.1, 1.0),
        (
            lambda: pw.kernels.BoxMaternKernel([[0, 0], [1, 1]], math.inf, num_eigenpairs=30),
            "num_eigenpairs",
            0.03,
            0.3,
        ),
        (lambda: pw.kernels.MeshMaternKernel(*square_mesh(9), num_eigenpairs=20), "num_eigenpairs", 0.03, 0.4),
        (lambda: pw.kernels.GraphMaternKernel(ring(40), num_eigenpairs=9), "num_eigenpairs", 1.0, 10.0),
    ],
)
def test_a_truncation_that_loses_much_variance_is_reported(make, argument, short, long):
    pw.sample_prior(make().initialize(lengthscale=long))
    with pytest.warns(UserWarning, match=f"too few eigenfunctions.*Raise {argument}"):
        pw.sample_prior(make().initialize(lengthscale=short))


def test_the_omitted_variance_of_a_sphere_is_that_of_its_higher_degrees():
    degrees = torch.arange(100_000.0)
    masses = (2 * degrees + 1) * (3 / 0.05**2 + degrees * (degrees + 1)) ** -2.5
    kernel = pw.kernels.SphereMaternKernel(1.5).initialize(lengthscale=0.05)
    # The estimate cuts off half a degree too early.
    assert masses[32:].sum() < kernel.omitted_variance() * masses.sum() < masses[31:].sum()


def test_decay_features_hold_far_beyond_the_data():
    kernel = ExponentialDecayKernel().initialize(offset=1e-3, power=0.3)
    X = torch.logspace(-2, 6, 33).unsqueeze(-1)
    assert torch.allclose(gram(kernel, X), kernel(X).to_dense(), rtol=0.01)


def test_active_dims_may_repeat_a_column():
    kernel, X = kernels.PolynomialKernel(3, active_dims=[1, 0, 1]), torch.randn(5, 2)
    close(gram(kernel, X), kernel(X).to_dense())


def test_features_keep_the_batch_shape_of_equal_kernels():
    features = pw.features.FourierFeatures(kernels.RBFKernel(batch_shape=torch.Size([3])), 2, 8)
    X = torch.rand(5, 2)
    expected = features(X)
    with torch.no_grad():
        assert features(X).shape == expected.shape == (3, 5, 8)
        close(features(X), expected)


def test_slices_of_an_exact_prior_continue_as_the_whole_does():
    paths = pw.sample_prior(kernels.MaternKernel(), 150, prior="exact", num_inputs=1)
    X, T = torch.rand(3, 1), 1 + torch.rand(4, 1)
    paths(X)
    one, some = paths[70], paths[[149, 3, 64]][1:]
    values = paths(T)
    close(one(T), values[70])
    close(some(T), values[[3, 64]])
    assert len(values[:, 0].unique()) == 150


# Kernels of the user's own


class Named(kernels.MaternKernel):
    def extra_repr(self):
        return "named"


def overriding(change):
    class Changed(kernels.MaternKernel):
        def forward(self, x1, x2, diag=False, **params):
            return change(super().forward(x1, x2, diag=diag, **params), x1, diag)

    return Changed()


def with_replaced_forward():
    kernel = kernels.MaternKernel()
    kernel.forward = types.MethodType(lambda *args, **options: kernels.MaternKernel.forward(*args, **options), kernel)
    return kernel


@pytest.mark.parametrize("make", [Named, lambda: overriding(lambda k, x, diag: k + 0), with_replaced_forward])
def test_an_override_that_changes_no_value_is_drawn_as_its_parent(make):
    X, y = data()
    model, plain = Exact(X, y, kernels.ScaleKernel(make())), Exact(X, y, kernels.ScaleKernel(kernels.MaternKernel()))
    close(pw.sample_posterior(model, 3, generator=seeded())(X), pw.sample_posterior(plain, 3, generator=seeded())(X))


@pytest.mark.parametrize(
    "change",
    [
        lambda k, x, diag: 1.001 * k,
        lambda k, x, diag: k + 0.1 * diag,
        lambda k, x, diag: k.clamp_min(1e-3),
        lambda k, x, diag: k * (1 + (x.max() > 500)),
    ],
    ids=["slightly", "on the diagonal", "between distant points", "far away"],
)
def test_an_override_that_changes_a_value_has_no_features(change):
    with pytest.raises(pw.UnsupportedError, match="values are not those of MaternKernel"):
        pw.sample_prior(overriding(change), num_inputs=2)


def test_an_override_without_effect_so_far_does_not_lose_its_gradient():
    class Stretched(kernels.RBFKernel):
        def __init__(self):
            super().__init__()
            self.stretch = torch.nn.Parameter(torch.ones(()))

        def forward(self, x1, x2, **params):
            return super().forward(self.stretch * x1, self.stretch * x2, **params)

    with pytest.raises(pw.UnsupportedError, match="equals RBFKernel only at its present parameters"):
        pw.PathSampler(Exact(*data(), Stretched())).rsample(2)


@pytest.mark.parametrize("casts_back", [False, True])
def test_a_kernel_may_compute_in_float32(casts_back):
    class Single(kernels.Kernel):
        def forward(self, x1, x2, diag=False, **params):
            matrix = (-torch.cdist(x1.float(), x2.float()).square() / 4).exp()
            matrix = matrix.to(x1.dtype) if casts_back else matrix
            return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    X, T = torch.rand(10, 2), torch.rand(200, 2)  # with this many landmarks, round-off gives negative eigenvalues
    model = SingleTaskGP(X, X.sum(-1, keepdim=True), covar_module=kernels.ScaleKernel(Single()))
    assert_gaussian(pw.sample_posterior(model, 2000, landmarks=T)(T[:3]), *exact_moments(model, T[:3]))


def test_a_kernel_that_depends_on_the_other_points_is_refused():
    class LastRow(kernels.Kernel):
        def forward(self, x1, x2, diag=False, **params):
            matrix = x1 @ x2.mT + (x1[..., -1:, :] * x2[..., -1:, :]).sum(-1, keepdim=True)
            return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    with pytest.raises(pw.UnsupportedError, match="on the other points in the call"):
        pw.sample_prior(LastRow(), num_inputs=3, prior="exact")


def test_a_table_of_tanimoto_similarities_is_drawn_exactly():
    def forward(self, x1, x2, diag=False, **params):
        matrix = self.tanimoto_similarity_matrix[x1.long(), x2.long().mT]
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix

    module = "bofire.kernels.fingerprint_kernels.tanimoto_kernel"
    kernel = type("TanimotoKernel", (kernels.Kernel,), {"forward": forward, "__module__": module})()
    bits = (torch.rand(9, 30) < 0.3).double()
    bits[8] = bits[7]
    kernel.tanimoto_similarity_matrix = pw.kernels.TanimotoKernel()(bits).to_dense()
    indices = torch.arange(9.0).unsqueeze(-1)
    close(gram(kernel, indices), kernel.tanimoto_similarity_matrix, 1e-6)
    model = SingleTaskGP(indices[:5], torch.randn(5, 1), covar_module=kernels.ScaleKernel(kernel))
    assert_gaussian(pw.sample_posterior(model, 2000)(indices[4:8]), *exact_moments(model, indices[4:8]))
