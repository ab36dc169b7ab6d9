"""Check that a kernel is a covariance, and that its features reproduce it.

An *expansion* is the tree of sums and products into which a kernel is taken apart, and a *leaf* is one of its innermost
kernels. Each leaf is checked by itself, so that a large term cannot hide a wrong small one. *Probes* are the test
points of `probes.py`. The check draws features from a fixed seed, so its verdict does not depend on the user's draw.

The covariance of random features is averaged over independent bases until it lies within `_FEATURE_TOLERANCE` of the
kernel. There is a warning only if the average of all 32 bases is off by that tolerance plus 8 standard errors. False
alarms are therefore very rare:

- A basis has at least 1,024 features, whatever the draw has, so its covariance is close to normal.
- Student's t with 31 degrees of freedom exceeds 8 in size with probability 5e-9.
- A built-in basis has a standard deviation of at most 0.06, so the tolerance adds nearly 5 more standard errors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from linear_operator import to_dense
from torch import Tensor

from ..bases.covariances import CalledKernel, Covariance
from ..errors import UnsupportedError, warn
from ..kernels.spectral import SpectralKernel
from ..utils import private
from ..utils.linalg import diagonal
from ..utils.modules import is_library_code, replicate
from ..utils.random import Randomness
from .expansion import FeatureOptions, KernelExpansion, KernelSource, has_registered_features
from .prior import draw_features
from .probes import evenly_spaced_rows, probe_sets

# Errors are measured in units of `sqrt(k(x, x) k(y, y))`.
_FEATURE_TOLERANCE = 0.05
_MIN_RELATIVE_VARIANCE = 1e-4  # a smaller variance counts as this fraction of the largest
_NUM_FEATURES = 1024
_MAX_BASES = 32
_STANDARD_ERRORS = 8

# Two formulas for one kernel agree within this, plus a multiple of what the last digits of the inputs can change.
_FORMULA_TOLERANCE = 1e-2
_SENSITIVITY_MARGIN = 8

# How much a kernel's value may change with the other points of a call. Distances in float32 lose half their digits.
_PAIR_TOLERANCES = {torch.float64: 1e-3, torch.float32: 2e-2}
_NUM_PAIR_POINTS = 10

_MAX_OMITTED_VARIANCE = 0.1  # as a fraction of the variance of the kernel that a `SpectralKernel` truncates
_KERNEL_CHECK = "kernel"  # its entry in `checks_done`, whose other entries are numbers of features

#: The errors by which a kernel or its features refuse points outside their domain.
_DOMAIN_ERRORS = (ValueError, RuntimeError, IndexError, AssertionError)

#: The `_formula_key` of each built-in kernel whose random features have passed.
_PASSED_FORMULAS: set[tuple[object, ...]] = set()


class _Discrepancy(NamedTuple):
    """The value of a kernel at a pair of points, and what was found in its place."""

    expected: float
    found: float


class _NoProbesError(Exception):
    """A comparison failed on every set of probes. Without data, the probes may just lie outside the kernel's domain."""


_Comparison = Callable[[Tensor], _Discrepancy | None]


@torch.no_grad()
def check_features(expansion: KernelExpansion, num_features: int, has_data: bool) -> None:
    """Warn of each kernel in `expansion` whose features have another covariance, or lack much of its variance."""
    if num_features in expansion.checks_done:
        return
    for leaf in _leaves(expansion).values():
        assert leaf.source is not None
        kernel = leaf.source.kernel
        if isinstance(kernel, SpectralKernel):
            _check_truncation(kernel)
        if leaf.missing or _is_defined_by_features(leaf):
            continue
        if has_registered_features(kernel):
            remedy = "Correct the function given to pw.register_features or, if it truncates, raise num_features."
            _check_leaf(leaf, max(num_features, _NUM_FEATURES), has_data, remedy)
        else:
            _check_built_in_leaf(leaf, has_data)
    expansion.checks_done.add(num_features)


