"""BoTorch's categorical kernel, as a spectrum over the digits of the labels."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..bases.fourier import LABEL_DIGITS
from ..utils.random import Randomness
from .expansion import KernelExpansion, KernelInputs, called_kernel, per_column, rule
from .spectra import Frequencies, LabelFrequencies, Spectrum, choose


def _column_spectrum(inputs: KernelInputs, log_rho: Tensor) -> Spectrum:
    """The spectrum of `rho + (1 - rho) [x == y]` on one column, for `log_rho` of shape `(*B, 1)`."""

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        num_bases, count = tails.shape
        log_complement = torch.log(-log_rho.expm1())
        # Term 0 is the constant, whose frequencies are zero. Term 1 is the indicator.
        terms, ratios = choose(torch.cat([log_rho, log_complement], -1), tails)
        angles = math.pi * (2 * rng.uniform(num_bases, LABEL_DIGITS, count) - 1)
        label = LabelFrequencies(inputs.columns, angles * terms.unsqueeze(-2))
        vectors = tails.new_zeros(num_bases, inputs.points.shape[-1], count)
        return Frequencies(vectors, ratios, labels=(label,))

    return Spectrum(sample, power=None)


@rule("botorch.models.kernels.categorical.CategoricalKernel")
def _categorical(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i (rho_i + (1 - rho_i) [x_i == y_i])`, with `rho_i = exp(-1 / (d lengthscale_i))`.

    With probability `rho_i`, a feature is constant in column `i`. Otherwise its frequencies on the label's digits are
    uniform on `(-pi, pi)`, which gives distinct labels unrelated phases.
    """
    lengthscale = per_column(kernel.lengthscale, kernel, inputs)
    log_rho = -1 / (inputs.num_columns * lengthscale)
    spectra = []
    for i in range(inputs.num_columns):
        spectra.append(_column_spectrum(inputs.select([i]), log_rho[..., i]))
    return KernelExpansion.single(called_kernel(kernel, inputs), *spectra)
