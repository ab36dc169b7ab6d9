"""Additive and product structure: kernels on single columns, and their interactions.

The interaction of degree `r` of the kernels `k_1 .. k_d` is `e_r`, the sum of all products of `r` of them.
"""

import itertools
import math
import operator
from collections.abc import Callable
from functools import partial, reduce

import torch
from gpytorch import kernels
from torch import Tensor, nn

from ..bases.covariances import CalledKernel
from ..bases.formula import Formula, formula
from ..utils.modules import replicate
from ..utils.random import Randomness
from .algebra import MAX_SUMMANDS, added, first_missing, multiplied, scaled
from .batches import direct_buffers
from .expansion import KernelExpansion, KernelInputs, Summand, expand_kernel, rule, with_source, without_features
from .spectra import Frequencies, LabelFrequencies, Spectrum, convolve, round_to_grid, split_tails

_MAX_SEPARATE_PRODUCTS = 8  # up to this many products of one degree get features of their own
_LOG_ODDS_STEPS = 8  # log odds are rounded to eighths

# The kernels that, under `last_dim_is_batch`, are on each column what they would be on that column alone.
_COLUMNWISE_KERNELS = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.LinearKernel,
    kernels.ScaleKernel,
    kernels.AdditiveKernel,
    kernels.ProductKernel,
    kernels.GridInterpolationKernel,
)
_PER_COLUMN_PARAMETERS = ("raw_lengthscale", "raw_period_length", "raw_variance")


def _rounded_odds(scale: Tensor) -> Tensor:
    """The odds of choosing a kernel with variance `scale`.

    They are rounded so that the choice does not move with a parameter, whose gradient is then all in the ratios.
    """
    log_scale = scale.detach().mean().clamp_min(1e-30).log()
    return round_to_grid(log_scale, _LOG_ODDS_STEPS).exp()


def _subset_totals(odds: list[Tensor], degree: int, device: torch.device) -> list[Tensor]:
    """`totals[i][r]` sums the product of the odds over all subsets of size `r` of `odds[i:]`."""
    sizes = torch.arange(degree + 1, device=device)
    totals = [(sizes == 0).double()]
    for kernel_odds in reversed(odds):
        without_kernel = totals[0]
        with_kernel = kernel_odds * nn.functional.pad(without_kernel[:-1], (1, 0))
        totals.insert(0, without_kernel + with_kernel)
    return totals


def _interaction_spectrum(summands: list[Summand], degree: int) -> Spectrum:
    """The spectrum of the sum of all products of `degree` of the stationary `summands`.

    Each frequency belongs to one random product, which is chosen in proportion to its variance by deciding on one
    summand after the other.
    """
    spectra = [convolve(summand.spectra) for summand in summands]

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        one = tails.new_ones(())
        scales = [one if summand.scale is None else summand.scale.double() for summand in summands]
        odds = [_rounded_odds(scale) for scale in scales]
        totals = _subset_totals(odds, degree, tails.device)
        factor_tails = torch.stack(split_tails(tails, degree, rng))  # (degree, P, M)

        num_to_choose = torch.full_like(tails, degree, dtype=torch.long)
        vectors = tails.new_zeros(())
        ratios = totals[0][degree]
        labels = []
        for i, spectrum in enumerate(spectra):
            total_if_skipped = totals[i + 1][num_to_choose]
            is_chosen = rng.uniform(*tails.shape) * totals[i][num_to_choose] >= total_if_skipped
            num_to_choose = num_to_choose - is_chosen.long()
            factor_index = num_to_choose.clamp_max(degree - 1).unsqueeze(0)
            drawn = spectrum.sample(factor_tails.gather(0, factor_index)[0], rng)

            mask = is_chosen.unsqueeze(-2)
            rounding_ratio = (scales[i] / odds[i])[..., None, None]
            vectors = vectors + drawn.vectors * mask
            ratios = ratios * torch.where(is_chosen, drawn.ratios * rounding_ratio, 1.0)
            for label in drawn.labels:
                labels.append(LabelFrequencies(label.column, label.vectors * mask))
        return Frequencies(vectors, ratios, tuple(labels))

    powers = [spectrum.power for spectrum in spectra if spectrum.power]
    return Spectrum(sample, power=min(powers, default=None))


def _is_one_stationary_summand(expansion: KernelExpansion) -> bool:
    if len(expansion.summands) != 1:
        return False
    summand = expansion.summands[0]
    return bool(summand.factors) and summand.is_stationary


