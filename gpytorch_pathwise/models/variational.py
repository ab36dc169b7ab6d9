"""Sparse variational GPs."""

import warnings
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import MeanFieldVariationalDistribution
from torch import Tensor, nn

from ..bases.local import cubic_grid
from ..bases.roots import DenseRoot
from ..errors import UnsupportedError
from ..features.expansion import KernelExpansion, KernelInputs
from ..paths.transforms import BatchToOutputs, Encoder, NewBatch
from ..solvers import Noise
from ..solvers.observations import Observations
from ..utils import private
from ..utils.checks import require_finite
from ..utils.linalg import broadcast_shapes, eye, join, pad
from .description import GaussianProcess, Layout, ReadOptions
from .noise import uniform_noise
from .strategies import STRATEGY_KINDS, NestedStrategies, StrategyKind, unwrap_strategy
from .traced_prior import TracedPrior, read_prior

_GRID_JITTER = 1e-3  # GridInterpolationVariationalStrategy adds this to its prior, whatever its `jitter_val`.


def begin_training_step(model: nn.Module) -> None:
    """Clear what a train-mode call of the model would clear: the q(u) of the last step, with its spent graph."""
    for module in model.modules():
        if module.training and isinstance(module, tuple(STRATEGY_KINDS)):
            private.clear_cache(module)


def read_variational(
    model: Any, options: ReadOptions, likelihood: Any = None, num_outputs: int | None = None
) -> GaussianProcess:
    """Describe an `ApproximateGP`.

    Args:
        model: A private copy of the user's model.
        options: What to read.
        likelihood: The likelihood, if the model does not hold it.
        num_outputs: If given, the last batch dimension has this size and is reported as outputs.
    """
    strategies = unwrap_strategy(model.variational_strategy)
    inducing_points = strategies.base.inducing_points
    prior = _read_single_output_prior(model, inducing_points, options)
    batch = _batch_shape(strategies, prior)

    expansion = prior.expansion
    encoder = prior.encoder
    if options.posterior:
        data = _inducing_distribution(strategies.base, strategies.base_kind, prior)
        if strategies.decoupled is not None:
            data = _add_decoupled_mean(data, strategies.decoupled, prior)
    else:
        data = Observations.none(expansion.covariance, prior.trace.z)
    if strategies.base_kind is StrategyKind.GRID and (options.posterior or not prior.runs_forward):
        expansion, encoder, data = _interpolate_on_grid(data, strategies.base, prior)

    if strategies.multitask_kind is StrategyKind.INDEPENDENT_MULTITASK and not batch:
        num_outputs = strategies.multitask.num_tasks  # The tasks are independent copies of one GP.
    if num_outputs is not None:
        batch = broadcast_shapes(batch, (num_outputs,))
    layout = _layout(strategies, batch, num_outputs)

    if likelihood is None:
        likelihood = getattr(model, "likelihood", None)
    return GaussianProcess(
        expansion=expansion,
        encoder=encoder,
        batch=batch,
        data=data,
        layout=layout,
        origin=prior.origin,
        user_inputs=inducing_points.flatten(0, -2),
        noise=_new_observation_noise(likelihood, layout, inducing_points),
        traced=prior,
    )


def _read_single_output_prior(model: Any, inducing_points: Tensor, options: ReadOptions) -> TracedPrior:
    require_finite(inducing_points, "The inducing points")
    prior = read_prior(model, [inducing_points], like=inducing_points, verify=options.originals is not None)
    if prior.trace.is_multitask or prior.inducing_points is not None:
        raise UnsupportedError(
            f"{type(model).__name__}.forward must return a single-output prior without InducingPointKernel. For "
            "several outputs, use IndependentMultitaskVariationalStrategy or LMCVariationalStrategy."
        )
    return prior


def _batch_shape(strategies: NestedStrategies, prior: TracedPrior) -> torch.Size:
    """The batch shape of the prior and the variational parameters together."""
    shapes = [prior.batch, private.variational_parameters(strategies.base).batch_shape]
    if strategies.decoupled is not None:
        shapes.append(private.variational_parameters(strategies.decoupled).batch_shape)
    return broadcast_shapes(*shapes)


