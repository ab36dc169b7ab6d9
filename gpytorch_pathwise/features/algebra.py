"""Kernels made of kernels: scales, sums, products and Kronecker products with a task covariance."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import torch
from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from ..bases.covariances import Kronecker, Product, Scaled, Sum
from ..utils.linalg import collapse_constant_batch, jittered_cholesky
from .expansion import Factor, KernelExpansion, KernelInputs, Summand, expand_kernel, rule, without_features

#: A product of sums that multiplies out to more summands than this gets no features.
MAX_SUMMANDS = 1024


def first_missing(expansions: list[KernelExpansion]) -> str | None:
    """The reason of the first expansion that has no features, or None if all have them."""
    for expansion in expansions:
        if expansion.missing:
            return expansion.missing
    return None


def _multiply_scales(optional_scales: list[Tensor | None]) -> Tensor | None:
    """The product of some scales, where None stands for 1."""
    scales = [scale for scale in optional_scales if scale is not None]
    if not scales:
        return None
    return math.prod(scales[1:], start=scales[0])


def _multiply_summands(summands: Sequence[Summand]) -> Summand:
    factors: list[Factor] = []
    for summand in summands:
        factors.extend(summand.factors)
    scale = _multiply_scales([summand.scale for summand in summands])
    return Summand(tuple(factors), scale)


def scaled(expansion: KernelExpansion, scale: Tensor) -> KernelExpansion:
    """The expansion of `scale * kernel`."""
    summands = []
    for summand in expansion.summands:
        total_scale = _multiply_scales([summand.scale, scale])
        summands.append(dataclasses.replace(summand, scale=total_scale))
    covariance = Scaled(expansion.covariance, scale)
    return KernelExpansion(covariance, tuple(summands), expansion.missing, parts=(expansion,))


def added(expansions: list[KernelExpansion]) -> KernelExpansion:
    """The expansion of a sum of kernels."""
    summands: list[Summand] = []
    for expansion in expansions:
        summands.extend(expansion.summands)
    covariance = Sum([expansion.covariance for expansion in expansions])
    return KernelExpansion(covariance, tuple(summands), first_missing(expansions), parts=tuple(expansions))


def multiplied(expansions: list[KernelExpansion]) -> KernelExpansion:
    """The expansion of a product of kernels, multiplied out."""
    if len(expansions) == 1:
        return expansions[0]
    covariance = Product([expansion.covariance for expansion in expansions])
    if covariance.outputs > 1:
        reason = "A ProductKernel of kernels with several outputs has no feature map"
        return KernelExpansion(covariance, missing=reason)

    sums = [expansion.summands for expansion in expansions]
    num_summands = math.prod(map(len, sums))
    if num_summands > MAX_SUMMANDS:
        reason = f"A ProductKernel that multiplies out to {num_summands} terms has no feature map"
        return KernelExpansion(covariance, missing=reason)
    summands = tuple(_multiply_summands(choice) for choice in itertools.product(*sums))
    return KernelExpansion(covariance, summands, first_missing(expansions), parts=tuple(expansions))


def task_root(task_covariance: Tensor, is_traced: bool = False) -> Tensor:
    """The lower Cholesky factor of a covariance `(*B, T, T)` between tasks, with jitter if it needs any."""
    if is_traced:  # a graph cannot search for jitter, so it raises an error for a singular matrix
        return torch.linalg.cholesky(task_covariance)
    root, _ = jittered_cholesky(task_covariance.clone())  # jitter would overwrite the diagonal
    return root


def with_tasks(expansion: KernelExpansion, tasks: Tensor, is_traced: bool = False) -> KernelExpansion:
    """The expansion of the Kronecker product of a kernel with the covariance `tasks`, `(*B, T, T)`."""
    root = task_root(tasks, is_traced=is_traced)
    summands = tuple(dataclasses.replace(summand, task_root=root) for summand in expansion.summands)
    return KernelExpansion(Kronecker(expansion.covariance, tasks), summands, expansion.missing, parts=(expansion,))


@rule(kernels.ScaleKernel)
def _scale(kernel: kernels.ScaleKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = outputscale * base`. The features are those of `base`, times `sqrt(outputscale)`."""
    base = expand_kernel(kernel.base_kernel, inputs, use_active_dims=False)
    outputscale = kernel.outputscale if inputs.is_traced else collapse_constant_batch(kernel.outputscale, 0)
    return scaled(base, outputscale)


@rule(kernels.AdditiveKernel)
def _sum(kernel: kernels.AdditiveKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = sum_i k_i`. The features of the `k_i` are concatenated."""
    return added([expand_kernel(child, inputs) for child in kernel.kernels])


@rule(kernels.ProductKernel)
def _product(kernel: kernels.ProductKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = prod_i k_i`. The spectra of stationary `k_i` are convolved, and other features form a tensor product."""
    return multiplied([expand_kernel(child, inputs) for child in kernel.kernels])


@rule(kernels.MultitaskKernel)
def _multitask(kernel: kernels.MultitaskKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = kron(k_data, L L')` for the task covariance `L L'`. The features are `kron(phi_data, L)`."""
    data_expansion = expand_kernel(kernel.data_covar_module, inputs, use_active_dims=False)
    if data_expansion.covariance.outputs > 1:
        return without_features(kernel, inputs, "over a kernel with several outputs has no feature map")
    task_covariance = to_dense(kernel.task_covar_module.covar_matrix)
    return with_tasks(data_expansion, task_covariance, is_traced=inputs.is_traced)


@rule(kernels.LCMKernel)
def _linear_coregionalization(kernel: kernels.LCMKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = sum_i kron(k_i, B_i)`, a sum of multitask kernels. Their features are concatenated."""
    return added([expand_kernel(child, inputs, use_active_dims=False) for child in kernel.covar_module_list])
