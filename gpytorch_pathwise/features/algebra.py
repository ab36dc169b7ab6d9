"""Kernels made of kernels: scales, sums, products and Kronecker products with a task covariance."""

import dataclasses
import itertools
import math

from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from ..bases.covariances import Kronecker, Product, Scaled, Sum
from ..utils.linalg import collapse, jittered_cholesky
from .expansion import KernelExpansion, KernelInputs, Summand, expand_kernel, rule, without_features

MOST_SUMMANDS = 1024


def _missing(expansions: list[KernelExpansion]) -> str | None:
    return next((expansion.missing for expansion in expansions if expansion.missing), None)


def _times(scales: list[Tensor | None]) -> Tensor | None:
    given = [scale for scale in scales if scale is not None]
    return math.prod(given[1:], start=given[0]) if given else None


def scaled(expansion: KernelExpansion, scale: Tensor) -> KernelExpansion:
    """The expansion of `scale * kernel`."""
    summands = tuple(dataclasses.replace(s, scale=_times([s.scale, scale])) for s in expansion.summands)
    return KernelExpansion(Scaled(expansion.covariance, scale), summands, expansion.missing)


def added(expansions: list[KernelExpansion]) -> KernelExpansion:
    """The expansion of a sum of kernels."""
    summands = tuple(summand for expansion in expansions for summand in expansion.summands)
    return KernelExpansion(Sum([expansion.covariance for expansion in expansions]), summands, _missing(expansions))


def multiplied(expansions: list[KernelExpansion]) -> KernelExpansion:
    """The expansion of a product of kernels, multiplied out."""
    if len(expansions) == 1:
        return expansions[0]
    covariance = Product([expansion.covariance for expansion in expansions])
    if covariance.outputs > 1:
        return KernelExpansion(covariance, missing="A ProductKernel of kernels with several outputs has no feature map")
    if (count := math.prod(len(expansion.summands) for expansion in expansions)) > MOST_SUMMANDS:
        return KernelExpansion(
            covariance, missing=f"A ProductKernel that multiplies out to {count} terms has no feature map"
        )
    summands = tuple(
        Summand(tuple(factor for s in choice for factor in s.factors), _times([s.scale for s in choice]))
        for choice in itertools.product(*(expansion.summands for expansion in expansions))
    )
    return KernelExpansion(covariance, summands, _missing(expansions))


def with_tasks(expansion: KernelExpansion, tasks: Tensor) -> KernelExpansion:
    """The expansion of the Kronecker product of a kernel with the covariance `tasks`, `(*B, T, T)`."""
    root = jittered_cholesky(tasks.clone())[0]
    summands = tuple(dataclasses.replace(summand, tasks=root) for summand in expansion.summands)
    return KernelExpansion(Kronecker(expansion.covariance, tasks), summands, expansion.missing)


@rule(kernels.ScaleKernel)
def _scale(kernel: kernels.ScaleKernel, inputs: KernelInputs) -> KernelExpansion:
    return scaled(expand_kernel(kernel.base_kernel, inputs, called=False), collapse(kernel.outputscale, 0))


@rule(kernels.AdditiveKernel)
def _sum(kernel: kernels.AdditiveKernel, inputs: KernelInputs) -> KernelExpansion:
    return added([expand_kernel(part, inputs) for part in kernel.kernels])


@rule(kernels.ProductKernel)
def _product(kernel: kernels.ProductKernel, inputs: KernelInputs) -> KernelExpansion:
    return multiplied([expand_kernel(part, inputs) for part in kernel.kernels])


@rule(kernels.MultitaskKernel)
def _multitask(kernel: kernels.MultitaskKernel, inputs: KernelInputs) -> KernelExpansion:
    data = expand_kernel(kernel.data_covar_module, inputs, called=False)
    if data.covariance.outputs > 1:
        return without_features(kernel, inputs, "over a kernel with several outputs has no feature map")
    return with_tasks(data, to_dense(kernel.task_covar_module.covar_matrix))


@rule(kernels.LCMKernel)
def _lcm(kernel: kernels.LCMKernel, inputs: KernelInputs) -> KernelExpansion:
    return added([expand_kernel(part, inputs, called=False) for part in kernel.covar_module_list])
