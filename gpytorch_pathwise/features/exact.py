"""Kernels with finitely many features, which are then exact."""

import itertools
import math
from collections import Counter

import torch
from gpytorch import kernels
from linear_operator import to_dense
from torch import Tensor

from ..bases.base import ModuleBasis, monomials
from ..bases.finite_rank import FiniteRank
from ..bases.formula import Formula, formula
from ..bases.fourier import Fourier
from ..bases.roots import DenseRoot, DiagonalRoot
from ..errors import UnsupportedError
from ..utils.checks import describe_row, require
from .algebra import task_root
from .expansion import KernelExpansion, KernelInputs, called_kernel, per_column, rule, without_features

_MAX_MONOMIALS = 200_000  # a polynomial kernel with more gets no features, since they are listed one by one


def _index_of_one(inputs: KernelInputs) -> int:
    """The column index that `monomials` reads as the constant 1."""
    return inputs.points.shape[-1]


def constant(variance: Tensor, inputs: KernelInputs) -> KernelExpansion:
    """The expansion of the kernel that equals `variance`, of shape `B`, everywhere."""
    factors = inputs.columns.new_full((1, 1), _index_of_one(inputs))
    deviation = variance.unsqueeze(-1).sqrt()
    return KernelExpansion.finite(monomials(factors), DiagonalRoot(deviation))


