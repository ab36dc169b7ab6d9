"""Compare what was read from a model with what the user's own object predicts.

Up to a size, the posterior's shape, mean and variance are compared at a few points. Beyond it, and to explain a
mismatch, the parts are: the prior through the transforms here, and the kernel, data and noise in `check_parts.py`.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import kernels, settings
from gpytorch.models import ApproximateGP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor

from ..errors import ConvergenceError
from ..paths.folding import fold, pad_batch
from ..paths.transforms import BatchToOutputs, with_num_inputs
from ..utils import private
from ..utils.linalg import diagonal, jittered_cholesky
from ..utils.modules import is_instance
from .check_parts import check_cache, check_parts, inner_gp, mismatch
from .description import GaussianProcess
from .prediction import KRONECKER, on_device, predict, restore_model_state

# The model's own prediction is a Cholesky factor. From this many observations on, it is too dear.
LARGEST = 1000
_PLAIN_KERNELS = (kernels.RBFKernel, kernels.MaternKernel, kernels.ScaleKernel)
_SHARE_OF_SD = 0.01  # a difference of this many standard deviations is no fault


def _probes(gp: GaussianProcess) -> Iterator[Tensor]:
    """Ever safer sets of a few points: near, between and beyond the data; near and between; off or on the data."""
    for count in gp.layout.num_inputs:  # a multitask model takes its inputs without or with the task
        yield from _probes_near(with_num_inputs(gp.train_inputs, count, gp.layout.transforms))


def _probes_near(x: Tensor) -> Iterator[Tensor]:
    if not len(x):
        steps = torch.arange(4 * x.shape[-1], dtype=x.dtype, device=x.device)
        yield (steps * 0.618034).frac().view(4, -1)
        return
    rows = x[[0, len(x) - 1, len(x) // 2, len(x) // 3]]
    low, high = x.amin(0), x.amax(0)
    moves = (x != x.round()).any(0)  # whole numbers may be labels
    between = torch.stack([rows[0].lerp(rows[1], 0.01), rows[2].lerp(rows[3], 0.4), high + 0.6 * (high - low)])
    points = torch.cat([rows[1:2], torch.where(moves, between, rows[[0, 2, 3]])])
    yield from (points, points[:3], points[1:3], rows)


def _gp_moments(gp: GaussianProcess, z: Tensor, posterior: bool, kernel_error: float) -> list[Tensor]:
    """The mean less the prior's and the variance, `(*B, N * T)`, and what round-off can do to each.

    An error `e` in the entries of the kernel matrix `A` moves `c' A^-1 y` by about `e |A^-1 c| |A^-1 y|`.
    """
    data, prior = gp.data, gp.data.kernel.variances(z)
    error = (100 * torch.finfo(z.dtype).eps + 10 * kernel_error) * prior
    if not (posterior and data.targets.shape[-2]):
        return [torch.zeros_like(prior), prior, torch.zeros_like(prior), error]
    matrix = data.noise.add_to(data.kernel.matrix(data.train_inputs, data.train_inputs))
    error = error + 100 * torch.finfo(z.dtype).eps * (diagonal(matrix) * ~data.noise.missing).amax(-1, keepdim=True)
    factor, jitter = jittered_cholesky(matrix)
    cross = data.kernel(data.train_inputs, z)
    gain, weights = torch.cholesky_solve(cross, factor), torch.cholesky_solve(data.targets, factor)
    error, size = error + (jitter * ~data.noise.missing).amax(-1, keepdim=True), gain.norm(dim=-2)
    mean, variance = (cross * weights).sum(-2), prior - (cross * gain).sum(-2)
    variance_error = error * (1 + size.square())
    if data.scale_tril.shape[-1]:
        spread = data.scale_tril.mT @ gain
        variance = variance + spread.square().sum(-2)
        variance_error = variance_error + error * size * torch.cholesky_solve(data.scale_tril @ spread, factor).norm(
            dim=-2
        )
    least = (torch.finfo(z.dtype).eps * prior).sqrt()  # where there is no spread, as on noise-free data
    return [mean, variance.clamp_min(0), least + error * size * weights.norm(dim=-2), variance_error]


def _ours(gp: GaussianProcess, x: Tensor, posterior: bool, white_noise: float, kernel_error: float = 0.0) -> Tensor:
    """In the user's units: the median, the value one standard deviation up, and how far each may be off.

    Quantiles, unlike moments, pass through a nonlinear outcome transform.
    """
    seen = []
    for transform in gp.layout.transforms:
        seen.append((transform, x))
        x = transform.inputs(x)
    x, unfold = fold(pad_batch(x.unsqueeze(0), len(gp.batch), True), gp.batch)
    z, prior_mean = gp.encoder(x)
    moments = _gp_moments(gp, z.squeeze(-3), posterior, kernel_error)
    mean, variance, mean_error, variance_error = (m.expand(*gp.batch, -1) for m in moments)
    sd, variance_error = variance.sqrt(), variance_error + white_noise
    mean_slack = _SHARE_OF_SD * sd + mean_error
    slack = mean_slack + _SHARE_OF_SD * sd + variance_error / sd.maximum(variance_error.sqrt()).clamp_min(1e-30)
    rows = torch.stack([mean, mean + sd, mean + mean_slack, mean + sd + slack], -2).unflatten(-1, (z.shape[-2], -1))
    values = unfold(rows if prior_mean is None else rows + prior_mean)
    for transform, x in reversed(seen):
        if isinstance(transform, BatchToOutputs) and transform.mixes:  # independent processes add in squares
            squares = transform.variances((values - values[:1]).square())
            values = transform.outputs(values[:1], x) + squares.sqrt()
        else:
            values = transform.outputs(values, x)
    rounding = 30 * torch.finfo(values.dtype).eps * values[:2].abs().amax()
    slacks = (values[2:] - values[:2]).abs() + rounding
    slacks[1] += settings.min_variance.value(values.dtype) ** 0.5  # the floor of GPyTorch's variances
    if posterior and gp.traced is not None:  # GPyTorch's variances count missing observations as made
        slacks[1].masked_fill_(gp.data.noise.missing.any(), torch.finfo(values.dtype).max)
    rows = torch.cat([values[:2], slacks])
    return rows.unflatten(-1, gp.layout.output_shape) if gp.layout.output_shape else rows


def _quantiles(prediction: Any) -> Tensor:
    if is_instance(prediction, "botorch.posteriors.transformed.TransformedPosterior"):
        inner, transform = private.transformed_posterior(prediction)
        return transform(_quantiles(inner))
    mean = prediction.mean
    return torch.stack([mean, mean + prediction.variance.sqrt()])


def _theirs(model: Any, x: Tensor, posterior: bool) -> Tensor:
    """The median and the value one standard deviation up, by the model's public call. `model` has been lent out."""
    gp = inner_gp(model)
    if not posterior and isinstance(gp, ApproximateGP):  # which knows no prior mode
        strategy = gp.variational_strategy
        strategy = strategy.base_variational_strategy if hasattr(strategy, "num_tasks") else strategy
        vars(strategy)["forward"] = lambda x, *_, **__: gp.forward(x)
        strategy.variational_params_initialized.fill_(1)
    # Dense matrices are quicker at this size, but a structured kernel predicts otherwise unless it is lazy.
    is_plain = all(type(module) in _PLAIN_KERNELS for module in model.modules() if isinstance(module, kernels.Kernel))
    is_plain |= is_instance(model, "botorch.models.contextual.LCEAGP")  # whose kernel gets a lazy diagonal wrong
    with settings.prior_mode(not posterior), settings.lazily_evaluate_kernels(not is_plain):
        values = _quantiles(predict(model, x.clone(), joint=not posterior and not isinstance(model, DeepGPLayer)))
        if posterior and is_instance(model, KRONECKER):  # its samples are right, but not always its `variance`
            values[1] = _quantiles(predict(model, x.clone(), joint=True))[1]
    return values.squeeze(1) if isinstance(model, DeepGPLayer) else values


