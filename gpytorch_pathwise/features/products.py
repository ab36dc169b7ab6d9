"""Features of products whose factors are all wide, so that the products of all their features would be too many."""

import math

import torch
from torch import Tensor

from ..bases.base import Basis, ModuleBasis
from ..bases.finite_rank import FiniteRank
from ..bases.formula import Formula, formula
from ..bases.fourier import Fourier
from ..bases.local import LocalBasis
from ..bases.roots import DiagonalRoot
from ..bases.selected import SelectedProducts
from ..utils.linalg import TINY, eye
from .combinations import choose_combinations
from .expansion import FeatureOptions
from .landmarks import eigen_weights
from .spectra import LIGHT_TAIL_POWER, stratified_tails

_PARTNERS_PER_WAVE = 4
_MAX_FULL_RANK = 2**18  # up to this many products of the functions on grids are all kept
_MAX_GRID_NODES = 2048  # the eigenfunctions of a larger grid cost too much
_GRID_FEATURE_FACTOR = 4  # times `num_features` products are listed, and as many are random


def thinned(factors: list[FiniteRank], options: FeatureOptions) -> list[FiniteRank]:
    """Factors with the same product on average. Those that would multiply to very many features are merged."""
    if len(factors) == 1:
        return factors
    waves = factors[0]
    partners = [factor for factor in factors if factor.basis.is_exchangeable]
    if partners and isinstance(waves.basis, Fourier) and isinstance(waves.root, DiagonalRoot):
        others = [factor for factor in factors[1:] if not factor.basis.is_exchangeable]
        factors = [_paired(waves.basis, waves.root, partners), *others]

    grids = [factor for factor in factors if _is_small_grid(factor)]
    if math.prod([grid.root.rank for grid in grids]) > _MAX_FULL_RANK:
        others = [factor for factor in factors if not _is_small_grid(factor)]
        factors = [_product_of_grids(grids, options), *others]
    return factors


def _paired(waves: Basis, root: DiagonalRoot, partners: list[FiniteRank]) -> FiniteRank:
    """Multiply each wave by a few functions of each partner. Any one of those has the partner's kernel on average."""
    rounds = torch.arange(_PARTNERS_PER_WAVE, device=root.deviations.device).unsqueeze(-1)
    wave_indices = torch.arange(waves.size, device=rounds.device).expand(_PARTNERS_PER_WAVE, -1)
    indices = [wave_indices]
    for partner in partners:
        # The shifts spread the heavy waves, which are neighbours, over all of the partner's functions.
        size = partner.basis.size
        indices.append((wave_indices + rounds * size // _PARTNERS_PER_WAVE) % size)
    bases = [waves, *(partner.basis for partner in partners)]
    basis = SelectedProducts(bases, torch.stack(indices).view(len(bases), 1, -1))
    deviations = root.deviations.mT.tile(_PARTNERS_PER_WAVE) / math.sqrt(_PARTNERS_PER_WAVE)
    return FiniteRank(basis, DiagonalRoot(deviations, per_draw=True))


def _is_small_grid(factor: FiniteRank) -> bool:
    return isinstance(factor.basis, LocalBasis) and factor.basis.size <= _MAX_GRID_NODES


@formula("combined functions")
def _combined_functions(x: Tensor, basis: Basis, weights: Tensor) -> Tensor:
    return basis(x) @ weights


def _product_of_grids(grids: list[FiniteRank], options: FeatureOptions) -> FiniteRank:
    """The heaviest products of the grids' eigenfunctions, and a random sample of the other products."""
    like = options.origin
    bases: list[Basis] = []
    log_masses = []
    for grid in grids:
        root = grid.root(eye(grid.root.rank, like)).double()
        covariance = root @ root.mT
        weights = eigen_weights(covariance, torch.finfo(like.dtype).eps, strict=False)
        modes = (covariance @ weights).flip(-1)  # (*B, nodes, K), the heaviest first
        masses = modes.detach().square().flatten(0, -2).mean(0).clamp_min(TINY)
        unit_modes = (modes / masses.sqrt()).to(like.dtype)
        functions = Formula(_combined_functions, basis=grid.basis, weights=unit_modes)
        bases.append(ModuleBasis([functions], None, len(masses)))
        log_masses.append(masses.log())

    count = _GRID_FEATURE_FACTOR * options.num_features
    tails = stratified_tails(options.num_bases, count, LIGHT_TAIL_POWER, options.rng)
    indices, deviations = choose_combinations(log_masses, count, tails, options.rng)
    basis = SelectedProducts(bases, torch.stack(indices))
    return FiniteRank(basis, DiagonalRoot(deviations.to(like.dtype), per_draw=True))
