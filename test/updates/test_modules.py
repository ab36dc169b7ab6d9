"""The public update modules."""

import pytest
import torch
import zoo
from gpytorch import kernels
from helpers import assert_gaussian, close, data, seeded, shake, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.paths.transforms import Encoder
from gpytorch_pathwise.updates import GaussianUpdate, SparseUpdate, Update, WeightSpaceUpdate
from gpytorch_pathwise.updates.priors import are_equal

UNBIASED = {"num_features": 32, "independent_bases": True}


@pytest.mark.parametrize("name", [*zoo.MODELS, "deep"])
def test_an_update_of_the_prior_is_the_posterior(name):
    model, T = (zoo.Deep(), torch.rand(3, 2)) if name == "deep" else zoo.build(name)
    expected = pw.sample_posterior(model, 2, 16, generator=seeded())
    prior, generator = expected.prior, seeded()
    before = prior(T)
    pw.sample_prior(model, 2, 16, generator=generator)  # moves the stream on to the noise draws
    posterior = GaussianUpdate(model)(prior, generator)
    close((posterior(T), prior(T)), (expected(T), before))
    assert type(posterior) is type(expected) and not posterior(T).requires_grad


def test_a_subclass_needs_only_its_weights():
    class NoNoiseDraw(Update):
        def weights(self, data, prior_values, rng):
            matrix = data.noise.add_to(data.kernel(data.train_inputs, data.train_inputs))
            return torch.linalg.solve(matrix, data.targets - prior_values)

    model, T = zoo.build("SingleTaskGP: outputs")
    ours, exact = basis_moments(model, T, update=NoNoiseDraw(model), landmarks=T), exact_moments(model, T)
    close(ours.mean, exact.mean, 1e-7)
    assert (ours.covariance.diagonal() < exact.covariance.diagonal()).all()


@pytest.mark.parametrize("name", ["ExactGP: linear mean", "SingleTaskGP", "SingleTaskGP: outputs", "MultitaskKernel"])
def test_a_prior_that_is_just_a_function(name):
    """It stands for the whole prior draw, in the user's units. So the model's own prior, disguised, must do."""
    model, T = zoo.build(name)
    prior, update = pw.sample_prior(model, (2, 3), 16), GaussianUpdate(model)
    ours, expected = (update(given, seeded()) for given in (lambda X: prior(X), prior))
    own = T * torch.rand(2, 3, 1, 1)
    close((ours(T), ours[1](T), ours(own, paired=True)), (expected(T), expected[1](T), expected(own, paired=True)))
    close(ours.prior(T), prior(T))
    close(*(paths.condition(T[:2], expected[0, 0](T[:2]), 0.1, generator=seeded())(T) for paths in (ours, expected)))


def test_a_simulator_is_corrected_at_the_data():
    (X, y), kernel, T = data(), kernels.MaternKernel().requires_grad_(False), torch.rand(4, 2, requires_grad=True)

    def simulator(x):
        return x.sum(-1).cos()

    paths = GaussianUpdate.from_tensors(kernel, X, y, noise=0.0)(simulator)
    gain = torch.linalg.solve(kernel(X).to_dense(), kernel(X, T).to_dense())
    close((paths(X), paths(T)), (y, simulator(T) + gain.mT @ (y - simulator(X))), 1e-7)
    assert torch.autograd.gradcheck(paths, T)
    with pytest.raises(RuntimeError, match="load_state_dict"):
        pw.Paths.from_state_dict(paths.state_dict())


def test_from_tensors_matches_the_model_and_carries_gradients():
    model, T = simple(), torch.rand(4, 2)
    y = model.train_targets.clone().requires_grad_()
    update = GaussianUpdate.from_tensors(model.k, model.train_inputs[0], y, 0.01)
    assert_gaussian(pw.sample_posterior(model.k, 4000, update=update, **UNBIASED)(T), *exact_moments(model, T))
    update.rsample(pw.sample_prior(model.k, 2))(T).sum().backward()
    assert y.grad.all() and model.k.raw_outputscale.grad != 0


@pytest.mark.parametrize("whitened", [False, True])
def test_the_sparse_update_has_the_variational_moments(whitened):
    kernel, Z, T = shake(kernels.MaternKernel()).requires_grad_(False), torch.rand(5, 2), torch.rand(4, 2)
    mean, root = torch.randn(5), torch.randn(5, 5).tril() / 3
    update = SparseUpdate.from_tensors(kernel, Z, mean, root, whitened=whitened, jitter=0.0)
    gram, cross = kernel(Z).to_dense(), kernel(Z, T).to_dense()
    gain = torch.linalg.solve(gram, cross).mT
    on_u = gain @ torch.linalg.cholesky(gram) if whitened else gain
    covariance = kernel(T).to_dense() - gain @ cross + on_u @ root @ root.mT @ on_u.mT
    assert_gaussian(update(pw.sample_prior(kernel, 4000, num_inputs=2, **UNBIASED))(T), on_u @ mean, covariance)