def _difference(x: Tensor, ours: Tensor, theirs: Tensor, posterior: bool, rank: int) -> str | None:
    """What differs, in words; or None. Their prior may lack some of our `rank` batch dimensions."""
    kind = "posterior" if posterior else "prior"
    if theirs.shape != ours[:2].shape:
        sizes = zip(theirs.shape[:0:-1], ours.shape[:0:-1])
        if posterior or not 0 <= ours.dim() - theirs.dim() <= rank or any(a not in (1, b) for a, b in sizes):
            return f"its {kind} at {len(x)} points has shape {tuple(theirs.shape[1:])}, not {tuple(ours.shape[1:])}"
        theirs = pad_batch(theirs, ours.dim() - 3, True).expand_as(ours[:2])
    excess = ((ours[:2] - theirs).abs() / ours[2:].clamp_min(1e-30)).nan_to_num(torch.inf).flatten(1)
    if not bool((excess > 1).any() | ~ours.isfinite().all()):
        return None
    row = int(excess[0].amax() <= 1)
    (mean, upper), (own_mean, own_upper) = (t[:2].flatten(1)[:, excess[row].argmax()].tolist() for t in (theirs, ours))
    what, values = ("mean", (mean, own_mean)) if row == 0 else ("sd", (upper - mean, own_upper - own_mean))
    return f"at a test point its {kind} {what} is {values[0]:.6g}, where the draws' would be {values[1]:.6g}"


