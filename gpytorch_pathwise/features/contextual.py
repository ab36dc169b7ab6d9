"""BoTorch's contextual kernels, whose input columns come in one group `x_c` for each context `c`."""

import dataclasses

import torch
from gpytorch.kernels import Kernel

from ..bases.finite_rank import FiniteRank
from ..bases.fourier import Fourier
from ..bases.roots import DenseRoot, KroneckerRoot
from ..utils import private
from .algebra import added, task_root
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


@rule("botorch.models.kernels.contextual_sac.SACKernel")
def _independent_contexts(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_c k_c(x_c, y_c)`. Each context has its own features."""
    expansions = []
    for context, columns in kernel.decomposition.items():
        expansions.append(expand_kernel(kernel.kernel_dict[context], inputs.select(columns)))
    return with_source(added(expansions), kernel, inputs)


@rule("botorch.models.kernels.contextual_lcea.LCEAKernel")
def _correlated_contexts(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_{b, c} C[b, c] base(x_b, y_c)`, for a covariance `C` between contexts.

    A draw is `f(x) = sum_c g_c(x_c)`. The `g_c` share their frequencies, which come from the spectrum of `base`, and
    their weights have covariance `C`.
    """
    ordered = inputs if kernel.permutation is None else inputs.select(kernel.permutation)
    group_size = kernel.num_param
    num_contexts = kernel.num_contexts
    groups = []
    for context in range(num_contexts):
        start = context * group_size
        groups.append(ordered.select(range(start, start + group_size)))

    base = expand_kernel(kernel.base_kernel, KernelInputs.of(groups[0].selected_points()))
    if len(base.summands) != 1 or not base.summands[0].is_stationary:
        return without_features(kernel, inputs, "over a base kernel that is not stationary has no feature map")
    context_covariance = private.context_covariance(kernel).to(inputs.points)
    context_root = DenseRoot(task_root(context_covariance))

    def draw(options: FeatureOptions) -> FiniteRank:
        group_origin = options.origin.index_select(-1, groups[0].columns)
        group_options = dataclasses.replace(options, origin=group_origin)
        shared = summand_features(base.summands[0], group_options)
        shared_frequencies = shared.basis.get_buffer("frequencies")

        by_context = [group.embed(shared_frequencies) for group in groups]
        frequencies = torch.stack(by_context, -1).flatten(-2)  # (*B, P, d, M * contexts)
        origin = ordered.embed(group_origin.repeat(1, num_contexts).mT).mT
        root = KroneckerRoot([shared.root, context_root], [shared.basis.size, num_contexts])
        return FiniteRank(Fourier(frequencies, origin), root)

    return KernelExpansion.single(called_kernel(kernel, inputs), draw)
