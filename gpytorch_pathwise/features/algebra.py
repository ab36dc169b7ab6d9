"""Kernels made of kernels: scales, sums, products and Kronecker products with a task covariance."""

import dataclasses
import itertools
import math

from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from ..bases.covariance import Kronecker, Product, Scaled, Sum
from ..utils.linalg import jittered_cholesky
from .form import Form, Inputs, Summand, opaque, rule, translate

_MOST_SUMMANDS = 1024


def _missing(forms: list[Form]) -> str | None:
    return next((form.missing for form in forms if form.missing), None)


def _times(scales: list[Tensor | None]) -> Tensor | None:
    given = [scale for scale in scales if scale is not None]
    return math.prod(given[1:], start=given[0]) if given else None


def scaled(form: Form, scale: Tensor) -> Form:
    """The form of `scale * kernel`."""
    summands = tuple(dataclasses.replace(s, scale=_times([s.scale, scale])) for s in form.summands)
    return Form(Scaled(form.covariance, scale), summands, form.missing)


def added(forms: list[Form]) -> Form:
    """The form of a sum of kernels."""
    summands = tuple(summand for form in forms for summand in form.summands)
    return Form(Sum([form.covariance for form in forms]), summands, _missing(forms))


def multiplied(forms: list[Form]) -> Form:
    """The form of a product of kernels, multiplied out."""
    if len(forms) == 1:
        return forms[0]
    covariance = Product([form.covariance for form in forms])
    if covariance.outputs > 1:
        return Form(covariance, missing="A ProductKernel of kernels with several outputs has no feature map")
    if (count := math.prod(len(form.summands) for form in forms)) > _MOST_SUMMANDS:
        return Form(covariance, missing=f"A ProductKernel that multiplies out to {count} terms has no feature map")
    summands = tuple(
        Summand(tuple(factor for s in choice for factor in s.factors), _times([s.scale for s in choice]))
        for choice in itertools.product(*(form.summands for form in forms))
    )
    return Form(covariance, summands, _missing(forms))


@rule(kernels.ScaleKernel)
def _scale(kernel: kernels.ScaleKernel, inputs: Inputs) -> Form:
    return scaled(translate(kernel.base_kernel, inputs, called=False), kernel.outputscale)


@rule(kernels.AdditiveKernel)
def _sum(kernel: kernels.AdditiveKernel, inputs: Inputs) -> Form:
    return added([translate(part, inputs) for part in kernel.kernels])


@rule(kernels.ProductKernel)
def _product(kernel: kernels.ProductKernel, inputs: Inputs) -> Form:
    return multiplied([translate(part, inputs) for part in kernel.kernels])


@rule(kernels.MultitaskKernel)
def _multitask(kernel: kernels.MultitaskKernel, inputs: Inputs) -> Form:
    data = translate(kernel.data_covar_module, inputs, called=False)
    if data.covariance.outputs > 1:
        return opaque(kernel, inputs, "over a kernel with several outputs has no feature map")
    tasks = to_dense(kernel.task_covar_module.covar_matrix)
    root = jittered_cholesky(tasks.clone())[0]
    summands = tuple(dataclasses.replace(summand, tasks=root) for summand in data.summands)
    return Form(Kronecker(data.covariance, tasks), summands, data.missing)


@rule(kernels.LCMKernel)
def _lcm(kernel: kernels.LCMKernel, inputs: Inputs) -> Form:
    return added([translate(part, inputs, called=False) for part in kernel.covar_module_list])
