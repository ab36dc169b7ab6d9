"""Compare what was read from a model with what the user's own object predicts.

The posterior's shape, mean and variance are compared at a few points. A large model is cut down first, and then read
and compared in the same way. The priors are compared for a prior draw, to explain a mismatch, and where the model
gives no posterior.

Throughout, *ours* is computed from the description, as the draws would be, and *theirs* comes from the user's model.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from linear_operator import to_dense
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..errors import ConvergenceError, UnsupportedError, warn
from ..paths.transforms import with_num_inputs
from ..utils import private
from ..utils.linalg import TINY, broadcasts_to
from ..utils.modules import is_instance, replicate
from . import botorch_names
from .check_prior import check_prior, mismatch_error
from .cut_down import cut_down
from .description import GaussianProcess
from .grids import hold_grids, moving_grids
from .inputs import has_fractions, unit_cube_points
from .model_state import restore_model_state
from .prediction import inner_gp, on_device
from .quantiles import DescribedQuantiles, ModelQuantiles, described_quantiles, model_quantiles
from .round_off import epsilon

#: The model's own posterior needs a Cholesky factor, which costs too much from this many observations on.
POSTERIOR_SIZE_LIMIT = 1000
#: From this many observations on, reading and comparing a cut-down copy is faster than comparing the whole model.
CUT_DOWN_SIZE = 300

# Where the test points lie: two at these fractions of the way between two training points, and one at this fraction
# of the data's range beyond its upper end.
_NEAR_FRACTION = 0.01
_BETWEEN_FRACTION = 0.4
_BEYOND_FRACTION = 0.6

# The noise in a prediction cache may be off by a fraction of itself, plus a fraction of the prior variance for jitter.
_CACHE_NOISE_RTOL = 0.05
_CACHE_JITTER_FLOAT64 = 2e-6
_CACHE_JITTER_FLOAT32 = 1e-4

# A bound on the jitter that a PairwiseGP adds to its predictions.
_PAIRWISE_JITTER = 1e-5
# A model may add its jitter at several steps of a prediction.
_JITTER_MARGIN = 3


class Verdict(Enum):
    """The outcome of comparing a description with a model."""

    MATCH = auto()
    MISMATCH = auto()
    #: The model gave no prediction that can be trusted.
    INCONCLUSIVE = auto()


class Comparison(NamedTuple):
    """A verdict and, for a mismatch, a clause about the model that says what differs."""

    verdict: Verdict
    difference: str = ""


@torch.no_grad()
def check(model: Any, gp: GaussianProcess, posterior: bool, read: Callable[[Any], GaussianProcess]) -> None:
    """Raise `UnsupportedError` unless `gp` describes what `model` predicts. `model` is not changed.

    Args:
        model: The model that was read.
        gp: Its description.
        posterior: Whether `gp` describes the posterior, and not the prior.
        read: Describes a copy in the way in which `model` was described.
    """
    if posterior:
        _check_cached_noise(model, gp)
    try:
        _require_match(model, gp, posterior, read)
    except UnsupportedError:
        if gp.like.dtype == torch.float64 or not _matches_in_float64(model, posterior, read):
            raise
        warn(
            f"Round-off spoils the predictions of {type(model).__name__} in float32, as it does for inputs far from "
            "zero. The draws follow its predictions in float64. Subtract an offset from the inputs, or use float64.",
            NumericalWarning,
        )


def _matches_in_float64(model: Any, posterior: bool, read: Callable[[Any], GaussianProcess]) -> bool:
    """Whether a copy of `model` in float64 is seen to predict what is read from it."""
    try:
        copy = replicate(model, _as_float64, as_buffers=False)
        return _require_match(copy, read(copy), posterior, read)
    except Exception:  # The user's code may raise anything in another dtype.
        return False


def _as_float64(tensor: Tensor) -> Tensor:
    return tensor.double() if tensor.is_floating_point() else tensor


def _require_match(model: Any, gp: GaussianProcess, posterior: bool, read: Callable[[Any], GaussianProcess]) -> bool:
    """Raise `UnsupportedError` for a mismatch. True means a match, and False that the comparison was inconclusive."""
    verdict = Verdict.INCONCLUSIVE
    if posterior:
        for candidate in _comparable_models(model, gp, read):
            model, gp = candidate
            verdict = _compare(model, gp, posterior=True).verdict
            if verdict is Verdict.MATCH:
                return True

    # From here on, `model` and `gp` are the last pair that was compared, which may be the cut-down copy.
    kernel_error = 0.0
    comparison = Comparison(Verdict.INCONCLUSIVE)
    if gp.traced is not None:  # The prior was read from the model's `forward`.
        kernel_error = check_prior(model, gp)
        if _can_compare_prior(model):
            comparison = _compare(model, gp, posterior=False, kernel_error=kernel_error)
            _refuse_mismatch(model, comparison, "an input or outcome transform, or a change to its posterior or call")

    # The priors agree. Compare again, now with room for the round-off in the model's own kernel.
    if verdict is Verdict.MISMATCH:
        comparison = _compare(model, gp, posterior=True, kernel_error=kernel_error)
        cause = "a likelihood, strategy or method that changes its noise variance, training targets or how it predicts"
        _refuse_mismatch(model, comparison, cause)
        return comparison.verdict is Verdict.MATCH
    return not posterior and comparison.verdict is Verdict.MATCH


def _comparable_models(
    model: Any, gp: GaussianProcess, read: Callable[[Any], GaussianProcess]
) -> Iterator[tuple[Any, GaussianProcess]]:
    """The models whose posteriors can be compared, with their descriptions: a cut-down copy, and then the whole model.

    A model may hold state for each point that `cut_down` does not know of. If the copy does not match,
    the whole model therefore decides, unless it is too large to compare.
    """
    if not _is_initialized(model):
        return
    if not _is_smaller_than(CUT_DOWN_SIZE, model, gp):
        small_gp = None
        with suppress(Exception):  # The user's code may raise anything when it lacks some of its data.
            small_model = cut_down(model)
            small_gp = read(small_model)
        if small_gp is not None and _is_smaller_than(POSTERIOR_SIZE_LIMIT, small_model, small_gp):
            yield small_model, small_gp
    if _is_smaller_than(POSTERIOR_SIZE_LIMIT, model, gp):
        yield model, gp


def _refuse_mismatch(model: Any, comparison: Comparison, cause: str) -> None:
    """Raise if `comparison` is a mismatch. `cause` completes the error's sentence on the likely cause."""
    if comparison.verdict is Verdict.MISMATCH:
        raise mismatch_error(model, comparison.difference, cause)


