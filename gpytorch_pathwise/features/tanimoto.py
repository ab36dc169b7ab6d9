"""Random features of the Tanimoto kernel, by min-hashing.

Take a hash that gives two fingerprints the same key with probability `k(x1, x2)`. Giving each key a random sign turns
the hash into a feature. The keys are those of Ioffe's consistent weighted sampling, which takes counts as well as bits.
"""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..bases.base import Basis
from ..bases.finite_rank import FiniteRank
from ..bases.roots import DiagonalRoot
from ..utils.checks import require
from ..utils.memory import require_memory, slices, tile_entries
from ..utils.random import Randomness
from .exact import index_features
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, called_kernel, rule, without_features

_FIXED_POINT_SCALE = 2**24  # the hashes' parameters are held as integers times this, which no cast can round
_SCORE_SCALE = 2**20  # a score is rounded to an integer after multiplying by this
_MAX_SCORE = 2**29  # so that a score with its sign bit fits an int32
_EMPTY_KEY = -(2**31) + 2  # below the key of any entry
_PRIME_MODULUS = 2**31 - 1
_STEP_MULTIPLIER = 7919  # a prime that spreads consecutive steps apart
_WORKSPACE_TABLES = 3  # the memory that factorising a table of similarities takes
_TILE_FACTOR = 16  # tiles are this many times longer than usual, since the points of a tile share one table of keys


def _draw_gamma_2(shape: tuple[int, ...], rng: Randomness) -> Tensor:
    """Draw `Gamma(2, 1)` variables, each a sum of two exponentials."""
    return -torch.log(rng.uniform(*shape) * rng.uniform(*shape))


def _to_fixed_point(values: Tensor) -> Tensor:
    return (values * _FIXED_POINT_SCALE).int()


def _from_fixed_point(integers: Tensor) -> Tensor:
    return integers.double() / _FIXED_POINT_SCALE


def _pad_by_row(values: Tensor, rows: Tensor, num_rows: int) -> Tensor:
    """Group `values` by their sorted `rows`. Column `i` of the result holds the values of row `i`, and then zeros."""
    counts = torch.bincount(rows, minlength=num_rows)
    max_count = int(counts.max()) if num_rows else 0
    row_starts = counts.cumsum(0) - counts
    positions = torch.arange(len(rows), device=rows.device) - row_starts[rows]
    table = rows.new_zeros(max_count, num_rows)
    table[positions, rows] = values
    return table


