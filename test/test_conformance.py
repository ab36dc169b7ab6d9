"""What holds for every model in the zoo."""

import copy
import io
import pickle

import pytest
import torch
import zoo
from gpytorch.models import ApproximateGP
from helpers import OLDEST, assert_gaussian, close, scaled_gap, seeded
from torch._subclasses import FakeTensorMode

import gpytorch_pathwise as pw
from gpytorch_pathwise.diagnostics import basis_moments, exact_moments
from gpytorch_pathwise.utils import memory
from gpytorch_pathwise.utils.memo import held_values
from gpytorch_pathwise.utils.modules import replicate

every_model = pytest.mark.parametrize("name", zoo.MODELS)


def oracle(name, model, T):
    """The model's own moments, less what it adds that no function can have."""
    mean, covariance = exact_moments(model, T)
    if name == "InducingPointKernel" and not OLDEST:  # between points, GPyTorch drops what the inducing points miss
        base, Z = model.k.base_kernel, model.k.inducing_points
        with torch.no_grad():
            missed = base(T).to_dense() - base(T, Z).to_dense() @ base(Z).solve(base(Z, T).to_dense())
        covariance = covariance + missed - missed.diag().diag()
    return mean, covariance


def jitter(name, model):
    """A bound on what variational models and PairwiseGP add to their covariance: 1e-6, mixed and rescaled."""
    if name != "PairwiseGP" and not any(isinstance(module, ApproximateGP) for module in model.modules()):
        return 0.0
    return 1e-5 * float(getattr(getattr(model, "outcome_transform", None), "stdvs", torch.ones(1)).max()) ** 2


@pytest.mark.parametrize("name", [*zoo.MODELS, *zoo.RESHAPING])
def test_update_is_exact_on_an_exact_prior(name, device):
    model, T = zoo.build(name, device)
    mean, covariance = oracle(name, model, T)
    if "Fidelity" in name and "product" not in name:  # slightly indefinite, so it has no exact prior
        ours = basis_moments(model, T, num_features=2)
    else:
        ours = basis_moments(model, T, landmarks=T)
        close(ours.covariance, covariance, 1e-8 + jitter(name, model))
    close(ours.mean, mean, 1e-6)


@every_model
def test_draws_have_the_models_distribution(name, device):
    """With a basis for each draw nothing is biased, so only sampling error is allowed."""
    model, T = zoo.build(name, device)
    mean, covariance = oracle(name, model, T)
    samples = pw.sample_posterior(model, 2000, num_features=32, independent_bases=True)(T)
    assert samples.shape[1:] == mean.shape
    assert_gaussian(samples, mean, covariance)


@every_model
def test_a_draw_is_a_function(name, device, monkeypatch):
    model, T = zoo.build(name, device)
    paths = pw.sample_posterior(model, (2, 4), num_features=32)
    values, points = paths(T), -1 if paths.num_outputs is None else -2
    close(paths(T.flip(0)).flip(points), values)
    close(torch.cat([paths(T[:1]), paths(T[:0]), paths(T[1:])], points), values)
    close(paths(T.expand(2, 4, -1, -1), paired=True), values)
    close(paths[1, 2](T), values[1, 2])
    close(paths[:, [3, 0]](T), values[:, [3, 0]])
    close(paths.prior(T) + paths.update(T), values)
    own = torch.stack([T.roll(i, 0) for i in range(4)])
    close(paths[0](own, paired=True), torch.stack([values[0, i].roll(i, points) for i in range(4)]))
    tasks_in_batch = name.startswith(("from_batch_mvn", "Independent", "LMC", "PseudoDataStrategy: tasks"))
    ones = (1,) * (len(paths.batch_shape) - paths.ensemble + tasks_in_batch)
    batched = paths(torch.stack([T, T.flip(0)]).view(2, *ones, *T.shape))
    close(batched.reshape(2, 4, 2, *values.shape[2:])[:, :, 1].flip(points), values)
    monkeypatch.setitem(memory.TILE_ENTRIES, "cpu", 8)
    close(copy.deepcopy(paths)(T), values)
    close(copy.deepcopy(paths)[0](own, paired=True)[1].roll(-1, points), values[0, 1])


