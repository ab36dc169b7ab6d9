"""Draw the features of a kernel's expansion."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ..bases.base import TensorProduct, monomials
from ..bases.finite_rank import FiniteRank
from ..bases.fourier import Fourier
from ..bases.roots import DenseRoot, DiagonalRoot, KroneckerRoot, Root
from .adaptive import measured_fractions, tails_by_fraction
from .expansion import FeatureOptions, KernelExpansion, Summand
from .products import thinned
from .spectra import Spectrum, WeightedTails, convolve, stratified_tails

# Up to this many random summands get `num_features` each. More summands share the total of this many.
_MAX_FULL_SUMMANDS = 8
_MIN_FEATURES_PER_SUMMAND = 32


def draw_tails(spectrum: Spectrum, count: int, options: FeatureOptions) -> WeightedTails:
    """Draw the tail masses of `count` frequencies for each basis."""
    if options.fractions is not None:
        return tails_by_fraction(options.num_bases, count, options.fractions, options.rng)
    if options.stratified:
        return stratified_tails(options.num_bases, count, spectrum.power or 1.0, options.rng)
    # A spectrum stratifies within each basis. So independent frequencies are drawn as bases of one frequency each.
    tails = options.rng.uniform(options.num_bases * count, 1)
    return WeightedTails(tails, torch.full_like(tails, 1 / count))


def fourier_features(spectrum: Spectrum, options: FeatureOptions) -> FiniteRank:
    """Draw sine-cosine pairs at random frequencies. Their covariance is unbiased for the kernel."""
    dtype = options.rng.dtype
    num_frequencies = (options.num_features + 1) // 2
    tails, variances = draw_tails(spectrum, num_frequencies, options)
    drawn = spectrum.sample(tails, options.rng)
    frequencies = drawn.with_label_digits()
    deviations = (variances * drawn.ratios).sqrt().to(dtype)
    if not options.stratified:  # regroup the bases of one frequency each
        sizes = (options.num_bases, num_frequencies)
        frequencies = frequencies.squeeze(-1).unflatten(-2, sizes).mT  # (*B, P, d, M)
        deviations = deviations.squeeze(-1).unflatten(-1, sizes)  # (*B, P, M)
    basis = Fourier(frequencies.to(dtype), options.origin, drawn.label_columns())
    root = DiagonalRoot(torch.cat([deviations, deviations], -1), per_draw=True)
    return FiniteRank(basis, root)


def _constant_feature(origin: Tensor) -> FiniteRank:
    """The one feature of the kernel that equals 1."""
    index_of_one = origin.shape[-1]
    factors = torch.full((1, 1), index_of_one, device=origin.device)
    return FiniteRank(monomials(factors), DiagonalRoot(origin.new_ones(1)))


def _factor_features(summand: Summand, options: FeatureOptions) -> list[FiniteRank]:
    """The features of each factor of `summand`. All the stationary factors together count as one."""
    features = []
    spectra = summand.spectra
    if spectra:
        spectrum = convolve(spectra)
        if spectrum.exact is not None:
            features.append(spectrum.exact)
        elif spectrum.draw is not None and options.stratified:
            features.append(spectrum.draw(options))
        else:
            features.append(fourier_features(spectrum, options))
    for draw in summand.feature_samplers:
        features.append(draw(options))
    features.extend(summand.exact_factors)
    return features or [_constant_feature(options.origin)]


def summand_features(summand: Summand, options: FeatureOptions) -> FiniteRank:
    """Draw the features of a product of kernels, which are all the products of its factors' features."""
    factors = thinned(_factor_features(summand, options), options)
    basis = factors[0].basis
    outputs = factors[0].outputs
    for factor in factors[1:]:
        basis = TensorProduct(basis, factor.basis)

    # The functions of a `TensorProduct` are ordered by its last factor first.
    roots: list[Root] = [factor.root for factor in reversed(factors)]
    sizes = [factor.basis.size * factor.outputs for factor in reversed(factors)]
    if summand.task_root is not None:
        outputs = summand.task_root.shape[-2]
        roots.append(DenseRoot(summand.task_root))
        sizes.append(outputs)

    if summand.scale is not None:
        tiny = torch.finfo(options.origin.dtype).tiny
        deviation = summand.scale.clamp_min(tiny).sqrt().unsqueeze(-1)
        last_root = roots[-1]
        if isinstance(last_root, DiagonalRoot):
            deviations = last_root.deviations.mT * deviation.unsqueeze(-1)
            roots[-1] = DiagonalRoot(deviations, per_draw=True)
        else:  # the scale becomes a Kronecker factor of size 1
            roots.append(DiagonalRoot(deviation))
            sizes.append(1)

    root = roots[0] if len(roots) == 1 else KroneckerRoot(roots, sizes)
    return FiniteRank(basis, root, outputs)


def _can_adapt(summand: Summand) -> bool:
    """Whether the features of `summand` are sinusoids at random frequencies from a spectrum with a tail."""
    has_tail = any(spectrum.power for spectrum in summand.spectra)
    return has_tail and summand.is_stationary and summand.is_random


@torch.no_grad()
def adapted_fractions(expansion: KernelExpansion, x: Tensor, noise: Tensor, origin: Tensor) -> list[Tensor | None]:
    """For each summand, where to put its frequencies given data at `x`, or None where `stratified_tails` serves.

    The residuals are measured for sinusoids alone, so the summand must be stationary, and the kernel have one output.
    """
    summands = expansion.summands
    fractions: list[Tensor | None] = [None] * len(summands)
    adaptable = [i for i, summand in enumerate(summands) if _can_adapt(summand)]
    if x.shape[-2] == 0 or expansion.covariance.outputs > 1:
        return fractions
    if not adaptable or len(adaptable) > _MAX_FULL_SUMMANDS:
        return fractions

    spectra = [convolve(summands[i].spectra) for i in adaptable]
    try:
        measured = measured_fractions(expansion.covariance, spectra, x, noise, origin)
    except ValueError:  # the probe points fell outside the domain of another term or factor of the kernel
        return fractions
    for i, summand_fractions in zip(adaptable, measured):
        fractions[i] = summand_fractions
    return fractions


def draw_features(
    expansion: KernelExpansion, options: FeatureOptions, fractions: Sequence[Tensor | None] = ()
) -> list[FiniteRank]:
    """Draw features for each summand. Independent standard normal weights on them give a prior draw.

    `fractions` is the result of `adapted_fractions`, or is empty.
    """
    num_random = len([summand for summand in expansion.summands if summand.is_random])
    if num_random > _MAX_FULL_SUMMANDS:
        equal_split = options.num_features * _MAX_FULL_SUMMANDS // num_random
        minimum = min(options.num_features, _MIN_FEATURES_PER_SUMMAND)
        options = dataclasses.replace(options, num_features=max(equal_split, minimum))

    features = []
    for i, summand in enumerate(expansion.summands):
        summand_options = dataclasses.replace(options, fractions=fractions[i]) if fractions else options
        features.append(summand_features(summand, summand_options))
    return features