@torch.no_grad()
def check_kernel(expansion: KernelExpansion, is_compared_with_model: bool) -> None:
    """Refuse a kernel that no prior can be drawn for correctly. An expansion is checked only once.

    Args:
        expansion: The kernel's expansion.
        is_compared_with_model: Whether the model reader compares the expansion with the model's `forward`. If not, it
            is compared here with the kernel object.
    """
    if _KERNEL_CHECK in expansion.checks_done:
        return
    _check_pairwise(expansion)
    if not is_compared_with_model:
        _check_closed_form(expansion)
    expansion.checks_done.add(_KERNEL_CHECK)


@torch.no_grad()
def check_same_kernel(map_expansion: KernelExpansion, model_expansion: KernelExpansion, points: Tensor) -> None:
    """Warn if the feature map that was given as `prior` belongs to another kernel than the model's."""
    lengthscales = [_lengthscale(leaf.source) for leaf in _leaves(model_expansion).values() if leaf.source is not None]
    compare = partial(_formula_discrepancy, map_expansion.covariance, lambda x: model_expansion.covariance(x, x))
    try:
        discrepancy = _compare_at_probes(compare, points, lengthscales[0] if lengthscales else None)
    except _NoProbesError as error:
        warn(f"The kernel of prior could not be compared with the model's: {error.__cause__!r}. Check that they agree.")
        return
    if discrepancy is not None:
        warn(
            f"prior holds the features of another kernel: it gives {discrepancy.found:.4g} at a pair of test points, "
            f"where the model's kernel gives {discrepancy.expected:.4g}. The draws will not have the model's "
            "covariance. Build the features from the model's whole kernel, with its output scale."
        )


def _check_closed_form(expansion: KernelExpansion) -> None:
    """Refuse an expansion whose covariance is not that of the user's own kernel object."""
    source = expansion.source
    if source is None:
        return
    kernel = replicate(source.kernel)  # a call may change a kernel

    def own_covariance(x: Tensor) -> Tensor:
        x = x.index_select(-1, source.inputs.columns).expand(*kernel.batch_shape, -1, -1)
        return to_dense(kernel.forward(x, x))

    compare = partial(_formula_discrepancy, expansion.covariance, own_covariance)
    try:
        discrepancy = _compare_at_probes(compare, source.inputs.points, _lengthscale(source))
    except _NoProbesError:  # The kernel's own forward takes none of the probes, so it contradicts nothing.
        return
    if discrepancy is not None:
        raise UnsupportedError(
            f"{type(kernel).__name__} gives {discrepancy.expected:.4g} at a pair of test points, where the formula of "
            f"its class gives {discrepancy.found:.4g}. The likely cause is a patched class, or a release of its "
            "library that changed it. Put the kernel in a subclass of gpytorch.kernels.Kernel, and pass landmarks=."
        )


def _check_pairwise(expansion: KernelExpansion) -> None:
    """Refuse a user's kernel whose value at two points depends on the other points in the call, or on their order."""
    for leaf in _leaves(expansion).values():
        assert leaf.source is not None
        kernel, inputs = leaf.source
        if is_library_code(type(kernel)) or not isinstance(leaf.covariance, CalledKernel):
            continue
        try:
            discrepancy = _pair_discrepancy(leaf.covariance, evenly_spaced_rows(inputs.points, _NUM_PAIR_POINTS))
        except _DOMAIN_ERRORS:
            continue
        if discrepancy is not None:
            raise UnsupportedError(
                f"{type(kernel).__name__} gives {discrepancy.expected:.4g} or {discrepancy.found:.4g} for one pair of "
                "points, depending on their order or on the other points in the call. No process has such a "
                "covariance. Correct the kernel's forward, or use another kernel."
            )


def _leaves(expansion: KernelExpansion) -> dict[int, KernelExpansion]:
    """The expansions of the innermost kernels, by their `id`."""
    leaves: dict[int, KernelExpansion] = {}
    for part in expansion.parts:
        leaves.update(_leaves(part))
    if not leaves and expansion.source is not None:
        leaves[id(expansion)] = expansion
    return leaves


def _is_defined_by_features(expansion: KernelExpansion) -> bool:
    """Whether the covariance is computed from the features themselves, so that the two cannot differ."""
    return any(factor is expansion.covariance for summand in expansion.summands for factor in summand.factors)


