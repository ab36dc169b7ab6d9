"""Kernels that depend on a scaled distance `r = |(x - y) / lengthscale|`, by their spectra.

A frequency is a uniform direction times a random radius, divided by the length scales. The spectral densities below
are those for unit length scales, up to a constant factor.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import torch
from gpytorch import kernels
from gpytorch.kernels import keops
from torch import Tensor

from ..bases import closed_forms
from ..bases.covariances import CalledKernel, WithOperator
from ..bases.finite_rank import FiniteRank
from ..bases.formula import Formula
from ..bases.radial import Radial
from ..bases.roots import Root
from ..ops import RBF, Profile, matern
from ..utils.linalg import collapse_constant_batch
from ..utils.random import Randomness
from . import wendland
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, called_kernel, per_column, rule, without_features
from .periodic import expand_periodic
from .prior import fourier_features
from .special import differentiable_on_host, on_host
from .spectra import (
    LIGHT_TAIL_POWER,
    Frequencies,
    Spectrum,
    gaussian_radii,
    matern_radii,
    random_directions,
    split_tails,
)

# The `Spectrum.power` of a Matern kernel, by its `nu`. A small power is enough to reach a heavy tail, and a large one
# would give frequencies whose phases have no digits left.
_MATERN_TAIL_POWERS = {0.5: 2.0, 1.5: 4.0, 2.5: 5.0}


class _RadialKernel(NamedTuple):
    """The kernel `profile(|(x - y) * inverse_lengthscales| ** 2)`, with its spectrum."""

    inverse_lengthscales: Tensor  # (*B, 1, d)
    profile: Profile
    spectrum: Spectrum

    def expansion(self, inputs: KernelInputs) -> KernelExpansion:
        columns = None if inputs.has_all_columns else inputs.columns
        covariance = Radial(columns, self.inverse_lengthscales, self.profile)
        return KernelExpansion.single(covariance, self.spectrum)


def _isotropic_spectrum(
    inputs: KernelInputs,
    inverse_lengthscales: Tensor,
    radii: Callable[[Tensor, Randomness], Tensor],
    power: float = LIGHT_TAIL_POWER,
) -> Spectrum:
    """The spectrum whose frequencies, for unit length scales, have uniform directions and the lengths `radii`."""

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        unscaled = random_directions(tails, inputs.num_columns, rng) * radii(tails, rng).unsqueeze(-2)  # (*B, P, d, M)
        vectors = inputs.embed(unscaled * inverse_lengthscales.unsqueeze(-1))
        return Frequencies(vectors, ratios=torch.ones_like(tails))

    return Spectrum(sample, power)


def _shared_inverse_lengthscales(kernel: kernels.Kernel, inputs: KernelInputs) -> Tensor:
    """`1 / lengthscale`. Members of a batch with equal length scales share one entry, and so their basis functions."""
    lengthscale = kernel.lengthscale if inputs.is_traced else collapse_constant_batch(kernel.lengthscale, 2)
    return 1 / per_column(lengthscale, kernel, inputs)


def _rbf(kernel: kernels.Kernel, inputs: KernelInputs) -> _RadialKernel:
    def radii(tails: Tensor, rng: Randomness) -> Tensor:
        return gaussian_radii(tails, inputs.num_columns)

    inverse_lengthscales = _shared_inverse_lengthscales(kernel, inputs)
    spectrum = _isotropic_spectrum(inputs, inverse_lengthscales, radii)
    return _RadialKernel(inverse_lengthscales / math.sqrt(2), RBF, spectrum)


def _matern(kernel: kernels.Kernel, inputs: KernelInputs, nu: float) -> _RadialKernel:
    def radii(tails: Tensor, rng: Randomness) -> Tensor:
        return matern_radii(tails, inputs.num_columns, nu)

    inverse_lengthscales = math.sqrt(2 * nu) * _shared_inverse_lengthscales(kernel, inputs)
    spectrum = _isotropic_spectrum(inputs, inverse_lengthscales, radii, _MATERN_TAIL_POWERS[nu])
    return _RadialKernel(inverse_lengthscales, matern(nu), spectrum)


@rule(kernels.RBFKernel)
def _expand_rbf(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = exp(-r^2 / 2)`. The spectral density is the standard normal, `exp(-|w|^2 / 2)`."""
    return _rbf(kernel, inputs).expansion(inputs)


