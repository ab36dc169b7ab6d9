"""Kernels with finitely many features, which are then exact."""

import itertools
import math
from collections import Counter

import torch
from gpytorch import kernels
from linear_operator import to_dense

from ..bases.base import ModuleBasis, monomials
from ..bases.finite_rank import DenseRoot, DiagonalRoot, FiniteRank
from ..bases.formula import Formula, formula
from ..errors import UnsupportedError
from ..utils.checks import describe_row, require
from ..utils.linalg import jittered_cholesky
from .expansion import KernelExpansion, KernelInputs, called_kernel, rule, without_features
from .stationary import lines, per_column

_MOST_MONOMIALS = 200_000


def constant(variance: torch.Tensor, inputs: KernelInputs) -> KernelExpansion:
    """The expansion of the kernel that is `variance`, of shape `B`, everywhere."""
    one = inputs.columns.new_full((1, 1), inputs.points.shape[-1])
    return KernelExpansion.finite(monomials(one), DiagonalRoot(variance.unsqueeze(-1).sqrt()))


@rule(kernels.ConstantKernel)
def _constant(kernel: kernels.ConstantKernel, inputs: KernelInputs) -> KernelExpansion:
    return constant(kernel.constant.reshape(kernel.batch_shape), inputs)


@rule(kernels.LinearKernel)
def _linear(kernel: kernels.LinearKernel, inputs: KernelInputs) -> KernelExpansion:
    deviations = per_column(kernel.variance, kernel, inputs).squeeze(-2).sqrt()
    return KernelExpansion.finite(monomials(inputs.columns.unsqueeze(-1)), DiagonalRoot(deviations))


@rule(kernels.PolynomialKernel)
def _polynomial(kernel: kernels.PolynomialKernel, inputs: KernelInputs) -> KernelExpansion:
    power, one = kernel.power, inputs.points.shape[-1]
    if power != int(power) or power < 1 or math.comb(inputs.count + int(power), inputs.count) > _MOST_MONOMIALS:
        return without_features(kernel, inputs, f"of power {power} in {inputs.count} dimensions has too many monomials")
    # The multinomial theorem, with the offset as one more input.
    terms = list(itertools.combinations_with_replacement([*inputs.dims, one], int(power)))
    ways = [math.factorial(int(power)) / math.prod(map(math.factorial, Counter(t).values())) for t in terms]
    powers = inputs.columns.new_tensor(terms)
    offset = kernel.offset.reshape(*kernel.batch_shape, 1)
    deviations = inputs.points.new_tensor(ways).sqrt() * offset ** ((powers == one).sum(-1).to(offset) / 2)
    return KernelExpansion.single(
        called_kernel(kernel, inputs), FiniteRank(monomials(powers), DiagonalRoot(deviations))
    )


@formula("indicators", takes_labels=True)
def _indicators(label: torch.Tensor, count: int) -> torch.Tensor:
    """One function for each of the labels `0 .. count - 1`."""
    require(
        (label > -1) & (label < count),
        lambda at: f"X holds the task index {describe_row(label, at)}, but must be in 0..{count - 1}.",
    )
    return (label.long() == torch.arange(count, device=label.device)).to(label.dtype)


@rule(kernels.IndexKernel, "botorch.models.kernels.positive_index.PositiveIndexKernel")
def _index(kernel: kernels.IndexKernel, inputs: KernelInputs) -> KernelExpansion:
    if inputs.count != 1:
        return without_features(
            kernel, inputs, f"on {inputs.count} columns has no feature map (set active_dims to one)"
        )
    root = jittered_cholesky(to_dense(kernel.covar_matrix).clone())[0]
    basis = ModuleBasis([Formula(_indicators, count=root.shape[-1])], inputs.columns, root.shape[-1])
    return KernelExpansion.finite(basis, DenseRoot(root))


def _equal_lines(inputs: KernelInputs, frequencies: torch.Tensor) -> KernelExpansion:
    count = frequencies.shape[-1]
    return KernelExpansion.finite(*lines(inputs, frequencies, frequencies.new_full((count,), 1 / count)))


@rule(kernels.CosineKernel)
def _cosine(kernel: kernels.CosineKernel, inputs: KernelInputs) -> KernelExpansion:
    if inputs.count != 1:
        raise UnsupportedError(
            f"CosineKernel is not positive semi-definite in {inputs.count} dimensions, so no process has it as "
            "its covariance. Give it one column with active_dims, and multiply several if need be."
        )
    return _equal_lines(inputs, math.pi / kernel.period_length)


@rule(kernels.SpectralDeltaKernel)
def _spectral_delta(kernel: kernels.SpectralDeltaKernel, inputs: KernelInputs) -> KernelExpansion:
    return _equal_lines(inputs, (2 * math.pi * per_column(kernel.Z, kernel, inputs) / kernel.lengthscale).mT)


@rule(kernels.RFFKernel)
def _random_features(kernel: kernels.RFFKernel, inputs: KernelInputs) -> KernelExpansion:
    if not hasattr(kernel, "randn_weights"):
        raise UnsupportedError(
            "This RFFKernel has not picked its frequencies yet. Give it num_dims, or evaluate it once."
        )
    return _equal_lines(inputs, (per_column(kernel.randn_weights.mT, kernel, inputs) / kernel.lengthscale).mT)
