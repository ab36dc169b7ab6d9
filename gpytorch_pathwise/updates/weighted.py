"""Draws that are weights on fixed features: priors, and the weight-space update."""

import torch
from torch import Tensor, nn

from ..bases.basis import Basis, Term
from ..bases.evaluator import apply
from ..features.form import Features
from ..solvers import Noise
from ..utils.linalg import eye, jittered_cholesky
from ..utils.memory import require_memory
from ..utils.modules import Part
from ..utils.random import Randomness
from .evidence import Evidence, inverse_root


class Weighted(Part):
    """A basis with weights `(*B, F, T, draws)`."""

    draw_dims = {"weights": -1}
    weights: Tensor

    def __init__(self, basis: Basis, weights: Tensor) -> None:
        super().__init__(weights=weights)
        self.basis = basis


class FeatureDraw(nn.ModuleList):
    """A sum of weighted bases."""

    def terms(self) -> list[Term]:
        return [Term(part.basis, part.weights) for part in self if isinstance(part, Weighted)]


def _term(features: Features, normals: Tensor) -> Term:
    return Term(features.basis, features.root(normals).unflatten(-2, (-1, features.outputs)))


def weigh(features: list[Features], normals: list[Tensor]) -> FeatureDraw:
    """The draws that `normals`, `(*B, rank, draws)` for each set of features, stand for."""
    return FeatureDraw(Weighted(*_term(part, values)) for part, values in zip(features, normals))


def weight_space_update(
    features: list[Features], evidence: Evidence, prior: Tensor, outputs: int, rng: Randomness
) -> FeatureDraw:
    """`phi(.) Phi' (Phi Phi' + noise)^-1 misfit`, by whichever of its two forms has the smaller system.

    `prior` holds the prior draws at the centres, `(*B, n * T, draws)`.
    """
    batch, ranks = prior.shape[:-2], [part.root.rank for part in features]
    size, count = prior.shape[-2], sum(ranks)
    entries = 3 * batch.numel() * max(max(ranks) ** 2, count * size)
    require_memory(entries, prior, "The weight-space update", "Lower num_features, or use update='kernel'.")
    blocks = [
        apply([_term(part, eye(rank, prior).expand(*batch, -1, -1))], evidence.centres, batch, outputs, rank)
        for part, rank in zip(features, ranks)
    ]
    design, noise = torch.cat(blocks, -1), evidence.noise
    if size <= count:
        factor, jitter = jittered_cholesky(noise.add_to(design @ design.mT))
        shift = design.mT @ torch.cholesky_solve(evidence.misfit(prior, noise.plus(jitter), rng), factor)
    else:
        floor = size * torch.finfo(design.dtype).eps * design.detach().square().sum(-1)
        noise = noise.plus((floor - noise.variances.detach()).clamp_min(0))
        scaled = Noise(torch.linalg.inv(noise.blocks)) @ design
        root = inverse_root(design.mT @ scaled)
        shift = root @ (root.mT @ (scaled.mT @ evidence.misfit(prior, noise, rng)))
    return weigh(features, list(shift.split(ranks, -2)))