def _strategies(model: Any) -> list[Any]:
    """The variational strategies that have inducing points of their own."""
    return [m for m in model.modules() if hasattr(m, "variational_params_initialized") and hasattr(m, "jitter_val")]


def _white_noise(model: Any, gp: GaussianProcess) -> float:
    """A bound on what the model adds to its variances at test points, and no function can show."""
    jitters = [strategy.jitter_val for strategy in _strategies(model)]
    is_pairwise = is_instance(model, "botorch.models.pairwise_gp.PairwiseGP")
    jitter = max([*jitters, 1e-5 * is_pairwise, gp.traced.nugget if gp.traced else 0.0])
    return 3 * jitter + settings.min_variance.value(gp.like.dtype) + _sgpr_round_off(model, gp)


def _sgpr_round_off(model: Any, gp: GaussianProcess) -> float:
    """GPyTorch's SGPR variances come from Woodbury's identity, which loses a factor `n * variance / noise`."""
    if gp.traced is None or gp.traced.inducing is None or not gp.data.targets.shape[-2]:
        return 0.0
    variance = gp.data.kernel.variances(gp.data.train_inputs).max()
    noise = getattr(inner_gp(model).likelihood, "noise", variance).min()
    return float(torch.finfo(gp.like.dtype).eps * variance * len(gp.train_inputs) * variance / noise)


def _compare(model: Any, gp: GaussianProcess, posterior: bool, kernel_error: float = 0.0) -> str | None | bool:
    """What differs; None if nothing does; False if the model gives no prediction that can be trusted."""
    grid_moves = any(getattr(module, "grid_is_dynamic", False) for module in model.modules())
    for x in itertools.islice(_probes(gp), grid_moves, None):
        # A point may lie outside the model's domain, which either side may say in any way.
        try:
            ours = _ours(gp, x, posterior, _white_noise(model, gp), kernel_error)
        except ConvergenceError:
            return False
        except (ValueError, RuntimeError, IndexError):
            ours = None
        try:
            with restore_model_state(model) as caught, on_device(x):
                batch = gp.layout.batch if gp.layout.input_batch_dims == len(gp.layout.batch) and not posterior else ()
                theirs = _theirs(model, x.expand(*batch, -1, -1), posterior)
        except Exception:
            continue
        if ours is None:
            failure = "it predicts at its own training inputs, where the draws would fail"
            if x.shape[-1] == gp.train_inputs.shape[-1] and torch.equal(x[:1], gp.train_inputs[:1]):
                return failure
            continue
        found = _difference(x, ours, theirs, posterior, len(gp.layout.batch))
        if found and not bool(ours.isfinite().all()):
            continue
        return False if found and any("jitter" in str(warning.message) for warning in caught) else found
    return False


def _has_own_posterior(model: Any, gp: GaussianProcess) -> bool:
    """Whether the model's posterior is there to be asked for, and cheap enough."""
    strategies = _strategies(model)
    if not all(bool(strategy.variational_params_initialized) for strategy in strategies):
        return False  # its first call draws random numbers for q(u)
    size = max(gp.data.targets.shape[-2], 0 if strategies else len(gp.train_inputs))
    return size < LARGEST and gp.batch.numel() * size**3 < LARGEST**3


@torch.no_grad()
def check(model: Any, gp: GaussianProcess, posterior: bool) -> None:
    """Raise `UnsupportedError` unless `gp` describes what `model` predicts. `model` is left as it was."""
    if posterior:
        check_cache(model, gp)
    found = _compare(model, gp, True) if posterior and _has_own_posterior(model, gp) else False
    if found is None or (not found and gp.traced is None):
        return
    kernel_error = check_parts(model, gp, posterior) if gp.traced else 0.0
    has_prior_mode = gp.traced is not None and not is_instance(model, "botorch.models.pairwise_gp.PairwiseGP")
    has_prior_mode &= not any(hasattr(strategy, "grid") for strategy in _strategies(model))
    if has_prior_mode and (in_prior := _compare(model, gp, False, kernel_error)):
        raise mismatch(model, str(in_prior), "an input or outcome transform, or a change to its posterior or call")
    if found and (found := _compare(model, gp, True, kernel_error)):
        cause = "a likelihood, strategy or method that changes how it predicts, or state that a copy of it lacks"
        raise mismatch(model, str(found), cause)
