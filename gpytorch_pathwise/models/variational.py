"""Sparse variational GPs."""

import warnings
from typing import Any

import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..bases.finite_rank import DenseRoot
from ..bases.local import cubic_grid
from ..errors import UnsupportedError
from ..features.expansion import KernelExpansion, KernelInputs
from ..paths.transforms import BatchToOutputs, Encoder, NewBatch
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils import private
from ..utils.checks import require_finite
from ..utils.linalg import broadcast_shapes, eye, join, pad
from ..utils.modules import find_rule
from .description import GaussianProcess, Layout, ReadOptions
from .noise import uniform_noise
from .pseudo_data import PseudoDataStrategy
from .tracing import TracedPrior, read_prior

_KINDS = {
    variational.VariationalStrategy: "whitened",
    variational.UnwhitenedVariationalStrategy: "plain",
    PseudoDataStrategy: "pseudo-data",
    variational.CiqVariationalStrategy: "symmetric",
    variational.GridInterpolationVariationalStrategy: "grid",
    variational.OrthogonallyDecoupledVariationalStrategy: "decoupled",
    variational.IndependentMultitaskVariationalStrategy: "independent",
    variational.LMCVariationalStrategy: "mixed",
}
if hasattr(variational, "LargeBatchVariationalStrategy"):  # GPyTorch 1.14 lacks it
    _KINDS[variational.LargeBatchVariationalStrategy] = "whitened"
_GRID_JITTER = 1e-3  # in the prior of GridInterpolationVariationalStrategy


def _kind(strategy: Any, allowed: tuple[str, ...] = tuple(_KINDS.values())) -> str:
    kind = find_rule(strategy, _KINDS)
    if kind is None or kind not in allowed:
        raise UnsupportedError(
            f"{type(strategy).__name__} cannot be drawn from. Use VariationalStrategy, "
            "UnwhitenedVariationalStrategy or pw.PseudoDataStrategy, alone or inside "
            "IndependentMultitaskVariationalStrategy or LMCVariationalStrategy."
        )
    return kind


def begin_training_step(model: torch.nn.Module) -> None:
    """Clear what a train-mode call of the model would clear: the q(u) of the last step, with its spent graph."""
    for module in model.modules():
        if module.training and isinstance(module, tuple(_KINDS)):
            private.clear_cache(module)


def _observations(strategy: Any, kind: str, prior: TracedPrior) -> Observations:
    z, mean = prior.trace.z, prior.trace.mean
    jitter = (_GRID_JITTER if kind == "grid" else strategy.jitter_val) + prior.nugget
    kernel = prior.expansion.covariance
    if kind == "pseudo-data":
        noise = Noise.independent(strategy.pseudo_noise + jitter)
        return Observations.of_data(kernel, z, strategy.pseudo_targets.unsqueeze(-1) - mean, noise)
    parameters = private.variational_parameters(strategy)
    q = parameters()
    centre: Tensor = q.mean.unsqueeze(-1)
    root = q.lazy_covariance_matrix.cholesky().to_dense() if isinstance(q, MultivariateNormal) else centre[..., :0]
    require_finite(torch.cat([centre, root.expand(*centre.shape[:-1], -1)], -1), "The variational parameters")
    whitened = kind == "symmetric" or (kind == "whitened" and bool(strategy.updated_strategy))
    if not bool(strategy.variational_params_initialized):
        if bool(centre.any()):
            warnings.warn(
                "The variational parameters have been changed, but GPyTorch will reset them when the model is "
                "first called. Call the model once, on any input, before training it through rsample.",
                stacklevel=2,
            )
        elif not whitened and isinstance(parameters, variational.MeanFieldVariationalDistribution):
            centre, root = centre + mean, root * kernel.variances(z).sqrt().unsqueeze(-1)
        else:  # GPyTorch will start q(u) at the prior
            whitened = True
    if whitened:
        return Observations.prior_at(kernel, z, jitter).unwhiten(centre, root, symmetric=kind == "symmetric")
    return Observations(kernel, z, centre - mean, Noise.independent(z.new_full(z.shape[-2:-1], jitter)), root)


def _with_mean_points(data: Observations, strategy: Any, prior: TracedPrior) -> Observations:
    """Add the orthogonally decoupled mean `Cov_q(., Z') @ a`, as further inducing variables at its points `Z'`.

    With the joint factor `[[L, 0], [M, N]]` and the whitened root `R` of q(u), it adds `[R R' M' a, N' a]` to the
    whitened mean. The further variables keep the covariance that they have given `u`.
    """
    count, weights = data.train_inputs.shape[-2], private.variational_parameters(strategy)().mean.unsqueeze(-1)
    require_finite(weights, "The variational parameters")
    points = join([data.train_inputs, prior.encode(strategy.inducing_points)[0]], -2)
    p_u, added = Observations.prior_at(data.kernel, points, data.noise.variances[..., :1]), weights.shape[-2]
    mean, root = (p_u.whiten(pad(t, (0, 0, 0, added)))[..., :count, :] for t in (data.targets, data.scale_tril))
    shift = p_u.scale_tril[..., count:, :].mT @ weights
    mean = join([mean + root @ (root.mT @ shift[..., :count, :]), shift[..., count:, :]], -2)
    root = join([pad(root, (0, 0, 0, added)), pad(eye(added, root), (0, 0, count, 0))], -1)
    return p_u.unwhiten(mean, root)


