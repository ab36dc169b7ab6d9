"""BoTorch models. Each is known by its `posterior` method, which says how the model wraps its GP."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.combined import DeterministicMember, Stack
from ..paths.transforms import BatchToOutputs, NewBatch, TaskRows, Transform
from ..solvers.observations import Observations
from ..utils import private
from ..utils.linalg import diagonal, inverse_root
from ..utils.modules import full_name, is_instance, replicate
from . import botorch_names
from .description import Composite, Description, GaussianProcess, Layout, ReadOptions, processes
from .exact import read_exact, require_unchanged
from .inputs import accepted_num_inputs, first_of_batch
from .kronecker import read_higher_order, read_latent_kronecker
from .round_off import added_jitter, differs
from .traced_prior import TracedPrior, read_prior
from .tracing import NUM_TRIAL_POINTS, pairwise_prior
from .train_inputs import reconnect_train_inputs
from .transforms import input_transforms, outcome_transforms
from .variational import read_variational

GPReader = Callable[[Any, ReadOptions], GaussianProcess]
ModelReader = Callable[[Any, ReadOptions], Description]

# An input transform that gives `d` columns is tried on fewer than `2 * d` plus this many, since it may drop some.
_MAX_EXTRA_COLUMNS = 64
# The jitter of a PairwiseGP starts at 1e-6 of its variance, so half of that tells jitter from round-off.
_MIN_PAIRWISE_JITTER = 5e-7


def read_botorch(model: Any, options: ReadOptions, read: ModelReader) -> Description:
    """Describe a BoTorch model. `read` describes the members of a list."""
    base = known_posterior_class(model)
    if base is None:
        raise _custom_posterior_error(model)
    if full_name(base) in _LIST_CLASSES:
        return _read_list(model, options, read)
    return READERS[full_name(base)](model, options)


def known_posterior_class(model: Any) -> Any:
    """The nearest class of the model that defines a `posterior` for which there is a reader, or None."""
    for cls in type(model).__mro__:
        has_reader = full_name(cls) in READERS or full_name(cls) in _LIST_CLASSES
        if has_reader and "posterior" in private.attributes(cls):
            return cls
    return None


def _custom_posterior_error(model: Any) -> UnsupportedError:
    return UnsupportedError(
        f"{type(model).__name__} has a posterior of its own kind, which cannot be drawn as functions. If a "
        "supported GP lies inside it, name that with pw.register_model; otherwise use model.posterior(X).rsample()."
    )


# The GPyTorch model inside, and the transforms around it.


def _read_inner_gp(model: Any, options: ReadOptions, likelihood: Any = None) -> GaussianProcess:
    """Describe `model` as a GPyTorch model, without BoTorch's transforms."""
    if isinstance(model, ApproximateGP):
        return read_variational(model, options, likelihood=likelihood)
    if not isinstance(model, ExactGP):
        raise UnsupportedError(
            f"{type(model).__name__} is neither an ExactGP nor an ApproximateGP. See pw.register_model."
        )
    if hasattr(model, "input_transform"):
        reconnect_train_inputs(model)
    return read_exact(model, options)


def _with_transforms(
    model: Any, gp: GaussianProcess, options: ReadOptions, include_outcome: bool = True
) -> GaussianProcess:
    """Put the model's input transform around `gp`, and by default its outcome transform too."""
    transforms = input_transforms(model)
    if transforms:
        train_inputs = _untransformed_inputs(model, gp.user_inputs, options.num_inputs)
        gp = dataclasses.replace(gp, user_inputs=train_inputs)
    if include_outcome:
        transforms = transforms + outcome_transforms(model)
    transforms = _cast(transforms, gp.like)
    num_inputs = gp.user_inputs.shape[-1]
    return gp.wrapped(*transforms, num_inputs=(num_inputs,), outputs=gp.layout.outputs or 1)


def _cast(transforms: list[Transform], like: Tensor) -> list[Transform]:
    """Copies on the device and in the dtype of `like`. They hold buffers, as `to` expects parameters to be leaves."""
    return [replicate(transform).to(like) for transform in transforms]


def _untransformed_inputs(model: Any, transformed: Tensor, wanted_num_inputs: int | None) -> Tensor:
    """The training inputs `(n, d)` before the input transform.

    If predictions take another number of columns than training did, the result has those columns and no rows.
    A transform that drops columns takes many numbers of them, and `wanted_num_inputs` is then preferred.
    """
    transform = model.input_transform
    original_inputs = private.original_train_inputs(model)
    x = transformed
    if original_inputs is not None:
        x = first_of_batch(original_inputs).to(transformed)
    if original_inputs is None or len(x) != len(transformed):
        with suppress(NotImplementedError, AttributeError, RuntimeError):  # Many transforms have no inverse.
            x = transform.untransform(transformed).flatten(0, -2)
    if original_inputs is not None and _is_same_in_train_and_eval(transform):
        return x

    num_transformed = transformed.shape[-1]

    def gives_model_inputs(num_inputs: int) -> bool:
        return transform(x.new_zeros(2, num_inputs)).shape[-1] == num_transformed

    candidates = [x.shape[-1], *range(1, 2 * num_transformed + _MAX_EXTRA_COLUMNS)]
    if wanted_num_inputs is not None:
        candidates.insert(0, wanted_num_inputs)
    num_inputs = accepted_num_inputs(gives_model_inputs, candidates)
    if num_inputs is None or num_inputs == x.shape[-1]:
        return x
    return x.new_zeros(0, num_inputs)