class MinHash(Basis, tag="min hash"):
    """The signs of `M` hashes of the input columns `columns`.

    Each non-zero entry of a fingerprint has a key. The largest key is the hash, and its last bit gives the sign.
    The three tables are `(P, len(columns) + 1, M)`, in fixed point. Their last row serves the empty fingerprint.

    Attributes:
        widths: The width of the steps in `log x` at which a column's key changes.
        offsets: The offset of those steps.
        priorities: What is added to all the keys of a column.
    """

    is_exchangeable = True
    columns: Tensor
    widths: Tensor
    offsets: Tensor
    priorities: Tensor

    def __init__(self, columns: Tensor, num_bases: int, num_hashes: int, bits_only: bool, rng: Randomness) -> None:
        shape = (num_bases, len(columns) + 1, num_hashes)
        widths = _draw_gamma_2(shape, rng) + 1 / _FIXED_POINT_SCALE  # so that no width rounds to zero
        priorities = -_draw_gamma_2(shape, rng).log()
        offsets = rng.uniform(*shape)
        super().__init__(
            columns=columns,
            widths=_to_fixed_point(widths),
            offsets=_to_fixed_point(offsets),
            priorities=_to_fixed_point(priorities),
        )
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
            self.widths = self.widths[index]
            self.offsets = self.offsets[index]
            self.priorities = self.priorities[index]

    def entries_per_point(self, x: Tensor, weights: Tensor) -> int:
        return super().entries_per_point(x, weights) // _TILE_FACTOR

    def _check_values(self, values: Tensor) -> None:
        """Refuse non-zero `values` that a fingerprint cannot hold."""
        if self.bits_only:
            is_valid = values == 1
            expected = "0 or 1. For counts, use pw.kernels.TanimotoKernel"
        else:
            is_valid = (values > 0) & values.isfinite()
            expected = "finite and not negative"
        require(
            is_valid, lambda at: f"X holds {float(values[at])}, but this Tanimoto kernel's inputs must be {expected}."
        )

    def _keys(self, basis: int, columns: Tensor, values: Tensor) -> Tensor:
        """The keys `(K, M)` of `K` entries of fingerprints, which hold `values` in `columns`."""
        integer_widths = self.widths[basis, columns]
        integer_offsets = self.offsets[basis, columns]
        widths = _from_fixed_point(integer_widths)
        offsets = _from_fixed_point(integer_offsets)
        priorities = _from_fixed_point(self.priorities[basis, columns])

        log_values = values.double().log().unsqueeze(-1)
        steps = torch.floor(log_values / widths + offsets)
        scores = (priorities + widths * (steps - offsets + 1)) * _SCORE_SCALE
        scores = scores.clamp(-_MAX_SCORE, _MAX_SCORE).int()

        # Squaring modulo a prime makes the signs of a column's steps unrelated.
        scrambled = (integer_widths.long() + _STEP_MULTIPLIER * steps.long()) % _PRIME_MODULUS
        for _ in range(2):
            scrambled = (scrambled * scrambled + integer_offsets) % _PRIME_MODULUS
        sign_bits = (scrambled & 1).int()
        return 2 * scores + sign_bits

    def _signs(self, basis: int, x: Tensor) -> Tensor:
        """Map fingerprints `(N, len(columns))` to signs `(N, M)`."""
        num_points, num_columns = x.shape
        rows, columns = x.nonzero(as_tuple=True)
        values, value_indices = x[rows, columns].unique(return_inverse=True)
        self._check_values(values)

        # Each distinct pair of a value and a column is hashed once.
        pairs, pair_indices = (value_indices * num_columns + columns).unique(return_inverse=True)
        pair_columns = pairs % num_columns
        pair_values = values[pairs // num_columns]
        empty_key = (self.offsets[basis, -1:] & 1) + _EMPTY_KEY
        keys = torch.cat([empty_key, self._keys(basis, pair_columns, pair_values)])
        key_indices = _pad_by_row(pair_indices + 1, rows, num_points)  # the padding points at the empty key

        largest_keys = empty_key.repeat(num_points, 1)
        tile_size = tile_entries(x.device) // (2 * self.size)
        for tile in slices(num_points, tile_size):
            tile_keys = largest_keys[tile]
            for indices in key_indices[:, tile]:
                torch.maximum(tile_keys, keys.index_select(0, indices), out=tile_keys)
        return (2 * (largest_keys & 1) - 1).to(x.dtype)

    def forward(self, x: Tensor) -> Tensor:
        fingerprints = x.detach().index_select(-1, self.columns)
        num_bases = len(self.widths)
        blocks = fingerprints.unflatten(-2, (num_bases, -1)).unbind(-3)
        signs = []
        for basis, block in enumerate(blocks):
            block_signs = self._signs(basis, block.flatten(0, -2))
            signs.append(block_signs.view(*block.shape[:-1], self.size))
        return signs[0] if num_bases == 1 else torch.cat(signs, -2)


def _expand_by_min_hash(kernel: Kernel, inputs: KernelInputs, bits_only: bool) -> KernelExpansion:
    def draw(options: FeatureOptions) -> FiniteRank:
        num_hashes = options.num_features
        basis = MinHash(inputs.columns, options.num_bases, num_hashes, bits_only=bits_only, rng=options.rng)
        deviations = inputs.points.new_full((num_hashes,), num_hashes**-0.5)
        return FiniteRank(basis, DiagonalRoot(deviations))

    return KernelExpansion.single(called_kernel(kernel, inputs), draw)


def _expand_table(kernel: Kernel, table: Tensor, inputs: KernelInputs) -> KernelExpansion:
    if inputs.num_columns != 1:
        return without_features(kernel, inputs, "with a tanimoto_similarity_matrix takes one column of indices")
    what = f"A tanimoto_similarity_matrix of {len(table):,} molecules"
    require_memory(_WORKSPACE_TABLES * table.numel(), inputs.points, what, "Give the kernel fingerprints instead.")
    features = index_features(table.to(inputs.points), inputs)
    return KernelExpansion.single(called_kernel(kernel, inputs), features)


@rule("gpytorch_pathwise.kernels.tanimoto.TanimotoKernel")
def _min_max(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_i min(x_i, y_i) / sum_i max(x_i, y_i)`. The features are the signs of min-hashes."""
    return _expand_by_min_hash(kernel, inputs, bits_only=False)


@rule(
    "gauche.kernels.fingerprint_kernels.tanimoto_kernel.TanimotoKernel",
    "bofire.kernels.fingerprint_kernels.tanimoto_kernel.TanimotoKernel",
)
def _inner_product_tanimoto(kernel: Kernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = x' y / (|x|^2 + |y|^2 - x' y)`. Only on bits is this the min-max kernel, with its min-hashes."""
    table = getattr(kernel, "tanimoto_similarity_matrix", None)
    if table is not None:  # BoFire's inputs are then indices into this table of the kernel's values
        return _expand_table(kernel, table, inputs)
    x = inputs.selected_points()
    is_bit = (x == 0) | (x == 1)
    if not bool(is_bit.all()):
        return without_features(kernel, inputs, "on counts has no feature map (pw.kernels.TanimotoKernel has one)")
    return _expand_by_min_hash(kernel, inputs, bits_only=True)
