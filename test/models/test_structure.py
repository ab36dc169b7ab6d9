"""Additive structure, Kronecker structure, lists, and missing observations."""

import gpytorch
import pytest
import torch
import zoo
from botorch import models as bm
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from gpytorch import kernels, means, settings
from helpers import OLDEST, Exact, assert_gaussian, close, data, scaled_gap, seeded, shake, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.solvers import Cholesky, ConjugateGradients
from gpytorch_pathwise.solvers.operator import KernelOperator


def orthogonal(base):
    options = {} if OLDEST else {"per_dim_lengthscales": False}
    return OrthogonalAdditiveKernel(dim=2, base_kernel=base, dtype=torch.float64, **options)


def test_many_interactions_share_a_basis_for_each_degree():
    model, T = shake(zoo.ByColumn(12, d=12), 1.0), torch.rand(5, 12)
    model.kernel.outputscale = torch.logspace(-2, 0, 12)
    expected = model.forward(T).covariance_matrix.detach()
    model.train_targets = None
    assert len(pw.sample_posterior(model).prior_terms) == 12 + 11
    assert scaled_gap(basis_moments(model, T, num_features=2**13).covariance, expected) < 4 * 1.7 / 2**6


def test_a_grid_for_all_columns():
    grid = kernels.GridInterpolationKernel(kernels.RBFKernel(), 60, num_dims=1)
    model = Exact(*data(30), kernels.AdditiveStructureKernel(kernels.ScaleKernel(grid), 2))
    T = 0.25 + 0.5 * torch.rand(4, 2)
    close(basis_moments(model, T), exact_moments(model, T), 1e-4)


@pytest.mark.parametrize("base", [kernels.RBFKernel, kernels.MaternKernel])
def test_orthogonal_features_are_exact_at_short_length_scales(base):
    kernel, T = orthogonal(base()), torch.rand(9, 2)
    kernel.base_kernel.lengthscale = 0.08
    model = Exact(*data(), kernel)
    close(basis_moments(model, T), exact_moments(model, T), 1e-6)
    with pytest.raises(ValueError, match=r"in \[0, 1\]"):
        pw.sample_posterior(model)(T + 1)


def test_a_rough_orthogonal_kernel_needs_landmarks():
    kernel = orthogonal(kernels.MaternKernel(0.5))
    with pytest.raises(pw.UnsupportedError, match="rough.*landmarks"):
        pw.sample_posterior(Exact(*data(), kernel))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_higher_order_outputs_keep_their_shape(batch):
    model, T = zoo.higher_order((2, 3), batch)
    mean, covariance = exact_moments(shake(model), T)
    close(basis_moments(model, T, landmarks=T), (mean, covariance), 1e-6)
    paths = pw.sample_posterior(model, 4)
    assert (
        paths(T).shape
        == model.posterior(T.expand(*batch, -1, -1)).rsample(torch.Size([4])).shape
        == (4, *batch, 5, 2, 3)
    )
    close(paths.prior(T) + paths.update(T), paths(T))
    close(pw.Paths.from_state_dict(paths.state_dict())(T), paths(T))
    close(paths.condition(T, mean, 0)(T), mean.expand(4, *mean.shape), 1e-4)
    X, values = pw.maximize(paths, [[0, 0], [1, 1]], objective=lambda y: y[..., 1, 2], num_starts=4)
    close(paths(X.unsqueeze(-2), paired=True)[..., 0, 1, 2], values)


def test_latent_kronecker_with_a_batch_and_means():
    constant = {"mean_module_X": means.LinearMean(2), "mean_module_T": means.LinearMean(1)}
    model, T = zoo.latent_kronecker((2,), **constant)
    moments = exact_moments(shake(model), T)
    close(basis_moments(model, T, landmarks=T), moments, 1e-6)
    samples = model.eval().posterior(T).rsample(torch.Size([300])).detach()
    variances = moments.covariance.diagonal(dim1=-2, dim2=-1).view_as(moments.mean)
    assert ((samples.mean(0) - moments.mean).abs() < 5 * (variances / 300).sqrt()).all()
    assert (samples.var(0) / variances).min() < 0.5  # the fault of its own sampler that docs/support.md names


def multitask(n):
    mean, likelihood = means.MultitaskMean(means.ZeroMean(), 4), gpytorch.likelihoods.MultitaskGaussianLikelihood(4, 2)
    return Exact(*data(n, outputs=4), kernels.MultitaskKernel(kernels.RBFKernel(), 4), mean, likelihood), torch.rand(
        5, 2
    )


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda: zoo.higher_order((5, 6), n=40), 1e-6),
        (lambda: multitask(260), 1e-6),
        (lambda: zoo.latent_kronecker(n=110, steps=10), 0.05),  # by conjugate gradients
    ],
)
def test_kronecker_products_are_not_multiplied_out(make, tolerance, monkeypatch):
    model, T = make()

    def draw(solver):
        values = pw.PathSampler(model, 64, solver, seeded()).rsample(8)(T)
        return values, torch.autograd.grad(values.sum(), list(model.likelihood.parameters()))

    expected, gradients = draw(Cholesky())
    monkeypatch.delattr(Cholesky, "factorize")
    monkeypatch.delattr(KernelOperator, "to_dense")
    values, own_gradients = draw(None)
    assert ((values - expected).abs() <= tolerance * expected.std(0)).all()
    close(own_gradients, gradients, 10 * tolerance)


