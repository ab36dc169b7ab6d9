"""Deep GPs, training through draws, and convolutional layers."""

import pickle

import gpytorch
import pytest
import torch
import zoo
from gpytorch import settings
from helpers import assert_gaussian, close, data, seeded, shake
from torch import nn
from zoo import Deep

import gpytorch_pathwise as pw


@pytest.mark.parametrize(("skip", "outputs"), [(False, None), (True, 2)])
def test_deep_draws_are_functions_with_the_models_marginals(skip, outputs):
    model, X = Deep(skip, outputs), torch.rand(3, 2)
    paths = pw.sample_posterior(model, 8000, 32, independent_bases=True)
    values = paths(X)
    with settings.num_likelihood_samples(8000), torch.no_grad():
        expected = model(X).rsample()
    assert values.shape == expected.shape
    for power in (1, 2):
        ours, theirs = values**power, expected**power
        assert ((ours.mean(0) - theirs.mean(0)).abs() < 5 * ((ours.var(0) + theirs.var(0)) / 8000).sqrt()).all()
    few = paths[:4]
    close(few(X[1:]), values[:4, 1:])
    close(few(X.expand(4, 2, 3, 2), paired=True)[:, 1], values[:4])
    last, first = few.layers
    hidden = torch.cat([first(X), X.expand(4, 3, 2)], -1) if skip else first(X)
    close(last(hidden, paired=True), values[:4])
    close(pickle.loads(pickle.dumps(few))(X), values[:4])
    assert torch.autograd.gradcheck(few, X.requires_grad_(), fast_mode=True)
    with pytest.raises(pw.UnsupportedError, match="not Gaussian"):
        few.condition(X, values[0])


def test_training_a_deep_gp_by_rsample():
    model, (X, y), likelihood = Deep().train(), data(30), gpytorch.likelihoods.GaussianLikelihood()
    sampler, optimizer, losses = (
        pw.PathSampler(model, 32),
        torch.optim.Adam([*model.parameters(), *likelihood.parameters()], 0.05),
        [],
    )
    for _ in range(60):
        optimizer.zero_grad()
        losses.append(
            model.variational_strategy.kl_divergence() - likelihood(sampler.rsample(8)(X)).log_prob(y).mean(0).sum()
        )
        losses[-1].backward()
        optimizer.step()
    assert all(p.grad.abs().sum() > 0 for p in model.parameters())
    assert max(losses[-10:]) < min(losses[:3])


def test_rsample_gradients_agree_with_the_closed_form_in_expectation():
    (model, X), likelihood = zoo.build("VariationalStrategy"), gpytorch.likelihoods.GaussianLikelihood()
    y, sampler = torch.randn(5), pw.PathSampler(model, 64)

    def gradient(value):
        return torch.cat([part.flatten() for part in torch.autograd.grad(value, list(model.parameters()))])

    exact = gradient(likelihood.expected_log_prob(y, model.train()(X)).sum())
    estimates = torch.stack(
        [gradient(likelihood(sampler.rsample(200)(X)).log_prob(y).mean(0).sum()) for _ in range(100)]
    )
    assert ((estimates.mean(0) - exact).abs() <= 5 * estimates.std(0) / 10).all()


LAYERS = [
    (pw.deep.Conv2d, (2, 3, (2, 3)), {"stride": 2, "padding": 1}),
    (pw.deep.Conv2d, (2, 1, 2), {"dilation": (2, 1), "padding": "same"}),
    (pw.deep.DepthwiseConv2d, (2, 4, 2), {"stride": (1, 2)}),
    (pw.deep.ConvTranspose2d, (2, 2, 3), {"stride": 2, "padding": 2, "output_padding": 1}),
    (pw.deep.ConvTranspose2d, (2, 1, 2), {"padding": 3, "dilation": 2, "stride": (3, 2)}),
]