@every_model
def test_gradients(name, device):
    model, T = zoo.build(name, device)
    paths = pw.sample_posterior(model, 3, num_features=16)
    free = torch.ones_like(T[0])
    if "labels" in name:
        free[1 if name.startswith("MultiTaskGP") else -1] = 0
    if "any values" in name:
        free[:] = 0
    T = T[:2]
    for function, x in (
        (lambda x: paths(T + free * x), torch.zeros_like(T)),
        (lambda x: paths(T + free * x, paired=True), T.new_zeros(3, *T.shape)),
    ):
        assert torch.autograd.gradcheck(function, x.requires_grad_(), eps=1e-7, atol=1e-4, fast_mode=True)
    close(torch.func.grad(lambda x: function(x).sum())(x), torch.autograd.grad(function(x).sum(), x)[0], 1e-7)


@every_model
def test_a_draw_stands_alone(name, device):
    model, T = zoo.build(name, device)

    def state():
        flags = [(m.training, getattr(m, "prediction_strategy", None) is None) for m in model.modules()]
        values = [(v.tolist(), v.requires_grad) if torch.is_tensor(v) else v for v in held_values(model)]
        return repr((flags, values, torch.get_rng_state().tolist()))

    before = state()
    paths = pw.sample_posterior(model, 2, num_features=16, generator=seeded(1))
    values = paths(T)
    assert state() == before
    assert not values.requires_grad and not list(paths.parameters())
    other = pw.sample_posterior(zoo.build(name, device)[0], 3, num_features=8)
    with torch.no_grad():
        for value in held_values(model):
            if torch.is_tensor(value) and value.is_floating_point():
                value[(0,) * value.dim() if value.numel() else ...] += 1
    close(pickle.loads(pickle.dumps(paths))(T), values)
    close(copy.deepcopy(paths).float()(T).double(), values, 2e-2)
    torch.save(paths.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(other(T), values)
    close(paths(T), values)


def natural_to_ordinary(model, gradients):
    """GPyTorch gives natural parameters the gradient in the expectations `m` and `S + m m'`. Undo that."""
    for module in model.modules():
        if hasattr(module, "natural_vec"):
            tril = hasattr(module, "natural_tril_mat")
            vector, matrix = module.natural_vec, module.natural_tril_mat if tril else module.natural_mat
            natural = -matrix.tril().mT @ matrix.tril() / 2 if tril else (matrix + matrix.mT) / 2
            second = gradients[matrix]
            if tril:  # that gradient has been pushed forward to the factor
                second = -(second.mT @ matrix.tril() + matrix.tril().mT @ second).detach() / 2
            covariance = torch.linalg.inv(-2 * natural)
            mean = covariance @ vector
            total = mean @ gradients[vector] + ((covariance + mean.outer(mean)) * second).sum()
            gradients.update(zip((vector, matrix), torch.autograd.grad(total, (vector, matrix))))


@every_model
@pytest.mark.parametrize("training", [True, False], ids=["train", "eval"])
def test_rsample_is_sample_with_gradients(name, training, device):
    model, T = zoo.build(name, device)
    if training and "Bayesian" in name:
        pytest.skip("Train mode discards the samples of a fully Bayesian model")
    model.requires_grad_().train(training)
    for key, parameter in model.named_parameters():
        if key.endswith("natural_tril_mat"):  # GPyTorch's gradient assumes that it has stayed triangular
            parameter.data.tril_()
    sampler = pw.PathSampler(model, num_features=16, generator=seeded())

    def total(method):
        sampler.generator.manual_seed(1)
        return method(2)(T).sin().sum()

    value = total(sampler.rsample)
    close(value, total(sampler.sample), 1e-7)
    parameters = dict(model.named_parameters())
    if not training and "chained inputs" in name:  # in eval mode BoTorch keeps its warped training inputs as they are
        parameters = {key: parameter for key, parameter in parameters.items() if "input_transform" not in key}
    gradients = torch.autograd.grad(value, list(parameters.values()), materialize_grads=True)
    natural_to_ordinary(model, gradients := dict(zip(parameters.values(), gradients)))
    steps = {parameter: torch.randn_like(parameter) for parameter in gradients}
    for key, parameter in parameters.items():
        if "natural" in key and parameter.dim() == 2:
            steps[parameter] = steps[parameter].tril() if "tril" in key else steps[parameter] + steps[parameter].mT

    def moved(size):
        for parameter, step in steps.items():
            parameter.data += size * step
        return total(sampler.sample)

    # High frequencies need a short step. A grid has none, but its nearly singular factor has round-off of 1e-6.
    h = 3e-3 if name == "GridInterpolationKernel" else 1e-7
    numerical = (moved(h) - moved(-2 * h)) / (2 * h)
    close(sum((gradients[parameter] * step).sum() for parameter, step in steps.items()), numerical, 1e-3)


@every_model
def test_condition_follows_the_gaussian_formula(name, device):
    model, T = zoo.build(name, device)
    mean, covariance = oracle(name, model, T)
    paths = pw.sample_posterior(model, 2000, num_features=32, independent_bases=True)
    points = -1 if paths.num_outputs is None else -2
    deviations = covariance.diagonal(dim1=-2, dim2=-1).sqrt().reshape(mean.shape)
    y, noise = mean + deviations * torch.randn_like(mean), 0.3 * deviations.square()
    for rows in (slice(0, 2), slice(2, 3)):
        parts = (part.narrow(points, rows.start, rows.stop - rows.start) for part in (y, noise))
        paths = paths.condition(T[rows], *parts)
    seen = 3 * covariance.shape[-1] // 5
    y, noise, mean = (part.reshape(covariance.shape[:-1]) for part in (y, noise, mean))
    gain = torch.linalg.solve(
        covariance[..., :seen, :seen] + noise[..., :seen].diag_embed(), covariance[..., :seen, :]
    ).mT
    mean = mean + (gain @ (y - mean)[..., :seen, None])[..., 0]
    assert_gaussian(paths(T), mean, covariance - gain @ covariance[..., :seen, :])


@every_model
def test_every_tensor_is_made_on_the_models_device(name):
    model, T = zoo.build(name)
    expected = pw.sample_posterior(model, 3, num_features=16, generator=seeded())(T)
    generator, x = seeded(), T.clone().requires_grad_()
    with torch.device("meta"):
        paths = pw.sample_posterior(model, 3, num_features=16, generator=generator)
        values = paths(x)
        values.sum().backward()
        paths[1:](T.expand(2, -1, -1), paired=True)
        paths.condition(T, values[0].detach(), 0.1)(T)
    close(values, expected)


@every_model
def test_evaluation_on_a_fake_gpu(name):
    """Fake tensors refuse mixed devices, and any read of a value by the host."""
    if name.startswith(
        ("MultiTaskGP", "LCEMGP", "SaasFullyBayesianMulti", "FullyBayesianSingle", "SingleTaskGP: chained", "SPDE")
    ):
        pytest.skip("BoTorch's own forward or transform, or SciPy's sparse solver, reads values on the host")
    if name.startswith(("MeshMatern", "LCEAGP", "SingleTaskGP: filtered")):
        pytest.skip("A CPU build of torch cannot index fake CUDA tensors")
    model, T = zoo.build(name)
    paths = pw.sample_posterior(model, 3, num_features=16)
    shape = paths(T).shape
    with FakeTensorMode():
        moved = replicate(paths, lambda t: torch.empty(t.shape, dtype=t.dtype, device="cuda"))
        x = torch.empty(3, *T.shape, device="cuda")
        for values in (moved(torch.empty(T.shape, device="cuda")), moved(x, paired=True)):
            assert values.device.type == "cuda" and values.shape == shape


@pytest.mark.parametrize("name", zoo.KERNELS)
def test_features_approach_the_kernel(name, device):
    """One basis of M = 8,192 frequencies has errors of about 1 / sqrt(M), times 1.7 for favouring the tail."""
    model, T = zoo.build(name, device)
    expected = model.eval().k(T).to_dense().detach()
    model.train_targets = None
    assert scaled_gap(basis_moments(model, T, num_features=2**14).covariance, expected) < 4 * 1.7 / 2**6.5