def _inducing_distribution(strategy: Any, kind: StrategyKind, prior: TracedPrior) -> Observations:
    """The strategy's q(u), as observations of the GP without its prior mean."""
    kernel = prior.expansion.covariance
    z = prior.trace.z
    prior_mean = prior.trace.mean
    strategy_jitter = _GRID_JITTER if kind is StrategyKind.GRID else strategy.jitter_val
    jitter = strategy_jitter + prior.jitter

    if kind is StrategyKind.PSEUDO_DATA:
        targets = strategy.pseudo_targets.unsqueeze(-1) - prior_mean
        return Observations.of_data(kernel, z, targets, Noise.independent(strategy.pseudo_noise + jitter))

    parameters = private.variational_parameters(strategy)
    mean, root = _mean_and_root(parameters)
    is_symmetric = kind is StrategyKind.SYMMETRICALLY_WHITENED
    # A VariationalStrategy that was loaded from an old state holds unwhitened parameters until it is "updated".
    is_whitened = is_symmetric or (kind is StrategyKind.WHITENED and bool(strategy.updated_strategy))

    # GPyTorch initialises q(u) at the model's first call. Before that, describe what q(u) will start as.
    if not bool(strategy.variational_params_initialized):
        if bool(mean.any()):
            warnings.warn(
                "The variational parameters have been changed, but GPyTorch will reset them when the model is "
                "first called. Call the model once, on any input, before training it through rsample.",
                stacklevel=2,
            )
        elif not is_whitened and isinstance(parameters, MeanFieldVariationalDistribution):
            mean = mean + prior_mean  # q(u) starts at the prior's marginals.
            root = root * kernel.variances(z).sqrt().unsqueeze(-1)
        else:
            is_whitened = True  # q(u) starts at the prior, which the default parameters give when read as whitened.

    if is_whitened:
        return Observations.prior_at(kernel, z, jitter).unwhiten(mean, root, symmetric=is_symmetric)
    noise = Noise.independent(z.new_full((z.shape[-2],), jitter))
    return Observations(kernel=kernel, train_inputs=z, targets=mean - prior_mean, noise=noise, scale_tril=root)


def _mean_and_root(parameters: Any) -> tuple[Tensor, Tensor]:
    """The mean `(*B, M, 1)` of a variational distribution, and a root of its covariance.

    The root is `(*B, M, M)`, or `(*B, M, 0)` for a point mass.
    """
    distribution = parameters()
    mean = distribution.mean.unsqueeze(-1)
    if isinstance(distribution, MultivariateNormal):
        root = distribution.lazy_covariance_matrix.cholesky().to_dense()
    else:
        root = mean[..., :0]
    batched_root = root.expand(*mean.shape[:-1], -1)
    side_by_side = torch.cat([mean, batched_root], -1)
    require_finite(side_by_side, "The variational parameters")
    return mean, root


def _add_decoupled_mean(data: Observations, strategy: Any, prior: TracedPrior) -> Observations:
    """Add the orthogonally decoupled mean `Cov_q(., Z') @ a`, as further inducing variables at its points `Z'`.

    Let `[[L, 0], [M, N]]` be the Cholesky factor of the joint prior at the inducing points and `Z'`, and let `R` be
    the whitened root of q(u). The decoupled mean adds `[R R' M' a, N' a]` to the whitened mean. The further variables
    keep the covariance that they have given `u`.
    """
    weights = private.variational_parameters(strategy)().mean.unsqueeze(-1)  # a
    require_finite(weights, "The variational parameters")
    num_base = data.train_inputs.shape[-2]
    num_added = weights.shape[-2]

    added_points, _ = prior.encode(strategy.inducing_points)
    points = join([data.train_inputs, added_points], -2)
    jitter = data.noise.variances[..., :1]
    joint_prior = Observations.prior_at(data.kernel, points, jitter)

    def with_added_rows(matrix: Tensor) -> Tensor:
        return pad(matrix, (0, 0, 0, num_added))

    base_mean = joint_prior.whiten(with_added_rows(data.targets))[..., :num_base, :]
    base_root = joint_prior.whiten(with_added_rows(data.scale_tril))[..., :num_base, :]  # R

    shift = joint_prior.scale_tril[..., num_base:, :].mT @ weights  # [M' a, N' a]
    base_shift = base_root @ (base_root.mT @ shift[..., :num_base, :])
    added_mean = shift[..., num_base:, :]
    mean = join([base_mean + base_shift, added_mean], -2)

    added_root = pad(eye(num_added, base_root), (0, 0, num_base, 0))
    root = join([with_added_rows(base_root), added_root], -1)  # [[R, 0], [0, I]]
    return joint_prior.unwhiten(mean, root)