def _check_cached_noise(model: Any, gp: GaussianProcess) -> None:
    """Refuse a conditioned model whose new observations have a noise that only its prediction cache knows."""
    root = private.fantasy_root(model)
    if root is None:
        return
    rows = to_dense(root)  # `root @ root.mT` is `K + noise`.
    if root.shape[-1] != root.shape[-2]:  # A root of low rank is inexact, so only its last row is compared.
        rows = rows[..., -1:, :]
    prior_variances = gp.data.kernel.variances(gp.data.train_inputs)
    cached_diagonal = rows.square().sum(-1).to(prior_variances.device)  # `model.to` leaves the cache behind.
    if cached_diagonal.dim() > 1 and prior_variances.shape[-1] < root.shape[-2]:
        return  # The tasks are in a batch, and their cache has another layout.

    num_rows = cached_diagonal.shape[-1]
    prior_variances = prior_variances[..., -num_rows:]
    noise = gp.data.noise.variances[..., -num_rows:]
    cached_noise = cached_diagonal - prior_variances
    relative_jitter = _CACHE_JITTER_FLOAT64 if prior_variances.dtype == torch.float64 else _CACHE_JITTER_FLOAT32
    tolerance = _CACHE_NOISE_RTOL * noise + relative_jitter * prior_variances
    if bool(((cached_noise - noise).abs() > tolerance).any()):
        raise UnsupportedError(
            f"This {type(model).__name__} was conditioned on observations with a noise of their own, which only its "
            "prediction cache holds: its likelihood has another. Draw from the model as it was before, and then call "
            "paths.condition(X, y, noise)."
        )


def _base_strategies(model: Any) -> list[Any]:
    """The model's variational strategies that have inducing points of their own."""
    return [
        module
        for module in model.modules()
        if hasattr(module, "variational_params_initialized") and hasattr(module, "jitter_val")
    ]


def _is_initialized(model: Any) -> bool:
    """False for a variational model before its first call, which draws random numbers for q(u)."""
    return all(bool(strategy.variational_params_initialized) for strategy in _base_strategies(model))