@rule(kernels.ConstantKernel)
def _constant(kernel: kernels.ConstantKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = c`. The one feature is `sqrt(c)`."""
    return constant(kernel.constant.reshape(kernel.batch_shape), inputs)


@rule(kernels.LinearKernel)
def _linear(kernel: kernels.LinearKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = sum_i v_i x_i y_i`. The features are `sqrt(v_i) x_i`."""
    variances = per_column(kernel.variance, kernel, inputs).squeeze(-2)
    basis = monomials(inputs.columns.unsqueeze(-1))
    return KernelExpansion.finite(basis, DiagonalRoot(variances.sqrt()))


def _multinomial_coefficient(factors: tuple[int, ...]) -> float:
    """The number of distinct orderings of `factors`."""
    multiplicities = Counter(factors).values()
    return math.factorial(len(factors)) / math.prod(map(math.factorial, multiplicities))


@rule(kernels.PolynomialKernel)
def _polynomial(kernel: kernels.PolynomialKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = (x' y + offset) ** power`.

    By the multinomial theorem, the features are the monomials of degree `power` in the inputs and `sqrt(offset)`, each
    times the root of its multinomial coefficient.
    """
    degree = int(kernel.power)
    is_polynomial = degree == kernel.power and degree >= 1
    if not is_polynomial or math.comb(inputs.num_columns + degree, degree) > _MAX_MONOMIALS:
        reason = f"of power {kernel.power} in {inputs.num_columns} dimensions has too many monomials"
        return without_features(kernel, inputs, reason)

    one = _index_of_one(inputs)
    # A term lists positions among the kernel's columns, since `active_dims` may repeat a column.
    terms = list(itertools.combinations_with_replacement(range(inputs.num_columns + 1), degree))
    coefficients = inputs.points.new_tensor([_multinomial_coefficient(term) for term in terms])
    columns = inputs.columns.new_tensor([*inputs.dims, one])
    factors = columns[columns.new_tensor(terms)]  # (F, degree)
    offset = kernel.offset.reshape(*kernel.batch_shape, 1)
    offset_powers = (factors == one).sum(-1).to(offset)
    deviations = coefficients.sqrt() * offset ** (offset_powers / 2)
    features = FiniteRank(monomials(factors), DiagonalRoot(deviations))
    return KernelExpansion.single(called_kernel(kernel, inputs), features)


@formula("indicators", takes_labels=True)
def _indicators(label: Tensor, count: int) -> Tensor:
    """One indicator function for each of the labels `0 .. count - 1`."""
    require(
        (label > -1) & (label < count),
        lambda at: f"X holds the task index {describe_row(label, at)}, but must be in 0..{count - 1}.",
    )
    all_labels = torch.arange(count, device=label.device)
    return (label.long() == all_labels).to(label.dtype)


@rule(kernels.IndexKernel, "botorch.models.kernels.positive_index.PositiveIndexKernel")
def _index(kernel: kernels.IndexKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(i, j) = (L L')[i, j]` for task indices `i` and `j`. The features of task `i` are row `i` of `L`."""
    if inputs.num_columns != 1:
        reason = f"on {inputs.num_columns} columns has no feature map (set active_dims to one)"
        return without_features(kernel, inputs, reason)
    features = index_features(to_dense(kernel.covar_matrix), inputs)
    return KernelExpansion.single(features, features)


def index_features(table: Tensor, inputs: KernelInputs) -> FiniteRank:
    """The exact features of the kernel `k(i, j) = table[i, j]`, whose one column holds indices."""
    root = task_root(table, is_traced=inputs.is_traced)
    count = root.shape[-1]
    basis = ModuleBasis([Formula(_indicators, count=count)], inputs.columns, count)
    return FiniteRank(basis, DenseRoot(root))


def line_spectrum_features(inputs: KernelInputs, frequencies: Tensor, variances: Tensor) -> FiniteRank:
    """The sine-cosine pairs of `k(x, y) = sum_j v_j cos(w_j' (x - y))`.

    The `frequencies` `w` are `(*B, d, M)`, and the `variances` `v` are `(*B, M)`.
    """
    deviations = variances.sqrt()
    basis = Fourier(inputs.embed(frequencies).unsqueeze(-3), inputs.origin)
    root = DiagonalRoot(torch.cat([deviations, deviations], -1))
    return FiniteRank(basis, root)


def _mean_of_cosines(inputs: KernelInputs, frequencies: Tensor) -> KernelExpansion:
    """The expansion of `k(x, y) = mean_j cos(w_j' (x - y))`, for `frequencies` `w` of shape `(*B, d, M)`."""
    count = frequencies.shape[-1]
    variances = frequencies.new_full((count,), 1 / count)
    features = line_spectrum_features(inputs, frequencies, variances)
    return KernelExpansion.single(features, features)


@rule(kernels.CosineKernel)
def _cosine(kernel: kernels.CosineKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = cos(pi |x - y| / period)`. In one dimension, the features are one sine-cosine pair."""
    if inputs.num_columns != 1:
        raise UnsupportedError(
            f"CosineKernel is not positive semi-definite in {inputs.num_columns} dimensions, so no process has it as "
            "its covariance. Give it one column with active_dims, and multiply several if need be."
        )
    return _mean_of_cosines(inputs, math.pi / kernel.period_length)


@rule(kernels.SpectralDeltaKernel)
def _spectral_delta(kernel: kernels.SpectralDeltaKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = mean_j cos(2 pi Z_j' (x - y) / lengthscale)`. Each row `Z_j` gives a sine-cosine pair."""
    cycles = per_column(kernel.Z, kernel, inputs)
    frequencies = 2 * math.pi * cycles / kernel.lengthscale
    return _mean_of_cosines(inputs, frequencies.mT)


@rule(kernels.RFFKernel)
def _random_fourier(kernel: kernels.RFFKernel, inputs: KernelInputs) -> KernelExpansion:
    """`k(x, y) = mean_j cos(w_j' (x - y) / lengthscale)`. Each stored normal vector `w_j` gives a sine-cosine pair."""
    if not hasattr(kernel, "randn_weights"):
        raise UnsupportedError(
            "This RFFKernel has not picked its frequencies yet. Give it num_dims, or evaluate it once."
        )
    normals = per_column(kernel.randn_weights.mT, kernel, inputs)
    frequencies = normals / kernel.lengthscale
    return _mean_of_cosines(inputs, frequencies.mT)