def _formula_key(source: KernelSource) -> tuple[object, ...]:
    """A key that is equal for kernels that differ only in their tensors."""
    kernel, inputs = source
    attributes = private.attributes(kernel)
    settings = [(name, value) for name, value in attributes.items() if isinstance(value, (int, float, str))]
    return type(kernel), type(kernel).forward, tuple(settings), inputs.dims, inputs.points.dtype


def _check_truncation(kernel: SpectralKernel) -> None:
    """Warn if the eigenfunctions of `kernel` leave out much of the variance that they stand for."""
    omitted = kernel.omitted_variance()
    if omitted > _MAX_OMITTED_VARIANCE:
        warn(
            f"At its length scale, {type(kernel).__name__} has too few eigenfunctions: they leave out about "
            f"{omitted:.0%} of the Matern kernel's variance. The model and its draws are smoother than that length "
            f"scale implies. Raise {kernel.size_argument}."
        )


def _check_built_in_leaf(leaf: KernelExpansion, has_data: bool) -> None:
    """`_check_leaf` for the package's own features.

    Random ones cost much to check, and are unbiased either for all parameters or for none. So a pass is remembered.
    """
    assert leaf.source is not None
    key = _formula_key(leaf.source)
    if key in _PASSED_FORMULAS:
        return
    remedy = "Pass landmarks=, the points at which the draws must be exact, or use prior='exact'."
    has_passed = _check_leaf(leaf, _NUM_FEATURES, has_data, remedy)
    had_varied_probes = has_data or leaf.source.kernel.has_lengthscale  # otherwise they were only zeros and ones
    if has_passed and had_varied_probes and any(summand.is_random for summand in leaf.summands):
        _PASSED_FORMULAS.add(key)


def _check_leaf(leaf: KernelExpansion, num_features: int, has_data: bool, remedy: str) -> bool:
    """Whether the features of one kernel were seen to reproduce it. There is a warning if they do not."""
    assert leaf.source is not None
    kernel, inputs = leaf.source
    points = inputs.points
    if not has_data and not kernel.has_lengthscale:  # such a kernel may be meant for bits or labels only
        points = points.round()
    compare = partial(_feature_discrepancy, leaf, num_features)
    try:
        discrepancy = _compare_at_probes(compare, points, _lengthscale(leaf.source))
    except _NoProbesError as error:
        if has_data:
            warn(
                f"The features of {type(kernel).__name__} could not be compared with it: {error.__cause__!r}. {remedy}"
            )
        return False
    if discrepancy is not None:
        warn(
            f"The features of {type(kernel).__name__} do not reproduce it: they give {discrepancy.found:.4g} at a "
            f"pair of test points in or near the data, where the kernel gives {discrepancy.expected:.4g}. The draws "
            f"will not have the model's covariance. {remedy}"
        )
    return discrepancy is None


def _lengthscale(source: KernelSource) -> Tensor | None:
    """The length scales of the first kernel of a batch, `(d,)`, with zeros for the columns that it does not read."""
    kernel, inputs = source
    lengthscale = kernel.lengthscale
    if lengthscale is None or lengthscale.dim() == 0 or lengthscale.shape[-1] not in (1, inputs.num_columns):
        return None
    first = lengthscale.reshape(-1, lengthscale.shape[-1])[0].expand(inputs.num_columns)
    return inputs.embed(first.unsqueeze(-1)).squeeze(-1).to(inputs.points)


def _compare_at_probes(compare: _Comparison, points: Tensor, lengthscale: Tensor | None) -> _Discrepancy | None:
    """The result of `compare` on the widest set of probes that lies in the kernel's domain.

    Raises:
        _NoProbesError: If no set does.
    """
    last_error = None
    for probes in probe_sets(points, lengthscale):
        try:
            return compare(probes)
        except _DOMAIN_ERRORS as error:
            last_error = error
    raise _NoProbesError from last_error