def torch_patches(cls, sizes, options, x):
    """Patches as torch's own layer sees them, from one-hot filters: `(channels, kh * kw, H', W')`."""
    transposed = cls is pw.deep.ConvTranspose2d
    size = nn.Conv2d(1, 1, sizes[2]).kernel_size
    filters = torch.eye(size[0] * size[1]).view(-1, 1, *size)
    if transposed:
        return nn.functional.conv_transpose2d(x.transpose(0, 1), filters.flip(-2, -1).transpose(0, 1), **options)
    return nn.functional.conv2d(x.transpose(0, 1), filters, **options)


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(("cls", "sizes", "options"), LAYERS)
def test_layers_match_the_dense_kernel_on_patches(cls, sizes, options):
    layer, x = shake(cls(*sizes, **options, num_inducing=4, num_features=512)), torch.randn(1, 2, 3, 4)
    patches = torch_patches(cls, sizes, options, x)
    size, patches = (patches.shape[-2:], patches.flatten(2).reshape(layer.groups, -1, patches.shape[-2:].numel()).mT)
    with torch.no_grad():
        Z, copies = layer.inducing_patches, sizes[1] // layer.groups
        factor = torch.linalg.cholesky(layer.kernel(Z).to_dense() + 1e-6 * torch.eye(4))
        white = torch.linalg.solve_triangular(
            factor, layer.kernel(Z, patches).to_dense(), upper=False
        ).repeat_interleave(copies, 0)
        mean, spread = (layer.whitened_mean.unsqueeze(1) @ white)[:, 0], layer.whitened_root.tril().mT @ white
        blocks = layer.kernel(patches).to_dense().repeat_interleave(copies, 0) - white.mT @ white + spread.mT @ spread
        close(layer.mean(x), mean.view(1, -1, *size))
        samples = torch.cat([layer(x.expand(100, -1, -1, -1)) for _ in range(30)])
    assert samples.shape[1:] == (sizes[1], *size)
    assert_gaussian(samples, mean, torch.block_diag(*blocks))


def test_kl_initialisation_and_gradients(device):
    layer, x = (
        shake(pw.deep.Conv2d(2, 3, 3, 2, 1, num_inducing=6, num_features=8, residual=True)).to(device),
        torch.rand(4, 2, 6, 6, device=device),
    )
    root = layer.whitened_root.tril()
    q = torch.distributions.MultivariateNormal(layer.whitened_mean, root @ root.mT)
    close(
        layer.kl_divergence(),
        torch.distributions.kl_divergence(q, type(q)(0 * q.mean, torch.eye(6, device=device))).sum(),
        1e-6,
    )
    with torch.device("meta"):
        start = layer.initialize(x, seeded())
        values = layer(x, seeded())
    close(start, layer.mix(nn.functional.interpolate(x, 3, mode="bilinear", antialias=True)))
    close(layer.kernel.base_kernel.lengthscale[0, 0], torch.pdist(layer.inducing_patches[0]).median())
    assert torch.equal(values, layer(x, seeded())) and layer(x[0]).shape == (3, 3, 3)
    assert all(part.abs().sum() > 0 for part in torch.autograd.grad(values.square().sum(), list(layer.parameters())))
    assert torch.autograd.gradcheck(lambda x: layer(x, seeded()), x.requires_grad_(), fast_mode=True)
    with pytest.raises(ValueError, match=r"\(N, 2, H, W\)"):
        layer(x[:, :1])


@pytest.mark.parametrize(("cls", "sizes", "options"), LAYERS[::2])
def test_a_frozen_draw_of_a_layer_is_one_function(cls, sizes, options):
    layer, x = shake(cls(*sizes, **options, num_inducing=4, residual=True)), torch.randn(3, 2, 5, 6)
    draws = layer.sample(4, seeded())
    values = draws(x)
    assert values.shape == (4, *layer(x).shape) and not values.requires_grad and not list(draws.parameters())
    close(values[[0, 1, 2], [0, 1, 2]], layer.sample(4, seeded()).forward(x[[0, 1, 2, 0]], paired=True)[:3])
    close(values[:3].diagonal().movedim(-1, 0), layer(x[[0, 1, 2, 0]], seeded())[:3])
    many = layer.sample(2000)(x[0])
    assert ((many.mean(0) - layer.mean(x[0])).abs() < 5 * many.std(0) / 2000**0.5).all()
    shake(layer)
    close(draws.train()(x[1]), values[:, 1])
    assert layer.sample()(x).shape == values.shape[1:]
    assert torch.autograd.gradcheck(draws, x.requires_grad_(), fast_mode=True)
