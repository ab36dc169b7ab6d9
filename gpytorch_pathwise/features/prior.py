"""Draw the features of a kernel's expansion."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ..bases.base import TensorProduct, monomials
from ..bases.finite_rank import DenseRoot, DiagonalRoot, FiniteRank, KroneckerRoot
from ..bases.fourier import Fourier
from .adaptive import measured_shares, tails_by_share
from .expansion import FeatureOptions, KernelExpansion, Summand
from .spectra import Spectrum, convolve, stratified_tails

# Each random summand gets `num_features`, but more than this many share that total.
_MOST_BUDGETS = 8


def fourier_features(spectrum: Spectrum, options: FeatureOptions) -> FiniteRank:
    """Sine-cosine pairs at random frequencies. Their covariance is unbiased for the kernel."""
    rng, bases, count = options.rng, options.num_bases, -(-options.num_features // 2)
    variances: Tensor | float
    if options.shares is not None:
        tails, variances = tails_by_share(bases, count, options.shares, rng)
    elif options.stratified:
        tails, variances = stratified_tails(bases, count, spectrum.power or 1.0, rng)
    else:  # as so many bases of one frequency each, which have nothing to stratify
        tails, variances = rng.uniform(bases * count, 1), 1 / count
    drawn = spectrum.sample(tails, rng)
    frequencies = drawn.joined()
    deviations = (variances * drawn.ratios).sqrt().to(rng.dtype)
    if not options.stratified:
        frequencies = frequencies.squeeze(-1).unflatten(-2, (bases, count)).mT
        deviations = deviations.squeeze(-1).unflatten(-1, (bases, count))
    basis = Fourier(frequencies.to(rng.dtype), options.origin, drawn.label_columns())
    return FiniteRank(basis, DiagonalRoot(torch.cat([deviations] * 2, -1), per_draw=True))


def _factors(summand: Summand) -> tuple[list[Spectrum], list, list[FiniteRank]]:
    """The stationary factors, the other random ones, and the exact ones."""
    spectra = [factor for factor in summand.factors if isinstance(factor, Spectrum)]
    exact = [factor for factor in summand.factors if isinstance(factor, FiniteRank)]
    return spectra, [factor for factor in summand.factors if not isinstance(factor, Spectrum | FiniteRank)], exact


def _is_random(summand: Summand) -> bool:
    spectra, random, _ = _factors(summand)
    return bool(random) or len(spectra) > 1 or any(spectrum.exact is None for spectrum in spectra)


def summand_features(summand: Summand, options: FeatureOptions) -> FiniteRank:
    """The features of a product are all products of its factors' features. Stationary factors make one set."""
    spectra, random, exact = _factors(summand)
    parts, one = [], options.origin.new_ones(1)
    if spectra:
        spectrum = convolve(spectra)
        parts.append(spectrum.exact or fourier_features(spectrum, options))
    parts += [factor(options) for factor in random] + exact
    if not parts:
        constant = torch.full((1, 1), options.origin.shape[-1], device=one.device)
        parts.append(FiniteRank(monomials(constant), DiagonalRoot(one)))
    basis, outputs = parts[0].basis, parts[0].outputs
    for part in parts[1:]:
        basis = TensorProduct(basis, part.basis)
    roots, sizes = [part.root for part in parts[::-1]], [part.basis.size * part.outputs for part in parts[::-1]]
    if summand.tasks is not None:
        outputs = summand.tasks.shape[-2]
        roots, sizes = [*roots, DenseRoot(summand.tasks)], [*sizes, outputs]
    if summand.scale is not None:
        deviation = summand.scale.clamp_min(torch.finfo(one.dtype).tiny).sqrt().unsqueeze(-1)
        if isinstance(last := roots[-1], DiagonalRoot):
            roots[-1] = DiagonalRoot(last.deviations.mT * deviation.unsqueeze(-1), per_draw=True)
        else:  # a Kronecker factor of size 1
            roots, sizes = [*roots, DiagonalRoot(deviation)], [*sizes, 1]
    return FiniteRank(basis, roots[0] if len(roots) == 1 else KroneckerRoot(roots, sizes), outputs)


@torch.no_grad()
def adapted_shares(expansion: KernelExpansion, x: Tensor, noise: Tensor, origin: Tensor) -> list[Tensor | None]:
    """For each summand, where to put its frequencies given data at `x`; None where the fixed rule serves.

    What survives the update is measured for waves alone, so the summand must be stationary, and the kernel scalar.
    """
    spectra = [
        _factors(s)[0] if _is_random(s) and len(_factors(s)[0]) == len(s.factors) else [] for s in expansion.summands
    ]
    spectra = [factors if any(factor.power for factor in factors) else [] for factors in spectra]
    if not x.shape[-2] or expansion.covariance.outputs > 1 or not 0 < sum(map(bool, spectra)) <= _MOST_BUDGETS:
        return [None] * len(spectra)
    try:
        found = measured_shares(expansion.covariance, [convolve(own) for own in spectra if own], x, noise, origin)
    except ValueError:  # its probes fell outside the domain of another part of the kernel
        return [None] * len(spectra)
    return [found.pop(0) if factors else None for factors in spectra]


def draw_features(
    expansion: KernelExpansion, options: FeatureOptions, shares: Sequence[Tensor | None] = ()
) -> list[FiniteRank]:
    """Features for each summand. Independent standard normal weights on them give a prior draw."""
    random = sum(map(_is_random, expansion.summands))
    if random > _MOST_BUDGETS:
        share = max(options.num_features * _MOST_BUDGETS // random, min(options.num_features, 32))
        options = dataclasses.replace(options, num_features=share)
    each = [dataclasses.replace(options, shares=own) for own in shares] or [options] * len(expansion.summands)
    return list(map(summand_features, expansion.summands, each))