def _deviation_products(covariance: Tensor) -> Tensor:
    """`sqrt(k(x, x) k(y, y))` for each entry of a kernel matrix: the unit in which its error is measured."""
    variances = diagonal(covariance).nan_to_num(0, 0, 0).abs()
    floor = _MIN_RELATIVE_VARIANCE * variances.amax(-1, keepdim=True)
    deviations = variances.maximum(floor).sqrt()
    return deviations.unsqueeze(-1) * deviations.unsqueeze(-2)


def _worst_discrepancy(found: Tensor, expected: Tensor, tolerance: Tensor) -> _Discrepancy | None:
    """The entry that exceeds its tolerance most, if any does. Entries where the kernel is not finite do not count."""
    excess = ((found - expected).abs() - tolerance).nan_to_num(nan=torch.inf)
    excess = torch.where(expected.isfinite(), excess, 0.0)
    if not bool((excess > 0).any()):
        return None
    worst = excess.argmax()
    expected_value = expected.expand_as(excess).flatten()[worst]
    found_value = found.expand_as(excess).flatten()[worst]
    return _Discrepancy(float(expected_value), float(found_value))


def _formula_discrepancy(
    covariance: Covariance, reference: Callable[[Tensor], Tensor], x: Tensor
) -> _Discrepancy | None:
    """Compare `covariance(x, x)` with `reference(x)`, which is another formula for the same matrix."""
    expected = reference(x)
    found = covariance(x, x)
    tolerance = _FORMULA_TOLERANCE * _deviation_products(expected)
    if _worst_discrepancy(found, expected, tolerance) is None:
        return None
    # GPyTorch's distances lose digits, so allow for as much as the last digits of `x` can change.
    steps = torch.arange(len(x), dtype=x.dtype, device=x.device).unsqueeze(-1)
    factors = 1 + torch.finfo(x.dtype).eps * steps
    perturbed = torch.where(x == x.round(), x, x * factors)
    sensitivity = (reference(perturbed) - expected).nan_to_num(0, 0, 0).abs().max()
    return _worst_discrepancy(found, expected, tolerance + _SENSITIVITY_MARGIN * sensitivity)


def _pair_discrepancy(covariance: Covariance, x: Tensor) -> _Discrepancy | None:
    """Compare the kernel matrix of `x` with its transpose, and with the matrices of two points at a time."""
    matrix = covariance(x, x)
    tolerance = _PAIR_TOLERANCES[x.dtype] * _deviation_products(matrix)
    size = 2 * covariance.outputs  # of the matrix of two points

    def diagonal_blocks(values: Tensor) -> Tensor:
        starts = range(0, values.shape[-1], size)
        return torch.stack([values[..., i : i + size, i : i + size] for i in starts], -3)

    by_pair = torch.stack([covariance(pair, pair) for pair in x.split(2)], -3)
    asymmetry = _worst_discrepancy(matrix.mT, matrix, tolerance)
    return asymmetry or _worst_discrepancy(by_pair, diagonal_blocks(matrix), diagonal_blocks(tolerance))


def _feature_discrepancy(leaf: KernelExpansion, num_features: int, x: Tensor) -> _Discrepancy | None:
    """Compare the kernel matrix of `x` with the average covariance of bases, as the module's docstring describes."""
    expected = leaf.covariance(x, x)
    tolerance = _FEATURE_TOLERANCE * _deviation_products(expected)
    rng = Randomness(torch.Generator("cpu").manual_seed(0), x)
    options = FeatureOptions(num_features, num_bases=1, origin=x[:1], rng=rng)

    samples = []
    for _ in range(_MAX_BASES):
        samples.append(_covariance_of_features(leaf, options, x))
        mean = torch.stack(samples).mean(0)
        if _worst_discrepancy(mean, expected, tolerance) is None:
            return None
    standard_errors = torch.stack(samples).std(0) / _MAX_BASES**0.5
    return _worst_discrepancy(mean, expected, tolerance + _STANDARD_ERRORS * standard_errors)


def _covariance_of_features(leaf: KernelExpansion, options: FeatureOptions, x: Tensor) -> Tensor:
    """The covariance at `x` of one fresh basis."""
    total = x.new_zeros(())
    for summand in draw_features(leaf, options):
        features = summand.features(x)
        total = total + features @ features.mT
    return total