def _interpolated(
    data: Observations, strategy: Any, prior: TracedPrior
) -> tuple[KernelExpansion, Encoder, Observations]:
    """The model is `W(x) @ u`, for cubic weights `W`: a kernel of finite rank, whose weights are all observed."""
    axes, inputs = list(strategy.grid.unbind(-1)), KernelInputs.of(strategy.inducing_points)
    factor = Observations.prior_at(data.kernel, prior.trace.z, _GRID_JITTER + prior.nugget).scale_tril
    basis = cubic_grid(axes, inputs.columns)
    expansion, nodes = KernelExpansion.finite(basis, DenseRoot(factor)), torch.cartesian_prod(*axes).view(-1, len(axes))
    if not data.targets.shape[-2]:
        return expansion, prior.encoder, Observations.none(expansion.covariance, nodes)
    # Interpolation keeps a constant mean as it is. Any other plays no part in the posterior.
    encoder, mean = (Encoder(), prior.trace.mean) if prior.encoder is prior.forward else (prior.encoder, 0.0)
    noise = Noise(torch.zeros_like(data.noise.blocks))
    return expansion, encoder, Observations(expansion.covariance, nodes, data.targets + mean, noise, data.scale_tril)


def read_variational(
    model: Any, options: ReadOptions, likelihood: Any = None, outputs: int | None = None
) -> GaussianProcess:
    """The process of an `ApproximateGP`. `outputs` asks for that many, along the last batch dimension."""
    outer = strategy = model.variational_strategy
    wrapping = kind = _kind(outer)
    if wrapping in ("independent", "mixed"):
        strategy = outer.base_variational_strategy
        kind = _kind(strategy, ("whitened", "plain", "pseudo-data", "symmetric", "grid", "decoupled"))
    if (decoupled := strategy if kind == "decoupled" else None) is not None:
        strategy = strategy.base_variational_strategy
        kind = _kind(strategy, ("whitened", "plain", "symmetric"))
    points = strategy.inducing_points
    require_finite(points, "The inducing points")
    prior = read_prior(model, [points], points, options.originals is not None)
    if prior.trace.multitask or prior.inducing is not None:
        raise UnsupportedError(
            f"{type(model).__name__}.forward must return a single-output prior without InducingPointKernel. For "
            "several outputs, use IndependentMultitaskVariationalStrategy or LMCVariationalStrategy."
        )
    data = Observations.none(prior.expansion.covariance, prior.trace.z)
    expansion, encoder = prior.expansion, prior.encoder
    batch = broadcast_shapes(
        prior.batch, *(private.variational_parameters(s).batch_shape for s in (strategy, decoupled or strategy))
    )
    if options.posterior:
        data = _observations(strategy, kind, prior)
        data = data if decoupled is None else _with_mean_points(data, decoupled, prior)
    if kind == "grid" and (options.posterior or encoder is not prior.forward):
        expansion, encoder, data = _interpolated(data, strategy, prior)
    noise = uniform_noise(getattr(model, "likelihood", None) if likelihood is None else likelihood)
    train_inputs = points.detach().flatten(0, -2)
    layout = Layout((points.shape[-1],), batch, len(batch))
    if wrapping == "independent" and not batch:  # independent copies of one process
        outputs = outer.num_tasks
    if outputs is not None:
        batch = broadcast_shapes(batch, (outputs,))
        layout = Layout(layout.num_inputs, batch[:-1], len(batch) - 1, outputs, (NewBatch(), BatchToOutputs()))
    elif wrapping in ("independent", "mixed"):
        dim = (outer.task_dim if wrapping == "independent" else outer.latent_dim) % len(batch) - len(batch)
        transform = BatchToOutputs(dim, [outer.lmc_coefficients.movedim(dim - 1, -1)] if wrapping == "mixed" else [])
        rest = torch.Size(size for i, size in enumerate(batch) if i != len(batch) + dim)
        layout = layout._replace(batch=rest, outputs=outer.num_tasks, transforms=(transform,))
    if noise is not None and layout.transforms and not (last := layout.transforms[-1]).mixes:
        noise = last.restore(noise.expand(*layout.batch, 1, -1), points)
    return GaussianProcess(expansion, encoder, batch, data, layout, prior.origin, train_inputs, noise, prior)