def _interpolate_on_grid(
    data: Observations, strategy: Any, prior: TracedPrior
) -> tuple[KernelExpansion, Encoder, Observations]:
    """The expansion, encoder and observations of a model that interpolates its inducing variables `u`.

    The model is `W(x) @ u`, for cubic interpolation weights `W`. That is a kernel of finite rank, whose weights `u`
    are all observed.
    """
    axes = list(strategy.grid.unbind(-1))
    nodes = torch.cartesian_prod(*axes).view(-1, len(axes))
    inducing_prior = Observations.prior_at(data.kernel, prior.trace.z, _GRID_JITTER + prior.jitter)
    basis = cubic_grid(axes, KernelInputs.of(strategy.inducing_points).columns)
    expansion = KernelExpansion.finite(basis, DenseRoot(inducing_prior.scale_tril))
    if data.targets.shape[-2] == 0:
        return expansion, prior.encoder, Observations.none(expansion.covariance, nodes)

    # Interpolation keeps a constant mean as it is. Any other mean acts on the posterior only through `u`.
    encoder = prior.encoder
    targets = data.targets
    if prior.runs_forward:
        encoder = Encoder()
        targets = targets + prior.trace.mean
    observations = Observations(
        kernel=expansion.covariance,
        train_inputs=nodes,
        targets=targets,
        noise=Noise(torch.zeros_like(data.noise.blocks)),
        scale_tril=data.scale_tril,
    )
    return expansion, encoder, observations


def _layout(strategies: NestedStrategies, batch: torch.Size, num_outputs: int | None) -> Layout:
    """How the model presents its `batch` of GPs. If `num_outputs` is given, they are the last batch dimension."""
    num_inputs = (strategies.base.inducing_points.shape[-1],)
    if num_outputs is not None:
        return Layout(
            num_inputs=num_inputs,
            batch=batch[:-1],
            input_batch_dims=len(batch) - 1,
            outputs=num_outputs,
            transforms=(NewBatch(), BatchToOutputs()),
        )
    multitask = strategies.multitask
    if multitask is None:
        return Layout(num_inputs=num_inputs, batch=batch, input_batch_dims=len(batch))

    is_lmc = strategies.multitask_kind is StrategyKind.LMC
    declared_dim = multitask.latent_dim if is_lmc else multitask.task_dim
    dim = declared_dim % len(batch)
    dim_from_end = dim - len(batch)
    mixing_factors = []
    if is_lmc:
        mixing_factors.append(multitask.lmc_coefficients.movedim(dim_from_end - 1, -1))  # (..., T, latent GPs)
    return Layout(
        num_inputs=num_inputs,
        batch=torch.Size([*batch[:dim], *batch[dim + 1 :]]),
        input_batch_dims=len(batch),
        outputs=multitask.num_tasks,
        transforms=(BatchToOutputs(dim_from_end, mixing_factors),),
    )


def _new_observation_noise(likelihood: Any, layout: Layout, inducing_points: Tensor) -> Tensor | None:
    """The likelihood's uniform noise. Where each output is one GP of the batch, the noise is moved into the batch."""
    noise = uniform_noise(likelihood)
    if noise is None or not layout.transforms:
        return noise
    batch_to_outputs = layout.transforms[-1]
    if batch_to_outputs.mixes:
        return noise
    return batch_to_outputs.invert_layout(noise.expand(*layout.batch, 1, -1), inducing_points)
