"""The spectral mixture kernel, whose spectrum in each column is a mixture of Gaussians."""

import math

from gpytorch import kernels
from torch import Tensor

from ..utils.random import Randomness
from .expansion import KernelExpansion, KernelInputs, Summand, called_kernel, per_column, rule
from .spectra import Frequencies, Spectrum, choose, gaussian_radii, random_signs, shuffled_uniforms


def _of_components(parameter: Tensor, components: Tensor) -> Tensor:
    """Look up a parameter `(*B, Q)` for the chosen `components`, `(*B, P, M)`."""
    return parameter.gather(-1, components.flatten(-2)).view(components.shape)


def _mixture_spectrum(inputs: KernelInputs, weights: Tensor, means: Tensor, scales: Tensor) -> Spectrum:
    """The spectrum of one column, with `Q` components. The parameters are `(*B, Q)`, in cycles per unit of input."""

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        components, ratios = choose(weights.log(), shuffled_uniforms(tails, rng))
        centres = _of_components(means, components) * random_signs(tails, rng)
        signed_scales = _of_components(scales, components) * random_signs(tails, rng)
        cycles = centres + signed_scales * gaussian_radii(tails, num_inputs=1)
        vectors = 2 * math.pi * cycles.unsqueeze(-2)
        return Frequencies(inputs.embed(vectors), ratios)

    return Spectrum(sample)


@rule(kernels.SpectralMixtureKernel)
def _spectral_mixture(kernel: kernels.SpectralMixtureKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i sum_q weight_q exp(-2 (pi scale_qi t_i) ** 2) cos(2 pi mean_qi t_i)`, with `t = x - y`.

    GPyTorch sums the components in each column, and then multiplies the columns. The spectral density of column `i`
    mixes Gaussians at `mean_qi` and `-mean_qi`, with standard deviations `scale_qi`, in cycles per unit of input.
    """
    weights = kernel.mixture_weights  # (*B, Q)
    means = per_column(kernel.mixture_means, kernel, inputs)[..., 0, :]  # (*B, Q, d)
    scales = per_column(kernel.mixture_scales, kernel, inputs)[..., 0, :]
    covariance = called_kernel(kernel, inputs)
    if inputs.num_columns > 1:
        spectra = []
        for i in range(inputs.num_columns):
            column = inputs.select([i])
            spectra.append(_mixture_spectrum(column, weights, means[..., i], scales[..., i]))
        return KernelExpansion.single(covariance, *spectra)

    # On one column the kernel is a plain sum, so each component gets features of its own.
    summands = []
    for q in range(weights.shape[-1]):
        weight = weights.narrow(-1, q, 1)
        spectrum = _mixture_spectrum(inputs, weight, means[..., q, :], scales[..., q, :])
        summands.append(Summand(factors=(spectrum,)))
    return KernelExpansion(covariance, tuple(summands))