@pytest.mark.parametrize("name", ["LinearKernel", "RFFKernel", "PolynomialKernel"])
def test_weight_space_draws_of_a_finite_kernel_are_exact_and_can_be_conditioned(name):
    model, T = zoo.build(name)
    prior, y = pw.sample_prior(model, 3), torch.randn(2)
    ours, expected = (cls(model)(prior, seeded()) for cls in (WeightSpaceUpdate, GaussianUpdate))
    close(ours(T), expected(T), 1e-7)
    close(*(paths.condition(T[:2], y, 0.1, generator=seeded())(T) for paths in (ours, expected)), 1e-7)


@pytest.mark.parametrize("name", ["ProductKernel: of sums", "MultitaskKernel", "from_batch_mvn: correlated noise"])
def test_conditioned_weight_space_draws_stay_in_their_basis(name):
    model, T = zoo.build(name)
    paths = pw.sample_posterior(model, 3, 64, update="weight_space")
    moved = paths.condition(T[:2], y := paths[0](T[:2]), noise=0)
    close(moved(T[:2]), y.expand(3, *y.shape), 1e-6)
    assert [term.weights.shape for term in moved.update_terms] == [term.weights.shape for term in paths.prior_terms]


def test_an_update_factorises_once_and_follows_its_model(monkeypatch):
    model, T = simple(), torch.rand(3, 2)
    update, prior = GaussianUpdate(model), pw.sample_prior(model, 2)
    update(prior)
    with monkeypatch.context() as patch:
        patch.setattr(pw.solvers.Cholesky, "factorize", None)
        update(prior)
    model.likelihood.noise = 0.3
    close(update(prior, seeded())(T), GaussianUpdate(model)(prior, seeded())(T))


def test_a_prior_without_the_models_units_is_reported():
    model, _ = zoo.single()
    with pytest.warns(UserWarning, match="your own units"):
        GaussianUpdate(model)(pw.sample_prior(model.covar_module, 2))


X, RBF = torch.rand(5, 2, dtype=torch.float64), kernels.RBFKernel


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: GaussianUpdate(simple())("prior"), TypeError, "prior must be"),
        (lambda: GaussianUpdate(simple())(lambda x: x.sum()), ValueError, "prior must map"),
        (lambda: GaussianUpdate(simple())(pw.sample_prior(simple()).float()), ValueError, "float32"),
        (lambda: GaussianUpdate(zoo.build("ModelListGP")[0])(torch.sin), ValueError, "2 GPs"),
        (lambda: GaussianUpdate(zoo.build("MultiTaskGP")[0])(torch.sin), pw.UnsupportedError, "sample_prior"),
        (lambda: GaussianUpdate(zoo.build("ExactGP: batch of data")[0])(torch.sin), pw.UnsupportedError, "prior"),
        (lambda: GaussianUpdate.from_tensors(RBF(), X, X[:4, 0], 0.1), ValueError, "y must have shape"),
        (lambda: GaussianUpdate.from_tensors(RBF(), X, X[:, 0], -1), ValueError, "noise is a variance"),
        (lambda: GaussianUpdate.from_tensors(RBF().float(), X, X[:, 0], 1), ValueError, "kernel.double"),
        (lambda: SparseUpdate.from_tensors(RBF(), X, X[:, 0], X[:3]), ValueError, "scale_tril"),
        (lambda: WeightSpaceUpdate(simple())(lambda x: x[:, 0]), pw.UnsupportedError, "features of the prior"),
        (lambda: Update(simple())(lambda x: x[:, 0]), NotImplementedError, "must define weights"),
        (lambda: pw.sample_posterior(simple(), update=GaussianUpdate(simple())), ValueError, "another model"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_nan_in_a_module_equals_only_a_nan():
    with_nan = [Encoder(torch.tensor([torch.nan, 1.0]))]
    without_nan = [Encoder(torch.tensor([0.0, 1.0]))]
    assert are_equal(with_nan, with_nan)
    assert not are_equal(with_nan, without_nan)
    assert not are_equal(without_nan, with_nan)