@rule(kernels.MaternKernel)
def _expand_matern(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = p(s) exp(-s)` with `s = sqrt(2 nu) r`, where `p` is `1`, `1 + s` or `1 + s + s^2 / 3`.

    The spectral density is Student's t, `(1 + |w|^2 / (2 nu)) ** -(nu + d / 2)`.
    """
    nu = kernel.nu
    if nu == math.inf:
        return _expand_rbf(kernel, inputs)
    if nu not in tuple(_MATERN_TAIL_POWERS):
        return without_features(kernel, inputs, f"with nu = {nu} has no feature map")
    return _matern(kernel, inputs, float(nu)).expansion(inputs)


def _root_precisions(alpha: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """The roots of the values that a gamma variable of shape `alpha` and mean 1 exceeds with probabilities `tails`."""
    return np.sqrt(scipy.special.gammainccinv(alpha, tails) / alpha)


@rule(kernels.RQKernel)
def _expand_rational_quadratic(kernel: kernels.RQKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = (1 + r^2 / (2 alpha)) ** -alpha`.

    This is the mean of `exp(-t r^2 / 2)` over a gamma-distributed precision `t` of shape `alpha` and mean 1. So a
    frequency is `sqrt(t)` times a standard normal vector.
    """
    inverse_lengthscales = 1 / per_column(kernel.lengthscale, kernel, inputs)
    alpha = kernel.alpha.unsqueeze(-1)

    def radii(tails: Tensor, rng: Randomness) -> Tensor:
        precision_tails, normal_tails = split_tails(tails, 2, rng)
        root_precisions = differentiable_on_host(_root_precisions, alpha, precision_tails)
        return root_precisions * gaussian_radii(normal_tails, inputs.num_columns)

    closed_form = Formula(
        closed_forms.rational_quadratic, inverse_lengthscales=inverse_lengthscales / math.sqrt(2), alpha=alpha
    )
    spectrum = _isotropic_spectrum(inputs, inverse_lengthscales, radii)
    return KernelExpansion.single(CalledKernel(closed_form, inputs.columns), spectrum)


def _piecewise_polynomial_profile(q: int, num_inputs: int) -> Profile:
    j = num_inputs // 2 + q + 1
    quadratic_for_q2 = (5 * j + 3) / 3  # as in GPyTorch; Wendland's own has j^2 + 4j + 3 in place of 5j + 3
    quadratic_for_q3 = (6 * j**2 + 36 * j + 45) / 15
    cubic_for_q3 = (j**3 + 9 * j**2 + 23 * j + 15) / 15
    coefficients_by_q = {  # from the constant term up
        0: (1,),
        1: (1, j + 1),
        2: (1, j + 2, quadratic_for_q2),
        3: (1, j + 3, quadratic_for_q3, cubic_for_q3),
    }
    return Profile("compact", coefficients_by_q[q], j + q)


@rule(kernels.PiecewisePolynomialKernel)
def _expand_piecewise_polynomial(kernel: kernels.PiecewisePolynomialKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = max(1 - r, 0) ** (j + q) * p(r)`, with `j = d // 2 + q + 1` and a polynomial `p` of degree `q`.

    The spectral density comes from a numerical Hankel transform; see `wendland.py`.
    """
    profile = _piecewise_polynomial_profile(kernel.q, inputs.num_columns)
    table = wendland.radial_table(profile, inputs.num_columns)
    if table is None:
        reason = f"with q = {kernel.q} has no usable spectral density in {inputs.num_columns} dimensions"
        return without_features(kernel, inputs, reason)

    def radii(tails: Tensor, rng: Randomness) -> Tensor:
        return on_host(table.quantiles, tails)

    # The tail mass of a Matern spectrum falls with the exponent 2 nu.
    similar_nu = min(table.tail_exponent / 2, max(_MATERN_TAIL_POWERS))
    inverse_lengthscales = 1 / per_column(kernel.lengthscale, kernel, inputs)
    spectrum = _isotropic_spectrum(inputs, inverse_lengthscales, radii, _MATERN_TAIL_POWERS[similar_nu])
    return _RadialKernel(inverse_lengthscales, profile, spectrum).expansion(inputs)


@rule(keops.RBFKernel, keops.MaternKernel, keops.PeriodicKernel)
def _expand_keops(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """These have the formulas and spectra of the plain kernels, and keep KeOps's matrix products for the solver."""
    if isinstance(kernel, keops.PeriodicKernel):
        expansion = expand_periodic(kernel, inputs)
    elif isinstance(kernel, keops.MaternKernel):
        expansion = _expand_matern(kernel, inputs)
    else:
        expansion = _expand_rbf(kernel, inputs)
    covariance = WithOperator(expansion.covariance, called_kernel(kernel, inputs))
    return dataclasses.replace(expansion, covariance=covariance)


class _Differentiated(Root, tag="differentiated root"):
    """The weights of a Fourier series and, as further outputs, those of its partial derivatives."""

    frequencies: Tensor  # (*B, M, d, 1, P)

    def __init__(self, root: Root, frequencies: Tensor) -> None:
        super().__init__(frequencies=frequencies.transpose(-3, -1).unsqueeze(-2))
        self.root = root

    @property
    def rank(self) -> int:
        return self.root.rank

    def forward(self, normals: Tensor) -> Tensor:
        num_bases = self.frequencies.shape[-1]
        weights = self.root(normals).unflatten(-1, (1, -1, num_bases))  # (*B, 2 M, 1, S / P, P)
        cosine_weights, sine_weights = weights.chunk(2, -4)
        # The derivative of a cos(w x) + b sin(w x) is w b cos(w x) - w a sin(w x).
        derivative_weights = torch.cat([self.frequencies * sine_weights, -self.frequencies * cosine_weights], -4)
        all_weights = torch.cat([weights, derivative_weights], -3)  # (*B, 2 M, 1 + d, S / P, P)
        return all_weights.flatten(-2).flatten(-3, -2)


@rule(kernels.RBFKernelGrad, kernels.Matern52KernelGrad)
def _expand_with_gradients(kernel: kernels.Kernel, inputs: KernelInputs) -> KernelExpansion:
    """The joint covariance of an RBF or Matern-5/2 process and its `d` partial derivatives.

    The features are the Fourier features of the process, with their derivatives as further outputs.
    """
    is_rbf = isinstance(kernel, kernels.RBFKernelGrad)
    radial = _rbf(kernel, inputs) if is_rbf else _matern(kernel, inputs, nu=2.5)
    outputs = inputs.num_columns + 1

    def draw(options: FeatureOptions) -> FiniteRank:
        features = fourier_features(radial.spectrum, options)
        frequencies = features.basis.get_buffer("frequencies").index_select(-2, inputs.columns)
        return FiniteRank(features.basis, _Differentiated(features.root, frequencies), outputs)

    closed_form = Formula(
        closed_forms.radial_with_gradient, inverse_lengthscales=radial.inverse_lengthscales, profile=radial.profile
    )
    return KernelExpansion.single(CalledKernel(closed_form, inputs.columns, outputs), draw)
