"""Random features of the Tanimoto kernel, by min-hashing.

A hash that gives two fingerprints the same key with probability `k(x1, x2)` is turned into a feature by giving each key
a random sign. The keys are those of Ioffe's consistent weighted sampling, which takes counts as well as bits.
"""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..bases.base import Basis
from ..bases.finite_rank import DiagonalRoot, FiniteRank
from ..utils.checks import require
from ..utils.memory import slices, tile_entries
from ..utils.random import Randomness
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, called_kernel, rule, without_features

_UNIT = 2**24  # the hashes' parameters are held as whole multiples of its inverse, which no cast can round


class MinHash(Basis, tag="min hash"):
    """The signs of `M` hashes of the input columns `columns`.

    Attributes:
        widths, offsets, priorities: `(P, len(columns) + 1, M)`: the width and offset of the steps in `log x` at which a
            column's key changes, and what is added to its keys. The last row gives the key of an empty fingerprint.
    """

    columns: Tensor
    widths: Tensor
    offsets: Tensor
    priorities: Tensor

    def __init__(self, columns: Tensor, bases: int, count: int, bits_only: bool, rng: Randomness) -> None:
        shape = (bases, len(columns) + 1, count)
        widths, rates = (-(rng.uniform(*shape) * rng.uniform(*shape)).log() for _ in range(2))  # Gamma(2, 1)
        drawn = {"widths": widths + 1 / _UNIT, "offsets": rng.uniform(*shape), "priorities": -rates.log()}
        super().__init__(columns=columns, **{name: (value * _UNIT).int() for name, value in drawn.items()})
        self.bits_only = bits_only

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return len(self.widths) > 1

    @property
    def size(self) -> int:
        return self.widths.shape[-1]

    def label_columns(self) -> list[int]:
        return self.columns.tolist()

    def keep_draws(self, index: Tensor) -> None:
        if self.per_draw:
            self.widths, self.offsets, self.priorities = self.widths[index], self.offsets[index], self.priorities[index]

    def cost(self, x: Tensor, weights: Tensor) -> int:
        return super().cost(x, weights) // 16  # long tiles, which share the work of their table of keys

    def _keys(self, basis: int, columns: Tensor, values: Tensor) -> Tensor:
        """`(K, M)`, for `K` entries of fingerprints. A fingerprint's largest key wins, and its last bit is the sign."""
        drawn = [table[basis, columns] for table in (self.widths, self.offsets, self.priorities)]
        width, offset, priority = (part.double() / _UNIT for part in drawn)
        step = (values.double().log().unsqueeze(-1) / width + offset).floor()
        score = ((priority + width * (step - offset + 1)) * 2**20).clamp(-(2**29), 2**29).int()
        mixed = (drawn[0].long() + 7919 * step.long()) % 2_147_483_647
        for _ in range(2):  # squaring modulo a prime makes the signs of a column's steps unrelated
            mixed = (mixed * mixed + drawn[1]) % 2_147_483_647
        return 2 * score + (mixed & 1).int()

    def _signs(self, basis: int, x: Tensor) -> Tensor:
        """From `(N, len(columns))` to `(N, M)`."""
        rows, columns = x.nonzero(as_tuple=True)
        levels, level = x[rows, columns].unique(return_inverse=True)
        allowed = levels == 1 if self.bits_only else (levels > 0) & levels.isfinite()
        kinds = "0 or 1. For counts, use pw.kernels.TanimotoKernel" if self.bits_only else "finite and not negative"
        require(allowed, lambda at: f"X holds {float(levels[at])}, but this Tanimoto kernel's inputs must be {kinds}.")
        entries, entry = (level * x.shape[-1] + columns).unique(return_inverse=True)
        empty = (self.offsets[basis, -1:] & 1) - 2**31 + 2
        keys = torch.cat([empty, self._keys(basis, entries % x.shape[-1], levels[entries // x.shape[-1]])])
        counts = torch.bincount(rows, minlength=len(x))
        slots = rows.new_zeros(int(counts.max()) if len(x) else 0, len(x))  # each fingerprint's rows of keys
        slots[torch.arange(len(rows), device=x.device) - (counts.cumsum(0) - counts)[rows], rows] = entry + 1
        best = empty.repeat(len(x), 1)
        for tile in slices(len(x), tile_entries(x.device) // (2 * self.size)):
            part = best[tile]
            for slot in slots[:, tile]:
                torch.maximum(part, keys.index_select(0, slot), out=part)
        return (2 * (best & 1) - 1).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        blocks = x.detach().index_select(-1, self.columns).unflatten(-2, (len(self.widths), -1)).unbind(-3)
        signs = [
            self._signs(i, block.flatten(0, -2)).view(*block.shape[:-1], self.size) for i, block in enumerate(blocks)
        ]
        return signs[0] if len(signs) == 1 else torch.cat(signs, -2)


def _min_hash(kernel: Kernel, inputs: KernelInputs, bits_only: bool) -> KernelExpansion:
    def draw(options: FeatureOptions) -> FiniteRank:
        count = options.num_features
        basis = MinHash(inputs.columns, options.num_bases, count, bits_only, options.rng)
        return FiniteRank(basis, DiagonalRoot(inputs.points.new_full((count,), count**-0.5)))

    return KernelExpansion.single(called_kernel(kernel, inputs), draw)


@rule("gpytorch_pathwise.kernels.tanimoto.TanimotoKernel")
def _min_max(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    return _min_hash(kernel, inputs, bits_only=False)


@rule(*(f"{name}.kernels.fingerprint_kernels.tanimoto_kernel.TanimotoKernel" for name in ("gauche", "bofire")))
def _by_inner_products(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """These are `<x1, x2> / (|x1|^2 + |x2|^2 - <x1, x2>)`, which is the min-max kernel for bits alone."""
    x = inputs.points.index_select(-1, inputs.columns)
    if bool(((x != 0) & (x != 1)).any()):
        return without_features(kernel, inputs, "on counts has no feature map (pw.kernels.TanimotoKernel has one)")
    return _min_hash(kernel, inputs, bits_only=True)
