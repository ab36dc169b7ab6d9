"""Models whose own predictions are not those that their parameters imply."""

import copy
import warnings

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Warp
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_pathwise as pw


class Plain(gpytorch.models.ExactGP):
    def __init__(self, X, y, kernel):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood.noise = 0.01
        self.kernel = kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


class Shifted(Plain):
    def __call__(self, *args, **kwargs):
        return super().__call__(*args, **kwargs) + 1.0


def years_model(kernel, cls=Plain):
    X = torch.linspace(1960, 2020, 200, dtype=torch.float32).unsqueeze(-1)
    return cls(X, X[:, 0].sin(), ScaleKernel(kernel)).float().eval()


@pytest.mark.parametrize("make_kernel", [PeriodicKernel, lambda: RBFKernel() * PeriodicKernel(), MaternKernel])
def test_calendar_years_in_float32_are_drawn_as_in_float64(make_kernel):
    torch.manual_seed(0)
    model = years_model(make_kernel())
    X = torch.tensor([[1970.25], [1999.5], [2020.75]], dtype=torch.float32)
    with torch.no_grad():
        expected = copy.deepcopy(model).double()(X.double())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)  # It depends on how the machine rounds.
        values = pw.sample_posterior(model, 2048, num_features=4096)(X).double()
    assert ((values.mean(0) - expected.mean).abs() < 0.15 * expected.stddev).all()
    assert torch.allclose(values.std(0), expected.stddev, rtol=0.15)


def test_round_off_in_the_model_is_named():
    with pytest.warns(NumericalWarning, match="Round-off spoils"):
        pw.sample_posterior(years_model(PeriodicKernel()))


def test_round_off_hides_no_real_mismatch():
    with pytest.raises(pw.UnsupportedError):
        pw.sample_posterior(years_model(PeriodicKernel(), Shifted))


def test_a_prior_without_data_refuses_nan_parameters():
    model = Plain(None, None, RBFKernel(ard_num_dims=2))
    model.kernel.raw_lengthscale.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        pw.sample_prior(model)


def warped_model():
    torch.manual_seed(0)
    X = torch.rand(12, 2, dtype=torch.float64)
    return SingleTaskGP(X, X.sum(-1, keepdim=True), input_transform=Warp(2, [0, 1]).double()).eval()


def test_a_warp_that_was_changed_in_eval_mode_warns_until_the_model_is_reset():
    model = warped_model()
    model.input_transform.concentration0.data.mul_(2.0)
    with pytest.warns(UserWarning, match="model.train"):
        pw.sample_posterior(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pw.sample_posterior(model.train().eval())


def test_a_warp_gets_its_gradient_without_a_warning():
    model = warped_model()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        paths = pw.PathSampler(model).rsample(4)
        paths(torch.rand(3, 2, dtype=torch.float64)).sum().backward()
    assert model.input_transform.concentration0.grad.abs().min() > 0
