"""Stationary kernels, by their spectra."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from gpytorch import kernels
from gpytorch.kernels import keops
from torch import Tensor

from ..bases import closed_forms, radial
from ..bases.covariances import CalledKernel, WithOperator
from ..bases.finite_rank import DiagonalRoot, FiniteRank, Root
from ..bases.formula import Formula
from ..bases.fourier import DIGITS, Fourier
from ..ops import RBF, Profile, matern
from ..utils.linalg import collapse
from ..utils.random import Randomness
from . import spectra, wendland
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, Summand, called_kernel, rule, without_features
from .prior import fourier_features
from .spectra import Frequencies, Spectrum

# How strongly a Matern kernel of order 0, 1 and 2 favours its tail. A heavy tail is reached with a small
# power, and a large one would give it frequencies whose phases have no digits left.
_MATERN_POWERS = (2.0, 4.0, 5.0)


def per_column(parameter: Tensor, kernel: kernels.Kernel, inputs: KernelInputs) -> Tensor:
    """A parameter `(*B, 1, 1 or d)`, with one entry for each input column."""
    if parameter.shape[-1] not in (1, inputs.count):
        raise ValueError(
            f"{type(kernel).__name__} has parameters for {parameter.shape[-1]} input columns, but gets "
            f"{inputs.count}. Check num_inputs, ard_num_dims and active_dims."
        )
    return parameter.expand(*parameter.shape[:-1], inputs.count)


def _isotropic(
    inputs: KernelInputs, inverse_lengthscales: Tensor, radii: Callable[[Tensor, Randomness], Tensor], power: float
) -> Spectrum:
    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        unit = spectra.directions(tails, inputs.count, rng) * radii(tails, rng).unsqueeze(-2)
        return Frequencies(inputs.embed(unit * inverse_lengthscales.unsqueeze(-1)), torch.ones_like(tails))

    return Spectrum(sample, power)


def _smooth(kernel: kernels.Kernel, inputs: KernelInputs, nu: float) -> tuple[Tensor, Profile, Spectrum]:
    """The inverse length scales, profile and spectrum of a Matern kernel, or of an RBF kernel if `nu` is infinite."""
    # Members of a batch with equal length scales then share their basis functions.
    inverse, count = 1 / per_column(collapse(kernel.lengthscale, 2), kernel, inputs), inputs.count
    if nu == math.inf:
        spectrum = _isotropic(inputs, inverse, lambda u, _: spectra.gaussian_radii(u, count), 5.0)
        return inverse / math.sqrt(2), RBF, spectrum
    inverse_lengthscales, order = math.sqrt(2 * nu) * inverse, int(nu)
    spectrum = _isotropic(
        inputs, inverse_lengthscales, lambda u, _: spectra.matern_radii(u, count, nu), _MATERN_POWERS[order]
    )
    return inverse_lengthscales, matern(nu), spectrum


@rule(kernels.RBFKernel, kernels.MaternKernel)
def _rbf_or_matern(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    nu = kernel.nu if isinstance(kernel, (kernels.MaternKernel, keops.MaternKernel)) else math.inf
    if nu not in (0.5, 1.5, 2.5, math.inf):
        return without_features(kernel, inputs, f"with nu = {nu} has no feature map")
    inverse_lengthscales, profile, spectrum = _smooth(kernel, inputs, nu)
    return KernelExpansion.single(
        radial.Radial(None if inputs.is_everything else inputs.columns, inverse_lengthscales, profile), spectrum
    )


@rule(kernels.RQKernel)
def _rational_quadratic(kernel: kernels.RQKernel, inputs: KernelInputs) -> KernelExpansion:
    inverse, alpha = 1 / per_column(kernel.lengthscale, kernel, inputs), kernel.alpha.unsqueeze(-1)

    def radii(tails: Tensor, rng: Randomness) -> Tensor:  # an RBF kernel with a gamma-distributed precision
        first, second = spectra.split_tails(tails, 2, rng)
        root = spectra.smooth_on_host(lambda a, u: np.sqrt(scipy.special.gammainccinv(a, u) / a), alpha, first)
        return root * spectra.gaussian_radii(second, inputs.count)

    exact = Formula(closed_forms.rational_quadratic, inverse_lengthscales=inverse / math.sqrt(2), alpha=alpha)
    return KernelExpansion.single(CalledKernel(exact, inputs.columns), _isotropic(inputs, inverse, radii, 5.0))


@rule(kernels.PiecewisePolynomialKernel)
def _piecewise_polynomial(kernel: kernels.PiecewisePolynomialKernel, inputs: KernelInputs) -> KernelExpansion:
    q = kernel.q
    j = inputs.count // 2 + q + 1
    polynomials = (
        (1,),
        (1, j + 1),
        (1, j + 2, (5 * j + 3) / 3),  # as in GPyTorch; Wendland's own has j^2 + 4j + 3
        (1, j + 3, (6 * j**2 + 36 * j + 45) / 15, (j**3 + 9 * j**2 + 23 * j + 15) / 15),
    )
    profile = Profile("compact", polynomials[q], j + q)
    if (table := wendland.radial_table(profile, inputs.count)) is None:
        return without_features(
            kernel, inputs, f"with q = {q} has no usable spectral density in {inputs.count} dimensions"
        )
    inverse_lengthscales, power = (
        1 / per_column(kernel.lengthscale, kernel, inputs),
        _MATERN_POWERS[min(table[2] // 2, 2)],
    )
    spectrum = _isotropic(
        inputs, inverse_lengthscales, lambda u, _: spectra.on_host(lambda v: wendland.radii(v, table), u), power
    )
    return KernelExpansion.single(
        radial.Radial(None if inputs.is_everything else inputs.columns, inverse_lengthscales, profile), spectrum
    )


def lines(inputs: KernelInputs, frequencies: Tensor, variances: Tensor) -> tuple[Fourier, Root]:
    """The exact features of a spectrum of lines: `frequencies` `(*B, d, M)` with `variances` `(*B, M)`."""
    deviations = variances.sqrt()
    basis = Fourier(inputs.embed(frequencies).unsqueeze(-3), inputs.origin)
    return basis, DiagonalRoot(torch.cat([deviations, deviations], -1))


def _signs(tails: Tensor, rng: Randomness) -> Tensor:
    return rng.normal(*tails.shape).sign()


def _harmonics(inputs: KernelInputs, period: Tensor, lengthscale: Tensor) -> Spectrum:
    """In one dimension, `exp(a cos(t) - a)` has the mass `exp(-a) I_k(a)` at harmonics `k` and `-k`."""
    a = 1 / lengthscale
    orders = torch.arange(int(9 * a.detach().max().sqrt()) + 14, device=a.device, dtype=torch.float64)
    logs = spectra.smooth_on_host(
        lambda a, k: np.log(scipy.special.ive(k, a).clip(min=1e-70) * (2 - (k == 0))), a, orders
    )
    base = 2 * math.pi / period

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        index, ratios = spectra.choose(logs, tails)
        return Frequencies(inputs.embed((index * _signs(tails, rng) * base.unsqueeze(-1)).unsqueeze(-2)), ratios)

    basis, root = lines(inputs, (base * orders.to(a)).unsqueeze(-2), logs.clamp_min(-80).exp().to(a))
    return Spectrum(sample, exact=FiniteRank(basis, root))


@rule(kernels.PeriodicKernel)
def _periodic(kernel: kernels.PeriodicKernel, inputs: KernelInputs) -> KernelExpansion:
    period, lengthscale = (per_column(p, kernel, inputs) for p in (kernel.period_length, kernel.lengthscale))
    factors = [_harmonics(inputs.select([i]), period[..., i], lengthscale[..., i]) for i in range(inputs.count)]
    exact = Formula(closed_forms.periodic, period=period, lengthscale=lengthscale)
    return KernelExpansion.single(CalledKernel(exact, inputs.columns), *factors)


@rule(keops.RBFKernel, keops.MaternKernel, keops.PeriodicKernel)
def _keops(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    expansion = (_periodic if isinstance(kernel, keops.PeriodicKernel) else _rbf_or_matern)(kernel, inputs)
    return dataclasses.replace(expansion, covariance=WithOperator(expansion.covariance, called_kernel(kernel, inputs)))


def _gaussian_mixture(inputs: KernelInputs, weights: Tensor, means: Tensor, scales: Tensor) -> Spectrum:
    """A spectrum in one dimension with components `(*B, Q)`, in cycles."""

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        index, ratios = spectra.choose(weights.log(), spectra.shuffled(tails, rng))
        mean, scale = (p.gather(-1, index.flatten(-2)).view(index.shape) for p in (means, scales))
        cycles = mean * _signs(tails, rng) + scale * _signs(tails, rng) * spectra.gaussian_radii(tails, 1)
        return Frequencies(inputs.embed(2 * math.pi * cycles.unsqueeze(-2)), ratios)

    return Spectrum(sample)


@rule(kernels.SpectralMixtureKernel)
def _spectral_mixture(kernel: kernels.SpectralMixtureKernel, inputs: KernelInputs) -> KernelExpansion:
    # GPyTorch sums the components in each dimension, and then multiplies the dimensions.
    means, scales = (per_column(p, kernel, inputs)[..., 0, :] for p in (kernel.mixture_means, kernel.mixture_scales))
    columns = [(kernel.mixture_weights, means[..., i], scales[..., i]) for i in range(inputs.count)]
    if inputs.count > 1:
        factors = (_gaussian_mixture(inputs.select([i]), *column) for i, column in enumerate(columns))
        return KernelExpansion.single(called_kernel(kernel, inputs), *factors)
    components = zip(*(p.split(1, -1) for p in columns[0]))
    return KernelExpansion(
        called_kernel(kernel, inputs), tuple(Summand((_gaussian_mixture(inputs, *c),)) for c in components)
    )


@rule("botorch.models.kernels.categorical.CategoricalKernel")
def _categorical(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    # Each column contributes rho + (1 - rho) [x == x']: a constant, or an unrelated phase for each value.
    log_rho = -1 / (inputs.count * per_column(kernel.lengthscale, kernel, inputs))

    def column(i: int) -> Spectrum:
        def sample(tails: Tensor, rng: Randomness) -> Frequencies:
            index, ratios = spectra.choose(torch.cat([log_rho[..., i], (-log_rho[..., i].expm1()).log()], -1), tails)
            digits = math.pi * (2 * rng.uniform(len(tails), DIGITS, tails.shape[-1]) - 1) * index.unsqueeze(-2)
            none = tails.new_zeros(len(tails), inputs.points.shape[-1], tails.shape[-1])
            return Frequencies(none, ratios, ((inputs.columns[i : i + 1], digits),))

        return Spectrum(sample, power=None)

    return KernelExpansion.single(called_kernel(kernel, inputs), *map(column, range(inputs.count)))


class _Differentiated(Root, tag="differentiated root"):
    """The weights of a Fourier series and, as further outputs, of its partial derivatives."""

    frequencies: Tensor

    def __init__(self, root: Root, frequencies: Tensor) -> None:
        super().__init__(frequencies=frequencies.transpose(-3, -1).unsqueeze(-2))  # (*B, M, d, 1, P)
        self.root = root

    @property
    def rank(self) -> int:
        return self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        weights = self.root(normals).unflatten(-1, (1, -1, self.frequencies.shape[-1]))
        cosines, sines = weights.chunk(2, -4)
        slopes = torch.cat([self.frequencies * sines, -self.frequencies * cosines], -4)
        return torch.cat([weights, slopes], -3).flatten(-2).flatten(-3, -2)


@rule(kernels.RBFKernelGrad, kernels.Matern52KernelGrad)
def _with_gradients(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    inverse_lengthscales, profile, spectrum = _smooth(
        kernel, inputs, math.inf if isinstance(kernel, kernels.RBFKernelGrad) else 2.5
    )

    def draw(options: FeatureOptions) -> FiniteRank:
        values = fourier_features(spectrum, options)
        frequencies = values.basis.get_buffer("frequencies").index_select(-2, inputs.columns)
        return FiniteRank(values.basis, _Differentiated(values.root, frequencies), inputs.count + 1)

    exact = Formula(closed_forms.radial_with_gradient, inverse_lengthscales=inverse_lengthscales, profile=profile)
    return KernelExpansion.single(CalledKernel(exact, inputs.columns, inputs.count + 1), draw)
