"""BoTorch's contextual kernels, whose input columns come in one group for each context."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..bases.finite_rank import DenseRoot, FiniteRank, KroneckerRoot
from ..bases.fourier import Fourier
from ..utils import private
from ..utils.linalg import jittered_cholesky
from .algebra import added
from .expansion import (
    FeatureOptions,
    KernelExpansion,
    KernelInputs,
    called_kernel,
    expand_kernel,
    rule,
    with_source,
    without_features,
)
from .prior import summand_features
from .spectra import Spectrum


@rule("botorch.models.kernels.contextual_sac.SACKernel")
def _sum_over_contexts(kernel: Any, inputs: KernelInputs) -> KernelExpansion:
    parts = [expand_kernel(kernel.kernel_dict[name], inputs.select(own)) for name, own in kernel.decomposition.items()]
    return with_source(added(parts), kernel, inputs)


@rule("botorch.models.kernels.contextual_lcea.LCEAKernel")
def _correlated_contexts(kernel: Any, inputs: KernelInputs) -> KernelExpansion:
    """`f(x) = sum_c g_c(x_c)`: the `g_c` share their frequencies, and the contexts' covariance joins their weights."""
    ordered = inputs if kernel.permutation is None else inputs.select(kernel.permutation)
    size, count = kernel.num_param, kernel.num_contexts
    groups = [ordered.select(range(c * size, (c + 1) * size)) for c in range(count)]
    base = expand_kernel(kernel.base_kernel, KernelInputs.of(inputs.points.index_select(-1, groups[0].columns)))
    if len(base.summands) != 1 or not all(isinstance(factor, Spectrum) for factor in base.summands[0].factors):
        return without_features(kernel, inputs, "over a base kernel that is not stationary has no feature map")
    contexts = DenseRoot(jittered_cholesky(private.context_covariance(kernel).to(inputs.points).clone())[0])

    def draw(options: FeatureOptions) -> FiniteRank:
        centre: Tensor = options.origin.index_select(-1, groups[0].columns)
        shared = summand_features(base.summands[0], dataclasses.replace(options, origin=centre))
        frequencies = torch.stack([group.embed(shared.basis.get_buffer("frequencies")) for group in groups], -1)
        basis = Fourier(frequencies.flatten(-2), ordered.embed(centre.repeat(1, count).mT).mT)
        return FiniteRank(basis, KroneckerRoot([shared.root, contexts], [shared.basis.size, count]))

    return KernelExpansion.single(called_kernel(kernel, inputs), draw)