def _is_same_in_train_and_eval(transform: Any) -> bool:
    """Whether each stage of an input transform applies in both modes or in neither."""
    stages = [module for module in transform.modules() if hasattr(module, "transform_on_eval")]
    return all(stage.transform_on_train == stage.transform_on_eval for stage in stages)


# One reader for each `posterior` method.


def _read_gpytorch_model(model: Any, options: ReadOptions) -> GaussianProcess:
    return _with_transforms(model, _read_inner_gp(model, options), options)


def _read_kronecker_multitask(model: Any, options: ReadOptions) -> GaussianProcess:
    if options.posterior and hasattr(model, "input_transform") and _transforms_train_inputs_twice(model):
        raise UnsupportedError(
            f"In this version of BoTorch, {type(model).__name__} applies input_transform to its training inputs "
            "twice, so its posterior is not the one that was fitted. Upgrade BoTorch, or transform the inputs "
            "yourself and leave input_transform out."
        )
    return _read_gpytorch_model(model, options)


def _transforms_train_inputs_twice(model: Any) -> bool:
    """Whether a `KroneckerMultiTaskGP` transforms its training inputs a second time, as it does in BoTorch 0.16."""
    x = model.train_inputs[0][..., :NUM_TRIAL_POINTS, :]
    small_model = replicate(model)
    small_model.train_inputs = (x,)
    return differs(small_model.train_full_covar.to_dense(), small_model.covar_module(x).to_dense())


def _read_approximate(model: Any, options: ReadOptions) -> GaussianProcess:
    gp = _read_inner_gp(model.model, options, likelihood=model.likelihood)
    inputs_have_output_dim = gp.layout.input_batch_dims > len(gp.layout.batch)
    if model.num_outputs > 1 and inputs_have_output_dim:
        gp = gp.wrapped(NewBatch(), input_batch_dims=gp.layout.input_batch_dims - 1)
    return _with_transforms(model, gp, options)


