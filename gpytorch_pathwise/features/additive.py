"""Additive and product structure: kernels on single columns, and their interactions."""

import itertools
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor, nn

from ..bases.covariances import CalledKernel, Covariance
from ..bases.formula import Formula, formula
from ..utils import private
from ..utils.checks import describe_row, require
from ..utils.modules import replicate
from ..utils.random import Randomness
from .algebra import MOST_SUMMANDS, added, multiplied, scaled
from .batches import kernel_member
from .exact import constant
from .expansion import KernelExpansion, KernelInputs, Summand, expand_kernel, rule, with_source, without_features
from .fidelity import by_quadrature
from .landmarks import eigen_weights
from .spectra import Frequencies, Spectrum, convolve, split_tails

_FEW_SUBSETS = 8  # up to this many interactions of one degree get features of their own


def _random_subsets(parts: list[Summand], degree: int) -> Spectrum:
    """The spectrum of the sum of all products of `degree` of `parts`: each frequency belongs to one random product.

    A product is chosen in proportion to its variance, one part after the other.
    """
    spectra = [convolve([factor for factor in part.factors if isinstance(factor, Spectrum)]) for part in parts]

    def sample(tails: Tensor, rng: Randomness) -> Frequencies:
        scales = [tails.new_ones(()) if part.scale is None else part.scale.double() for part in parts]
        # Rounded, so that the choice does not move with a parameter, whose gradient is then all in the ratios.
        odds = [((scale.detach().mean().clamp_min(1e-30).log() * 8).round() / 8).exp() for scale in scales]
        totals = [(torch.arange(degree + 1, device=tails.device) == 0).double()]
        for own in odds[::-1]:  # totals[i][r] sums the odds of all ways to take r of the parts from i on
            totals.insert(0, totals[0] + own * torch.nn.functional.pad(totals[0][:-1], (1, 0)))
        shares, left = torch.stack(split_tails(tails, degree, rng)), torch.full_like(tails, degree, dtype=torch.long)
        vectors, ratios, labels = tails.new_zeros(()), totals[0][degree], []
        for i, spectrum in enumerate(spectra):
            taken = rng.uniform(*tails.shape) * totals[i][left] >= totals[i + 1][left]
            left = left - taken.long()
            drawn = spectrum.sample(shares.gather(0, left.clamp_max(degree - 1).unsqueeze(0))[0], rng)
            vectors = vectors + drawn.vectors * taken.unsqueeze(-2)
            ratios = ratios * torch.where(taken, drawn.ratios * (scales[i] / odds[i])[..., None, None], 1.0)
            labels += [(column, digits * taken.unsqueeze(-2)) for column, digits in drawn.labels]
        return Frequencies(vectors, ratios, tuple(labels))

    return Spectrum(sample, min((spectrum.power for spectrum in spectra if spectrum.power), default=None))


def _is_stationary(expansion: KernelExpansion) -> bool:
    factors = expansion.summands[0].factors if len(expansion.summands) == 1 else ()
    return bool(factors) and all(isinstance(factor, Spectrum) for factor in factors)


@formula("interactions")
def _interactions(x1: Tensor, x2: Tensor, parts: nn.ModuleList, weights: Tensor) -> Tensor:
    by_degree, sums = weights.unbind(-3), list[Tensor]()  # of the products of each degree, over the parts so far
    for part in parts:
        matrix = part.forward(x1, x2)
        with_it = [matrix, *(matrix * lower for lower in sums[: len(by_degree) - 1])]
        sums = [old + new for old, new in zip(sums, with_it)] + with_it[len(sums) :]
    return reduce(operator.add, [weight * total for weight, total in zip(by_degree, sums)])


def interactions(parts: list[KernelExpansion], weights: Tensor) -> KernelExpansion:
    """The expansion of `sum_k weights[..., k - 1] * (the sum of all products of k of parts)`."""
    covariances, terms = nn.ModuleList(part.covariance for part in parts), []
    covariance = CalledKernel(Formula(_interactions, parts=covariances, weights=weights[..., None, None]), None)
    if missing := next((part.missing for part in parts if part.missing), None):
        return KernelExpansion(covariance, missing=missing)
    for degree, weight in enumerate(weights.unbind(-1)[: len(parts)], 1):
        count = math.comb(len(parts), degree)
        if degree > 1 and count > _FEW_SUBSETS and all(map(_is_stationary, parts)):
            term = KernelExpansion.single(covariance, _random_subsets([part.summands[0] for part in parts], degree))
        elif count <= MOST_SUMMANDS:
            term = added([multiplied(list(subset)) for subset in itertools.combinations(parts, degree)])
        else:
            return KernelExpansion(covariance, missing=f"A sum of {count:,} products of kernels has no feature map")
        terms.append(scaled(term, weight))
    total = added(terms)
    return KernelExpansion(covariance, total.summands, total.missing)