@formula("interactions")
def _interactions(x1: Tensor, x2: Tensor, parts: nn.ModuleList, weights: Tensor) -> Tensor:
    """`sum_r weights[..., r - 1, :, :] * e_r` for the covariances `parts`."""
    degree_weights = weights.unbind(-3)
    max_degree = len(degree_weights)
    sums: list[Tensor] = []  # e_1, e_2, ... of the covariances so far
    for covariance in parts:
        matrix = covariance.forward(x1, x2)
        # The products that include this covariance, for each degree.
        products = [matrix]
        products.extend(matrix * lower_sum for lower_sum in sums[: max_degree - 1])
        updated_sums = [total + product for total, product in zip(sums, products)]
        sums = updated_sums + products[len(sums) :]
    terms = [weight * total for weight, total in zip(degree_weights, sums)]
    return reduce(operator.add, terms)


def interactions(parts: list[KernelExpansion], weights: Tensor) -> KernelExpansion:
    """The expansion of `sum_r weights[..., r - 1] * e_r`, where `e_r` sums all products of `r` of `parts`."""
    covariances = nn.ModuleList(expansion.covariance for expansion in parts)
    closed_form = Formula(_interactions, parts=covariances, weights=weights[..., None, None])
    covariance = CalledKernel(closed_form, None)
    missing = first_missing(parts)
    if missing:
        return KernelExpansion(covariance, missing=missing)

    all_stationary = all(map(_is_one_stationary_summand, parts))
    degree_weights = weights.unbind(-1)[: len(parts)]
    terms = []
    for degree, weight in enumerate(degree_weights, start=1):
        num_products = math.comb(len(parts), degree)
        if degree > 1 and num_products > _MAX_SEPARATE_PRODUCTS and all_stationary:
            summands = [expansion.summands[0] for expansion in parts]
            term = KernelExpansion.single(covariance, _interaction_spectrum(summands, degree))
        elif num_products <= MAX_SUMMANDS:
            subsets = itertools.combinations(parts, degree)
            term = added([multiplied(list(subset)) for subset in subsets])
        else:
            reason = f"A sum of {num_products:,} products of kernels has no feature map"
            return KernelExpansion(covariance, missing=reason)
        terms.append(scaled(term, weight))
    total = added(terms)
    return KernelExpansion(covariance, total.summands, total.missing, parts=tuple(parts))


def _is_columnwise(kernel: kernels.Kernel) -> bool:
    children = getattr(kernel, "kernels", ())
    children_see_all_columns = all(child.active_dims is None for child in children)
    return type(kernel) in _COLUMNWISE_KERNELS and children_see_all_columns


def _expand_on_column(base_kernel: kernels.Kernel, inputs: KernelInputs, column: int) -> KernelExpansion:
    """Expand `base_kernel` on one column, with that column's entry of each ARD parameter."""
    kernel = replicate(base_kernel)
    for module in kernel.modules():
        for name, parameter in direct_buffers(module).items():
            if name in _PER_COLUMN_PARAMETERS and parameter.shape[-1] > 1:
                setattr(module, name, parameter.narrow(-1, column, 1))
                module.ard_num_dims = 1
    return expand_kernel(kernel, inputs.select([column]), use_active_dims=False)


def _expand_by_column(
    kernel: kernels.Kernel, inputs: KernelInputs, combine: Callable[[list[KernelExpansion]], KernelExpansion]
) -> KernelExpansion:
    """Expand `kernel.base_kernel` on each column, and `combine` the expansions."""
    base_kernel = kernel.base_kernel
    base_inputs = inputs
    if base_kernel.active_dims is not None:
        base_inputs = inputs.select(base_kernel.active_dims)

    for module in base_kernel.modules():
        if not isinstance(module, kernels.Kernel):
            continue
        if not _is_columnwise(module):
            return without_features(kernel, inputs, f"over this {type(module).__name__} has no feature map")
        if getattr(module, "grid_is_dynamic", False):
            # One grid serves all columns, so it is fitted to all their values.
            values = base_inputs.selected_points().reshape(-1, 1)
            module.forward(values, values)
            module.grid_is_dynamic = False

    expansions = [_expand_on_column(base_kernel, base_inputs, column) for column in range(base_inputs.num_columns)]
    return with_source(combine(expansions), kernel, inputs)


@rule(kernels.AdditiveStructureKernel)
def _additive_structure(kernel: kernels.AdditiveStructureKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_i base(x_i, y_i)`. Each column has its own features."""
    return _expand_by_column(kernel, inputs, added)


@rule(kernels.ProductStructureKernel)
def _product_structure(kernel: kernels.ProductStructureKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = prod_i base(x_i, y_i)`. The columns' expansions are multiplied out."""
    return _expand_by_column(kernel, inputs, multiplied)


@rule(kernels.NewtonGirardAdditiveKernel)
def _newton_girard(kernel: kernels.NewtonGirardAdditiveKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k = sum_r outputscale_r * e_r`, for the interactions `e_r` of the kernels `base(x_i, y_i)`."""
    return _expand_by_column(kernel, inputs, partial(interactions, weights=kernel.outputscale))