def _read_batched_outputs(model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a model that keeps several outputs in its last batch dimension, such as `SingleTaskGP`."""
    gp = _read_inner_gp(model, options)
    if model.num_outputs > 1:
        batch = gp.batch[:-1]
        gp = gp.wrapped(
            NewBatch(), BatchToOutputs(), batch=batch, input_batch_dims=len(batch), outputs=model.num_outputs
        )
    return _with_transforms(model, gp, options)


def _read_without_tracing(read: GPReader, model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a model with a reader that assumes BoTorch's own `forward`, and does not trace it."""
    require_unchanged(model, known_posterior_class(model), ("forward", *private.PREDICTION_HOOKS))
    return _with_transforms(model, read(model, options), options)


def _read_multitask(model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a model that takes the task as an input column, such as `MultiTaskGP`."""
    if is_instance(model, botorch_names.LCEM):
        for embedding in model.emb_layers:
            _apply_max_norm(embedding)
    gp = _with_transforms(model, _read_inner_gp(model, options), options, include_outcome=False)

    task_column, output_tasks = private.task_layout(model)
    num_inputs = gp.layout.num_inputs[0]
    known_tasks = private.take_over_task_check(gp.traced.forward.model)
    tasks = torch.tensor(output_tasks, device=gp.like.device)
    task_rows = TaskRows(tasks, task_column, num_inputs, known_tasks)

    # The outcome transform sees the tasks as outputs, so it goes outside `task_rows`.
    transforms = _cast(outcome_transforms(model), gp.like)
    return gp.wrapped(*transforms, task_rows, num_inputs=(num_inputs - 1, num_inputs), outputs=len(output_tasks))


def _apply_max_norm(embedding: Any) -> None:
    """Cut an embedding's rows down to its `max_norm` once, which it would otherwise do in place at every call."""
    if embedding.max_norm is None:
        return
    weight = embedding.weight
    clipped = weight.detach().renorm(embedding.norm_type, 0, embedding.max_norm)
    parameters = private.tables(embedding).parameters
    parameters["weight"] = weight + (clipped - weight.detach())  # Gradients pass straight through to `weight`.
    embedding.max_norm = None


def _read_ensemble(read: GPReader, model: Any, options: ReadOptions) -> GaussianProcess:
    """Describe a model whose last batch dimension runs over samples of its hyperparameters."""
    if getattr(model, "covar_module", None) is None:
        raise ValueError(f"{type(model).__name__} has not been fitted. Call fit_fully_bayesian_model_nuts first.")
    gp = read(model, options)
    input_batch_dims = max(gp.layout.input_batch_dims - 1, 0)
    return gp.wrapped(NewBatch(), input_batch_dims=input_batch_dims, ensemble=True)


def _read_pairwise(model: Any, options: ReadOptions) -> GaussianProcess:
    require_unchanged(model, known_posterior_class(model), ("forward", "__call__"))
    if model.datapoints is None or model.utility is None:
        raise ValueError("This PairwiseGP has no comparisons. Give it some, or draw from its kernel with sample_prior.")
    x = model.transform_inputs(model.datapoints)
    prior = read_prior(pairwise_prior(model), [x], like=x, verify=options.originals is not None)
    if options.posterior:
        data = _laplace_approximation(model, prior, x)
    else:
        data = Observations.none(prior.expansion.covariance, x)

    layout = Layout(
        num_inputs=(model.datapoints.shape[-1],),
        batch=prior.batch,
        input_batch_dims=len(prior.batch),
        outputs=1,
        transforms=tuple(input_transforms(model)),
    )
    return GaussianProcess(
        expansion=prior.expansion,
        encoder=prior.encoder,
        batch=prior.batch,
        data=data,
        layout=layout,
        origin=prior.origin,
        user_inputs=model.datapoints.detach().flatten(0, -2),
        traced=prior,
    )


def _laplace_approximation(model: Any, prior: TracedPrior, x: Tensor) -> Observations:
    """`q(u) = N(utility, (K^-1 + H)^-1)` at the compared points `x`, where `H` is the likelihood's Hessian."""
    kernel = prior.expansion.covariance
    jitter = added_jitter(diagonal(model.covar), kernel.variances(x), min_relative_jitter=_MIN_PAIRWISE_JITTER)
    inducing_prior = Observations.prior_at(kernel, x, jitter)
    factor = inducing_prior.scale_tril
    whitened_root = inverse_root(factor.mT @ model.likelihood_hess.detach() @ factor)
    utility = model.utility.detach().unsqueeze(-1)
    whitened_mean = inducing_prior.whiten(utility - prior.trace.mean)
    return inducing_prior.unwhiten(whitened_mean, whitened_root)


def _read_list(model: Any, options: ReadOptions, read: ModelReader) -> Composite:
    """Describe the GPs in a list of models. Its deterministic members are put back when the draws are joined."""
    members = list(model.models)
    gp_members = [member for member in members if not is_instance(member, botorch_names.DETERMINISTIC)]
    if not gp_members:
        raise UnsupportedError(f"{type(model).__name__} holds no Gaussian process. Call its models directly.")

    def join(gp_draws: list[Paths]) -> Paths:
        remaining_draws = iter(gp_draws)
        member_draws: list[Paths] = []
        for member in members:
            if is_instance(member, botorch_names.DETERMINISTIC):
                member_draws.append(DeterministicMember(member, gp_draws[0]))
            else:
                member_draws.append(next(remaining_draws))
        return Stack(member_draws)

    return Composite(_read_members(gp_members, options, read), join)


def _read_members(members: list[Any], options: ReadOptions, read: ModelReader) -> list[Description]:
    """Describe the members of a list, which all get the same inputs."""
    descriptions = [read(member, options) for member in members]
    num_inputs = max(gp.layout.num_inputs[0] for description in descriptions for gp in processes(description))
    for i, description in enumerate(descriptions):
        # A member whose input transform drops the last columns cannot tell how many there are.
        if any(num_inputs not in gp.layout.num_inputs for gp in processes(description)):
            descriptions[i] = read(members[i], options._replace(num_inputs=num_inputs))
    return descriptions


#: The readers, by the name of the class that defines `posterior`, so that no further BoTorch module is imported.
READERS: dict[str, GPReader] = {
    "botorch.models.gpytorch.GPyTorchModel": _read_gpytorch_model,
    botorch_names.APPROXIMATE: _read_approximate,
    "botorch.models.gpytorch.BatchedMultiOutputGPyTorchModel": _read_batched_outputs,
    "botorch.models.gpytorch.MultiTaskGPyTorchModel": _read_multitask,
    "botorch.models.fully_bayesian.AbstractFullyBayesianSingleTaskGP": partial(_read_ensemble, _read_batched_outputs),
    "botorch.models.map_saas.EnsembleMapSaasSingleTaskGP": partial(_read_ensemble, _read_batched_outputs),
    "botorch.models.fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP": partial(_read_ensemble, _read_multitask),
    botorch_names.KRONECKER_MULTITASK: _read_kronecker_multitask,
    botorch_names.PAIRWISE: _read_pairwise,
    botorch_names.ORTHOGONAL_ADDITIVE: _read_batched_outputs,
    botorch_names.HIGHER_ORDER: partial(_read_without_tracing, read_higher_order),
    botorch_names.LATENT_KRONECKER: partial(_read_without_tracing, read_latent_kronecker),
}
_LIST_CLASSES = ("botorch.models.model.ModelList", "botorch.models.gpytorch.ModelListGPyTorchModel")