# The kernels that, under `last_dim_is_batch`, are on each column what they would be on that column alone.
_BY_COLUMN = (
    *(kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel, kernels.PeriodicKernel, kernels.LinearKernel),
    *(kernels.ScaleKernel, kernels.AdditiveKernel, kernels.ProductKernel, kernels.GridInterpolationKernel),
)


def _on_column(base: kernels.Kernel, inputs: KernelInputs, column: int) -> KernelExpansion:
    kernel = replicate(base)
    for module in kernel.modules():
        buffers = private.tables(module)[1]
        for name in buffers.keys() & {"raw_lengthscale", "raw_period_length", "raw_variance"}:
            if buffers[name].shape[-1] > 1:
                buffers[name] = buffers[name].narrow(-1, column, 1)
                vars(module)["ard_num_dims"] = 1
    return expand_kernel(kernel, inputs.select([column]), called=False)


def _by_column(combine: Callable[[list], KernelExpansion], kernel: Any, inputs: KernelInputs) -> KernelExpansion:
    base = kernel.base_kernel
    seen = inputs if base.active_dims is None else inputs.select(base.active_dims)
    for module in (module for module in base.modules() if isinstance(module, kernels.Kernel)):
        if type(module) not in _BY_COLUMN or any(k.active_dims is not None for k in getattr(module, "kernels", ())):
            return without_features(kernel, inputs, f"over this {type(module).__name__} has no feature map")
        if getattr(module, "grid_is_dynamic", False):  # one grid serves all columns
            values = seen.points.index_select(-1, seen.columns).reshape(-1, 1)
            module.forward(values, values)
            module.grid_is_dynamic = False
    return with_source(combine([_on_column(base, seen, column) for column in range(seen.count)]), kernel, inputs)


rule(kernels.AdditiveStructureKernel)(partial(_by_column, added))
rule(kernels.ProductStructureKernel)(partial(_by_column, multiplied))


@rule(kernels.NewtonGirardAdditiveKernel)
def _newton_girard(kernel: kernels.NewtonGirardAdditiveKernel, inputs: KernelInputs) -> KernelExpansion:
    return _by_column(partial(interactions, weights=kernel.outputscale), kernel, inputs)


@formula("orthogonal")
def _orthogonal(x1: Tensor, x2: Tensor, base: Covariance, nodes: Tensor, weights: Tensor) -> Tensor:
    """`base` on [0, 1], given that the integral `weights @ f(nodes)`, of unit variance, is zero."""
    require(
        (x1 >= -1e-6) & (x1 <= 1 + 1e-6),
        lambda at: f"OrthogonalAdditiveKernel needs inputs in [0, 1], but X holds {describe_row(x1, at)}.",
    )
    left, right = (base(x, nodes.to(x.dtype)) @ weights.to(x.dtype) for x in (x1, x2))
    return base(x1, x2) - left @ right.mT


@torch.no_grad()
def _enough_nodes(covariance: Covariance, like: Tensor) -> Tensor | None:
    """Nodes on [0, 1] whose eigenfunctions miss under 1e-7 of the variance between them, if 1,024 will do."""
    covariance = replicate(covariance).double()
    for count in (32, 128, 512, 1024):
        points = torch.linspace(0, 1, 2 * count - 1, dtype=torch.float64, device=like.device).unsqueeze(-1)
        nodes, between = points[::2], points[1::2]
        features = covariance(between, nodes) @ eigen_weights(covariance(nodes, nodes), 1e-12, strict=False)
        variances = covariance.variances(between)
        if bool((variances - features.square().sum(-1) <= 1e-7 * variances.amax(-1, keepdim=True) + 1e-14).all()):
            return nodes.to(like.dtype)
    return None


@rule("botorch.models.kernels.orthogonal_additive_kernel.OrthogonalAdditiveKernel")
def _orthogonal_additive(kernel: Any, inputs: KernelInputs) -> KernelExpansion:
    like, parts = inputs.points, []
    nodes, weights = kernel.z[:, :1].to(like), kernel.w.to(like)
    for column in range(inputs.count):
        base = expand_kernel(kernel_member(kernel.base_kernel, -1, column), KernelInputs.of(nodes)).covariance
        variance = (weights.mT @ base(nodes, nodes) @ weights).clamp_min(1e-6)  # BoTorch's floor
        covariance = Formula(_orthogonal, base=base, nodes=nodes, weights=weights / variance.sqrt())
        if (grid := _enough_nodes(CalledKernel(covariance, None), like)) is None:
            return without_features(kernel, inputs, "over so rough a base kernel has no feature map")
        parts.append(by_quadrature(covariance, inputs.select([column]), grid))
    terms = [scaled(part, kernel.coeffs_1[..., i]) for i, part in enumerate(parts)]
    if (second := kernel.coeffs_2) is not None:
        pairs = itertools.combinations(range(inputs.count), 2)
        terms += [scaled(multiplied([parts[i], parts[j]]), second[..., i, j]) for i, j in pairs]
    return with_source(added([constant(kernel.offset, inputs), *terms]), kernel, inputs)