def test_the_members_of_an_independent_list_take_their_own_inputs():
    model = gpytorch.models.IndependentModelList(simple(), simple(d=3), zoo.Hadamard())
    X = [torch.rand(4, 2), torch.rand(2, 3), (torch.rand(3, 2), torch.tensor([[0], [2], [1]]))]
    paths = pw.sample_posterior(model, 2000, 32, independent_bases=True)
    values, normals = paths(*X), model.eval()(*X)
    covariance = torch.block_diag(*(normal.covariance_matrix for normal in normals))
    assert_gaussian(torch.cat(values, -1), torch.cat([normal.mean for normal in normals]), covariance)
    close(paths[3](*X), [own[3] for own in values])
    close([a + b for a, b in zip(paths.prior(*X), paths.update(*X))], values)
    with pytest.raises(ValueError, match="one X for each"):
        paths(X[0])
    for use in (lambda: paths.condition(X[0], X[0][:, 0]), lambda: pw.maximize(paths[:2], [[0, 0], [1, 1]])):
        with pytest.raises(pw.UnsupportedError, match="paths.parts"):
            use()


def test_an_ensemble_beside_a_deterministic_model():
    (ensemble, T), known = zoo.build("SaasFullyBayesianSingleTaskGP"), bm.AffineDeterministicModel(torch.ones(2, 1))
    model = bm.ModelList(known, ensemble)
    values = pw.sample_posterior(model, 3, generator=seeded())(T)
    close(values[..., :1], known(T).expand(3, 4, 5, 1))
    close(values[..., 1:], pw.sample_posterior(ensemble, 3, generator=seeded())(T))
    assert pw.thompson_sample(model, q=2, candidates=T, objective=lambda y: y.sum(-1)).shape == (2, 2)


def conditional(mean, covariance, rows, y, noise):
    gain = torch.linalg.solve(covariance[rows][:, rows] + noise, covariance[rows]).mT
    return mean + gain @ (y - mean[rows]), covariance - gain @ covariance[rows]


@pytest.mark.parametrize("policy", ["mask", "fill"])
@pytest.mark.parametrize("name", ["ExactGP", "MultitaskGaussianLikelihood: correlated", "RBFKernelGrad"])
@pytest.mark.parametrize("solver", [None, ConjugateGradients(1e-7)], ids=["default", "iterative"])
def test_missing_targets_tell_nothing(policy, name, solver):
    model, T = zoo.build(name)
    y, X = model.train_targets, model.train_inputs[0]
    y.view(-1)[[1, 4, 5]] = torch.nan
    with pytest.raises(ValueError, match="observation_nan_policy"):
        pw.sample_posterior(model)
    with settings.observation_nan_policy(policy):
        ours = basis_moments(model, T, landmarks=T, solver=solver)
    with torch.no_grad():
        prior, at_data = model.forward(torch.cat([X, T])), model.forward(X)
        noise = model.likelihood(at_data).covariance_matrix - at_data.covariance_matrix
    rows = (~y.isnan()).flatten().nonzero()[:, 0]
    mean, covariance = conditional(prior.loc, prior.covariance_matrix, rows, y.view(-1)[rows], noise[rows][:, rows])
    close((ours.mean.flatten(), ours.covariance), (mean[y.numel() :], covariance[y.numel() :, y.numel() :]), 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_missing_targets_in_a_large_model_are_as_if_dropped(dtype):
    X, T = torch.rand(1200, 2, dtype=dtype), torch.rand(6, 2, dtype=dtype)
    model, without = simple(X=X), simple(X=X[300:])
    without.train_targets = model.train_targets[300:].clone()
    model.train_targets[:300] = torch.nan
    with settings.observation_nan_policy("mask"):
        samples = pw.sample_posterior(model, 200, 4096)(T)
    assert_gaussian(samples.double(), *exact_moments(without.double(), T.double()))


@pytest.mark.parametrize(
    "name", ["SingleTaskGP: outputs", "RBFKernelGrad", "ModelListGP", "MultiTaskGP", "LMCVariationalStrategy"]
)
def test_condition_on_some_outputs(name):
    model, T = zoo.build(name)
    (mean, covariance), paths = exact_moments(model, T), pw.sample_posterior(model, 2000, 32, independent_bases=True)
    y = mean[:2] + 0.3
    y[0, 0] = y[1, 1:] = torch.nan
    with pytest.raises(ValueError, match="nan_policy"):
        paths.condition(T[:2], y, 0.01)
    rows = (~y.isnan()).flatten().nonzero()[:, 0]
    expected = conditional(mean.flatten(), covariance, rows, y.flatten()[rows], 0.01 * torch.eye(len(rows)))
    assert_gaussian(paths.condition(T[:2], y, 0.01, nan_policy="omit")(T), *expected)
