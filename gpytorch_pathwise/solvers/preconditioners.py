"""Approximate inverses of `K + noise`: a low-rank factor, and a sparse factor for what that leaves.

With `K ~ L L'` and `(K - L L' + noise)^-1 ~ U U'`, Woodbury's identity gives the inverse `U (I - Q Q') U'`, where
`W = U' L` and `Q = W (I + W'W)^(-1/2)`. The rows of `L`, `U'` and `Q` are dealt out to the processes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..utils.linalg import eye, jittered_cholesky
from ..utils.memory import free_bytes, tile_entries
from .low_rank import LowRankFactor, partial_cholesky
from .neighbours import most_correlated_neighbours, nearest_neighbours
from .processes import Processes
from .products import KernelProducts
from .sparse_factor import SparseFactor, diagonal_factor, to_csr_with_transpose, vecchia_factor

#: A function from residuals `(*batch, n, C)` to their approximate solutions.
Preconditioner = Callable[[Tensor], Tensor]

# A Vecchia factor is built if the variance that `L` leaves, noise included, is this many times the noise.
_VECCHIA_RATIO = 3  # below this, the set-up takes longer than the iterations that it saves
_VECCHIA_RATIO_WITH_POINTS = 1.01  # a search by distance is so cheap that it nearly always pays

# With points, the set-up is to take near-linear time. So `L` is kept small, and left out unless it helps a lot.
_MAX_FACTOR_ENTRIES_WITH_POINTS = 2**27  # in each process
_MIN_EXPLAINED_WITH_POINTS = 0.5

_FREE_MEMORY_FRACTION = 0.25  # that the temporaries of the set-up may take
_MIN_NOISE_IN_ROUND_OFFS = 100  # with less noise, round-off could make the preconditioner indefinite
_MAX_FLOAT32_SQUARED_NORM = 1e5  # `I - Q Q'` cancels down to `1 / |W|^2`, so a larger `W` needs float64
_TILES_PER_STEP = 8  # how much of `W` is copied to float64 at a time, in tiles of the usual size

# The set-up has generators of its own, so that solvers leave the user's seeds alone.
_ORDER_SEED = 0
_PIVOT_SEED = 1


@dataclass(frozen=True)
class PreconditionerOptions:
    """How to build a preconditioner.

    Attributes:
        max_rank: The largest rank of `L`.
        num_neighbours: The number of rows on which each row conditions. With none, `U` is diagonal.
        memory_budget: The bytes that temporaries may take, or None to go by the free memory alone.
        processes: The processes that share the rows.
        progress: Whether to show a bar, as for `progress_bar`.
    """

    max_rank: int
    num_neighbours: int
    memory_budget: float | None
    processes: Processes
    progress: bool | None


@dataclass(frozen=True)
class Subsystem:
    """`K + noise` on `n` of its rows and the same columns, in a given order, and with the noise taken as diagonal.

    Attributes:
        products: Gives the entries of the whole kernel matrix.
        rows: The indices of the rows in the whole kernel matrix, `(n,)`.
        prior_variances: The diagonal of `K` at these rows, `(*batch, n)`.
        noise_variances: The diagonal of the noise at these rows, `(*batch, n)`.
        points: `(n, k)`, if the rows are points in few dimensions. The set-up then takes near-linear time.
    """

    products: KernelProducts
    rows: Tensor
    prior_variances: Tensor
    noise_variances: Tensor
    points: Tensor | None

    def select(self, indices: Tensor) -> "Subsystem":
        """The subsystem of the rows at `indices`."""
        return Subsystem(
            products=self.products,
            rows=self.rows[indices],
            prior_variances=self.prior_variances[..., indices],
            noise_variances=self.noise_variances[..., indices],
            points=None if self.points is None else self.points[indices],
        )

    def submatrices(self, rows: Tensor, columns: Tensor) -> Tensor:
        """`KernelProducts.submatrices`, for indices into this subsystem."""
        return self.products.submatrices(self.rows[rows], self.rows[columns])


def preconditioner_in_random_order(system: Subsystem, options: PreconditionerOptions) -> Preconditioner:
    """Build a preconditioner for a system without points, with the rows in a fixed random order."""
    order = torch.randperm(len(system.rows), generator=_seeded(_ORDER_SEED), device="cpu")
    return preconditioner_in_order(system, order.to(system.rows.device), options)


def preconditioner_in_order(system: Subsystem, order: Tensor, options: PreconditionerOptions) -> Preconditioner:
    """Build a preconditioner with the rows in `order`, which must be the k-d order if the system has points.

    The result takes and returns rows in their original order.
    """
    sparse_factor = _build_factors(system.select(order), options)
    inverse = _WoodburyInverse(sparse_factor, len(order), options.processes)
    inverse_order = order.argsort()

    def precondition(residual: Tensor) -> Tensor:
        solution = inverse(residual.index_select(-2, order))
        return solution.index_select(-2, inverse_order)

    return precondition


def _seeded(seed: int) -> torch.Generator:
    return torch.Generator("cpu").manual_seed(seed)


def _build_factors(system: Subsystem, options: PreconditionerOptions) -> SparseFactor:
    """Compute `U'` and `W`. The factor `L` is freed on return."""
    processes = options.processes
    prior_variances = system.prior_variances.to(system.products.dtype)
    noise_variances = _safe_noise(system.noise_variances, prior_variances)
    memory_budget = _FREE_MEMORY_FRACTION * free_bytes(prior_variances.device)
    if options.memory_budget is not None:
        memory_budget = min(memory_budget, options.memory_budget)

    low_rank = _low_rank_factor(system, prior_variances, noise_variances, options)
    variances = low_rank.unexplained_variances.clamp_min(0) + noise_variances
    dtype = torch.float64 if _needs_float64(low_rank, variances) else prior_variances.dtype

    count = min(options.num_neighbours, len(system.rows) - 1)
    min_ratio = _VECCHIA_RATIO if system.points is None else _VECCHIA_RATIO_WITH_POINTS
    mean_ratio = (variances / noise_variances).mean()
    is_worth_vecchia = count > 0 and float(processes.broadcast(mean_ratio)) > min_ratio
    if not is_worth_vecchia:
        return diagonal_factor(low_rank, variances, dtype)

    progress = options.progress
    if system.points is None:
        neighbours = most_correlated_neighbours(
            low_rank, variances, count, memory_budget=memory_budget, progress=progress
        )
    else:
        neighbours = nearest_neighbours(system.points, count, processes=processes, progress=progress)
        neighbours = neighbours.expand(*low_rank.batch_shape, -1, -1)
    return vecchia_factor(low_rank, variances, neighbours, dtype=dtype, memory_budget=memory_budget, progress=progress)


def _safe_noise(noise_variances: Tensor, prior_variances: Tensor) -> Tensor:
    """The noise in the dtype of the prior, raised above round-off. Any positive noise gives a valid preconditioner."""
    dtype = prior_variances.dtype
    round_off_of_sums = prior_variances.shape[-1] * torch.finfo(torch.float64).eps
    round_off = max(round_off_of_sums, torch.finfo(dtype).eps)
    floor = _MIN_NOISE_IN_ROUND_OFFS * round_off * prior_variances.amax(-1, keepdim=True)
    return noise_variances.to(dtype).maximum(floor)


def _low_rank_factor(
    system: Subsystem, prior_variances: Tensor, noise_variances: Tensor, options: PreconditionerOptions
) -> LowRankFactor:
    max_rank = options.max_rank
    min_explained = 0.0
    if system.points is not None:
        max_entries = _MAX_FACTOR_ENTRIES_WITH_POINTS * options.processes.count
        max_rank = min(max_rank, max_entries // prior_variances.numel())
        if options.num_neighbours > 0:
            min_explained = _MIN_EXPLAINED_WITH_POINTS

    return partial_cholesky(
        system.submatrices,
        prior_variances,
        noise_variances,
        max_rank=max_rank,
        processes=options.processes,
        generator=_seeded(_PIVOT_SEED),
        min_explained=min_explained,
    )


def _needs_float64(low_rank: LowRankFactor, variances: Tensor) -> bool:
    """Whether a column of `W` is too long for float32. The estimate uses a diagonal `U`."""
    whitened = diagonal_factor(low_rank, variances, variances.dtype).whitened_low_rank
    local_squared_norms = torch.linalg.vector_norm(whitened, dim=-2).square()
    squared_norms = low_rank.processes.sum(local_squared_norms)
    if squared_norms.numel() == 0:
        return False
    return bool(squared_norms.amax() > _MAX_FLOAT32_SQUARED_NORM)


class _WoodburyInverse:
    """The map `residual -> U (I - Q Q') U' residual`, for `size` rows. It overwrites the factor's `W` with `Q`."""

    def __init__(self, factor: SparseFactor, size: int, processes: Processes) -> None:
        self._processes = processes
        # This process's parts of `U'`, `U` and `Q`.
        self._whitener, self._whitener_transpose = to_csr_with_transpose(factor, size)
        self._basis = _orthogonalise_(factor.whitened_low_rank, processes)

    def __call__(self, residual: Tensor) -> Tensor:
        basis = self._basis
        whitened = self._whitener @ residual.to(basis.dtype).flatten(0, -2)
        whitened = whitened.view(*basis.shape[:-1], residual.shape[-1])
        if basis.shape[-1] > 0:
            coefficients = self._processes.sum(basis.mT @ whitened)
            whitened -= basis @ coefficients

        solution = self._whitener_transpose @ whitened.flatten(0, -2)
        solution = self._processes.sum(solution.view(residual.shape))
        return solution.to(residual.dtype)


def _orthogonalise_(whitened: Tensor, processes: Processes) -> Tensor:
    """Overwrite this process's rows of `W` with its rows of `Q`. The arithmetic is in float64, a tile at a time."""
    rank = whitened.shape[-1]
    if rank == 0:
        return whitened
    tile_height = max(_TILES_PER_STEP * tile_entries(whitened.device) // rank, 1)
    tiles = whitened.split(tile_height, -2)

    gram = whitened.new_zeros(*whitened.shape[:-2], rank, rank, dtype=torch.float64)
    for tile in tiles:
        tile = tile.double()
        gram += tile.mT @ tile
    gram = processes.sum(gram)

    cholesky, _ = jittered_cholesky(gram + eye(rank, gram))
    upper = cholesky.mT
    for tile in tiles:
        tile.copy_(torch.linalg.solve_triangular(upper, tile.double(), upper=True, left=False))
    return whitened