def _is_smaller_than(limit: int, model: Any, gp: GaussianProcess) -> bool:
    """Whether the model's posterior costs less than that of one GP with `limit` observations."""
    size = gp.data.targets.shape[-2]
    if not _base_strategies(model):  # SGPR works on all its training points, although `gp.data` holds only a summary.
        size = max(size, len(gp.user_inputs))
    cost = gp.batch.numel() * size**3
    return size < limit and cost < limit**3


def _can_compare_prior(model: Any) -> bool:
    """Whether the model's public call can be made to give the prior that its draws have."""
    if is_instance(model, botorch_names.PAIRWISE):
        return False
    return not any(hasattr(strategy, "grid") for strategy in _base_strategies(model))


def _compare(model: Any, gp: GaussianProcess, *, posterior: bool, kernel_error: float = 0.0) -> Comparison:
    """Compare the posteriors, or the priors, at the first set of test points where both sides can predict.

    `kernel_error` is the relative round-off in the model's own kernel, which widens the tolerances.
    """
    test_sets = _test_sets(gp)
    if moving_grids(model):
        test_sets = itertools.islice(test_sets, 1, None)  # A point beyond the data would lie outside the grid.

    # A point may lie outside the model's domain, and either side may report that with any kind of error.
    for x in test_sets:
        try:
            white_noise = _white_noise_bound(model, gp)
            ours = described_quantiles(gp, x, posterior=posterior, white_noise=white_noise, kernel_error=kernel_error)
        except ConvergenceError:
            return Comparison(Verdict.INCONCLUSIVE)
        except (ValueError, RuntimeError, IndexError):
            ours = None
        try:
            with restore_model_state(model) as caught_warnings, on_device(x):
                hold_grids(model, gp)
                model_inputs = x if posterior else _expand_to_prior_batch(x, gp)
                theirs = model_quantiles(model, model_inputs, posterior=posterior)
        except Exception:
            continue

        if ours is None:  # Only the model has predicted. Away from the data, that proves nothing.
            if _starts_at_training_input(x, gp):
                return Comparison(
                    Verdict.MISMATCH, "it predicts at its own training inputs, where the draws would fail"
                )
            continue
        difference = _shape_difference(ours, theirs, gp, num_points=len(x), posterior=posterior)
        if difference is None:
            difference = _value_difference(ours, theirs, posterior=posterior)
        if difference is None:
            return Comparison(Verdict.MATCH)
        if not bool(ours.is_finite()):
            continue
        # linear_operator has one warning class for all numerical trouble, so only the text shows added jitter.
        if any("jitter" in str(warning.message) for warning in caught_warnings):
            return Comparison(Verdict.INCONCLUSIVE)
        return Comparison(Verdict.MISMATCH, difference)
    return Comparison(Verdict.INCONCLUSIVE)


def _test_sets(gp: GaussianProcess) -> Iterator[Tensor]:
    """Sets of a few test points `(N, d)`. Each is more likely than the last to lie in the model's domain."""
    for num_inputs in gp.layout.num_inputs:  # A multitask model takes its inputs without or with the task.
        x = with_num_inputs(gp.user_inputs, num_inputs, gp.layout.transforms)
        if len(x) == 0:
            yield unit_cube_points(num_inputs, like=x)
        else:
            yield from _test_sets_around(x)


def _test_sets_around(x: Tensor) -> Iterator[Tensor]:
    """Sets of test points on, near, between and beyond the training inputs `x`, `(n, d)`."""
    num_points = len(x)
    first = x[0]
    last = x[-1]
    middle = x[num_points // 2]
    third = x[num_points // 3]
    lower = x.amin(0)
    upper = x.amax(0)

    # A column of whole numbers may hold labels, so it keeps the value of a training point.
    is_continuous = has_fractions(x)
    near = torch.where(is_continuous, first.lerp(last, _NEAR_FRACTION), first)
    between = torch.where(is_continuous, middle.lerp(third, _BETWEEN_FRACTION), middle)
    beyond = torch.where(is_continuous, upper + _BEYOND_FRACTION * (upper - lower), third)

    yield torch.stack([last, near, between, beyond])
    yield torch.stack([last, near, between])
    yield torch.stack([near, between])
    yield torch.stack([first, last, middle, third])


def _starts_at_training_input(x: Tensor, gp: GaussianProcess) -> bool:
    """Whether the first test point is the first training input, as in the set that lies wholly on the data."""
    return torch.equal(x[:1], gp.user_inputs[:1])


def _expand_to_prior_batch(x: Tensor, gp: GaussianProcess) -> Tensor:
    """Give test points the model's batch shape, which its prior, unlike its posterior, does not get from the data."""
    if gp.layout.input_batch_dims != len(gp.layout.batch):
        return x
    return x.expand(*gp.layout.batch, -1, -1)


def _white_noise_bound(model: Any, gp: GaussianProcess) -> float:
    """A bound on the variance that the model adds at test points as jitter, and that draws therefore lack."""
    jitters = [strategy.jitter_val for strategy in _base_strategies(model)]
    if is_instance(model, botorch_names.PAIRWISE):
        jitters.append(_PAIRWISE_JITTER)
    if gp.traced is not None:
        jitters.append(gp.traced.jitter)
    jitter = max(jitters, default=0.0)
    min_variance = settings.min_variance.value(gp.like.dtype)
    return _JITTER_MARGIN * jitter + min_variance + _sgpr_round_off(model, gp)


def _sgpr_round_off(model: Any, gp: GaussianProcess) -> float:
    """The round-off in GPyTorch's SGPR variances. Woodbury's identity loses a factor of `n * variance / noise`."""
    is_sgpr = gp.traced is not None and gp.traced.inducing_points is not None
    if not is_sgpr or gp.data.targets.shape[-2] == 0:
        return 0.0
    variance = gp.data.kernel.variances(gp.data.train_inputs).max()
    noise = getattr(inner_gp(model).likelihood, "noise", variance).min()
    amplification = len(gp.user_inputs) * variance / noise
    return float(epsilon(gp.like) * variance * amplification)


def _distribution_name(posterior: bool) -> str:
    return "posterior" if posterior else "prior"


def _shape_difference(
    ours: DescribedQuantiles, theirs: ModelQuantiles, gp: GaussianProcess, *, num_points: int, posterior: bool
) -> str | None:
    """A clause that says how the shapes differ, or None. The model's prior may lack some batch dimensions."""
    our_shape = tuple(ours.median.shape)
    their_shape = tuple(theirs.median.shape)
    if their_shape == our_shape:
        return None
    if not posterior:
        num_missing_dims = len(our_shape) - len(their_shape)
        if broadcasts_to(their_shape, our_shape) and num_missing_dims <= len(gp.layout.batch):
            return None
    return f"its {_distribution_name(posterior)} at {num_points} points has shape {their_shape}, not {our_shape}"


def _value_difference(ours: DescribedQuantiles, theirs: ModelQuantiles, *, posterior: bool) -> str | None:
    """A clause that gives the worst difference beyond the tolerances, or None. The mean goes before the sd."""
    median_errors = _errors_in_tolerances(ours.median, theirs.median, ours.median_tolerance)
    upper_errors = _errors_in_tolerances(ours.upper, theirs.upper, ours.upper_tolerance)
    median_differs = (median_errors > 1).any()
    upper_differs = (upper_errors > 1).any()
    if not bool(median_differs | upper_differs | ~ours.is_finite()):
        return None

    worst = median_errors.argmax() if median_differs else upper_errors.argmax()

    def at_worst_point(values: Tensor) -> float:
        return float(values.expand_as(ours.median).flatten()[worst])

    if median_differs:
        statistic = "mean"
        their_value = at_worst_point(theirs.median)
        our_value = at_worst_point(ours.median)
    else:
        statistic = "sd"
        their_value = at_worst_point(theirs.upper) - at_worst_point(theirs.median)
        our_value = at_worst_point(ours.upper) - at_worst_point(ours.median)
    return (
        f"at a test point its {_distribution_name(posterior)} {statistic} is {their_value:.6g}, where the draws' "
        f"would be {our_value:.6g}"
    )


def _errors_in_tolerances(ours: Tensor, theirs: Tensor, tolerance: Tensor) -> Tensor:
    """The differences as multiples of `tolerance`. A NaN counts as an infinite difference."""
    errors = (ours - theirs).abs() / tolerance.clamp_min(TINY)
    return errors.nan_to_num(nan=torch.inf)
