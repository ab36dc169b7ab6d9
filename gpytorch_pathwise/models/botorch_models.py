"""BoTorch models. Each is known by its `posterior` method, which says how it wraps its GP."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor

from ..errors import UnsupportedError
from ..paths import Paths
from ..paths.combined import DeterministicMember, Stack
from ..paths.transforms import BatchToOutputs, NewBatch, TaskRows
from ..solvers.observations import Observations
from ..utils import private
from ..utils.linalg import diagonal, inverse_root
from ..utils.modules import full_name, held_tensors, is_instance, replicate
from .description import Composite, Description, GaussianProcess, Layout, ReadOptions
from .exact import added_jitter, read_exact, require_unchanged
from .kronecker import read_higher_order, read_latent_kronecker
from .prediction import HIGHER_ORDER, LATENT_KRONECKER
from .tracing import accepted_num_inputs, differs, pairwise_prior, read_prior
from .transforms import input_transforms, outcome_transforms
from .variational import read_variational


def _core(model: Any, options: ReadOptions, likelihood: Any = None) -> GaussianProcess:
    if isinstance(model, ApproximateGP):
        require_unchanged(model, ApproximateGP, ("__call__",))
        return read_variational(model, options, likelihood)
    if not isinstance(model, ExactGP):
        raise UnsupportedError(
            f"{type(model).__name__} is neither an ExactGP nor an ApproximateGP. See pw.register_model."
        )
    original = private.original_train_inputs(model) if hasattr(model, "input_transform") else None
    if original is not None and any(tensor.requires_grad for tensor in held_tensors(model.input_transform)):
        live = model.input_transform.preprocess_transform(original)  # BoTorch's copy is cut off from autograd
        if live.shape == model.train_inputs[0].shape and torch.allclose(live, model.train_inputs[0]):
            model.train_inputs = (live,)
    return read_exact(model, options)


def _raw_inputs(model: Any, transformed: Tensor) -> Tensor:
    """The training inputs before the input transform, or none if predictions take another number of columns."""
    transform, original = model.input_transform, private.original_train_inputs(model)
    raw = transformed if original is None else original.detach().reshape(-1, *original.shape[-2:])[0].to(transformed)
    if original is None or len(raw) != len(transformed):
        with suppress(NotImplementedError, AttributeError, RuntimeError):  # many transforms have no inverse
            raw = transform.untransform(transformed).flatten(0, -2)
    stages = [stage for stage in transform.modules() if hasattr(stage, "transform_on_eval")]
    if original is not None and all(stage.transform_on_train == stage.transform_on_eval for stage in stages):
        return raw

    def fits(count: int) -> bool:
        return transform(raw.new_zeros(2, count)).shape[-1] == transformed.shape[-1]

    count = accepted_num_inputs(fits, (raw.shape[-1], *range(1, 2 * transformed.shape[-1] + 64)))
    return raw if count in (None, raw.shape[-1]) else raw.new_zeros(0, count)


def _transformed(model: Any, gp: GaussianProcess, outcome: bool = True) -> GaussianProcess:
    """Put the model's transforms around `process`."""
    if transforms := input_transforms(model):
        with torch.no_grad():
            gp = dataclasses.replace(gp, train_inputs=_raw_inputs(model, gp.train_inputs))
    transforms = [each.to(gp.like) for each in (*transforms, *(outcome_transforms(model) if outcome else ()))]
    return gp.wrapped(*transforms, num_inputs=(gp.train_inputs.shape[-1],), outputs=gp.layout.outputs or 1)


def _plain(model: Any, options: ReadOptions) -> GaussianProcess:
    return _transformed(model, _core(model, options))


def _kronecker_tasks(model: Any, options: ReadOptions) -> GaussianProcess:
    """In BoTorch 0.16, this model's posterior puts its training inputs through the input transform a second time."""
    if options.posterior and hasattr(model, "input_transform"):
        small = replicate(model)
        small.train_inputs = (x := model.train_inputs[0][..., :8, :],)
        if differs(small.train_full_covar.to_dense(), small.covar_module(x).to_dense()):
            raise UnsupportedError(
                f"In this version of BoTorch, {type(model).__name__} applies input_transform to its training inputs "
                "twice, so its posterior is not the one that was fitted. Upgrade BoTorch, or transform the inputs "
                "yourself and leave input_transform out."
            )
    return _plain(model, options)


def _approximate(model: Any, options: ReadOptions) -> GaussianProcess:
    gp = _core(model.model, options, model.likelihood)
    if model.num_outputs > 1 and gp.layout.input_batch_dims > len(gp.layout.batch):
        gp = gp.wrapped(NewBatch(), input_batch_dims=gp.layout.input_batch_dims - 1)
    return _transformed(model, gp)


def _batched_outputs(model: Any, options: ReadOptions) -> GaussianProcess:
    gp = _core(model, options)
    if model.num_outputs > 1:
        batch = gp.batch[:-1]
        gp = gp.wrapped(
            NewBatch(), BatchToOutputs(), batch=batch, input_batch_dims=len(batch), outputs=model.num_outputs
        )
    return _transformed(model, gp)


def _kronecker(read: Callable[[Any, ReadOptions], GaussianProcess]) -> Callable[[Any, ReadOptions], GaussianProcess]:
    def read_transformed(model: Any, options: ReadOptions) -> GaussianProcess:
        require_unchanged(model, _posterior_class(model), ("forward", *private.PREDICTION_HOOKS))
        return _transformed(model, read(model, options))

    return read_transformed


def _settle(embedding: Any) -> None:
    """Cut an embedding's rows down to its `max_norm` once, which it would otherwise do in place at every call."""
    if embedding.max_norm is not None:
        cut = embedding.weight.detach().renorm(embedding.norm_type, 0, embedding.max_norm)
        private.tables(embedding)[0]["weight"] = embedding.weight + (cut - embedding.weight.detach())
        embedding.max_norm = None


def _task_column(model: Any, options: ReadOptions) -> GaussianProcess:
    for embedding in model.emb_layers if is_instance(model, "botorch.models.contextual_multioutput.LCEMGP") else ():
        _settle(embedding)
    gp = _transformed(model, _core(model, options), outcome=False)
    (column, tasks), width = private.task_layout(model), gp.layout.num_inputs[0]
    known = private.take_over_task_check(gp.traced.forward.model)
    rows = TaskRows(torch.tensor(tasks, device=gp.like.device), column, width, known)
    transforms = [each.to(gp.like) for each in outcome_transforms(model)]
    return gp.wrapped(*transforms, rows, num_inputs=(width - 1, width), outputs=len(tasks))


def _ensemble(read: Callable[[Any, ReadOptions], GaussianProcess]) -> Callable[[Any, ReadOptions], GaussianProcess]:
    def read_members(model: Any, options: ReadOptions) -> GaussianProcess:
        if getattr(model, "covar_module", None) is None:
            raise ValueError(f"{type(model).__name__} has not been fitted. Call fit_fully_bayesian_model_nuts first.")
        gp = read(model, options)
        return gp.wrapped(NewBatch(), input_batch_dims=max(gp.layout.input_batch_dims - 1, 0), ensemble=True)

    return read_members


def _pairwise(model: Any, options: ReadOptions) -> GaussianProcess:
    """Laplace's approximation is `q(u) = N(utility, (K^-1 + H)^-1)` at the compared points."""
    require_unchanged(model, _posterior_class(model), ("forward", "__call__"))
    if model.datapoints is None or model.utility is None:
        raise ValueError("This PairwiseGP has no comparisons. Give it some, or draw from its kernel with sample_prior.")
    x = model.transform_inputs(model.datapoints)
    prior = read_prior(pairwise_prior(model), [x], x, options.originals is not None)
    covariance = prior.expansion.covariance
    data = Observations.none(covariance, x)
    if options.posterior:
        jitter = added_jitter(diagonal(model.covar), covariance.variances(x), least=5e-7)  # its own starts at 1e-6
        p_u = Observations.prior_at(covariance, x, jitter)
        root = inverse_root(p_u.scale_tril.mT @ model.likelihood_hess.detach() @ p_u.scale_tril)
        data = p_u.unwhiten(p_u.whiten(model.utility.detach().unsqueeze(-1) - prior.trace.mean), root)
    batch = prior.batch
    layout = Layout((model.datapoints.shape[-1],), batch, len(batch), 1, tuple(input_transforms(model)))
    train_inputs = model.datapoints.detach().flatten(0, -2)
    return GaussianProcess(prior.expansion, prior.encoder, batch, data, layout, prior.origin, train_inputs, None, prior)


def _read_list(model: Any, options: ReadOptions, read: Callable[[Any, ReadOptions], Description]) -> Composite:
    if "posterior" in vars(model):
        raise _own_posterior(model)
    members = list(model.models)
    is_fixed = [is_instance(member, "botorch.models.deterministic.DeterministicModel") for member in members]
    if all(is_fixed):
        raise UnsupportedError(f"{type(model).__name__} holds no Gaussian process. Call its models directly.")

    def join(parts: list[Paths]) -> Paths:
        drawn = iter(parts)
        return Stack(
            [DeterministicMember(m, parts[0]) if fixed else next(drawn) for m, fixed in zip(members, is_fixed)]
        )

    return Composite([read(member, options) for member, fixed in zip(members, is_fixed) if not fixed], join)


# By the name of the class that defines `posterior`, so that nothing is imported that the model has not loaded.
READERS: dict[str, Callable[[Any, ReadOptions], GaussianProcess]] = {
    "botorch.models.gpytorch.GPyTorchModel": _plain,
    "botorch.models.multitask.KroneckerMultiTaskGP": _kronecker_tasks,
    "botorch.models.approximate_gp.ApproximateGPyTorchModel": _approximate,
    "botorch.models.gpytorch.BatchedMultiOutputGPyTorchModel": _batched_outputs,
    "botorch.models.gpytorch.MultiTaskGPyTorchModel": _task_column,
    "botorch.models.fully_bayesian.AbstractFullyBayesianSingleTaskGP": _ensemble(_batched_outputs),
    "botorch.models.map_saas.EnsembleMapSaasSingleTaskGP": _ensemble(_batched_outputs),
    "botorch.models.fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP": _ensemble(_task_column),
    "botorch.models.pairwise_gp.PairwiseGP": _pairwise,
    "botorch.models.additive_gp.OrthogonalAdditiveGP": _batched_outputs,
    HIGHER_ORDER: _kronecker(read_higher_order),
    LATENT_KRONECKER: _kronecker(read_latent_kronecker),
}
_LISTS = ("botorch.models.model.ModelList", "botorch.models.gpytorch.ModelListGPyTorchModel")


def _posterior_class(model: Any) -> type:
    """The first class to define the model's `posterior` method."""
    return next(cls for cls in reversed(type(model).__mro__) if vars(cls).get("posterior") is type(model).posterior)


def _own_posterior(model: Any) -> UnsupportedError:
    return UnsupportedError(
        f"{type(model).__name__} has a posterior of its own kind, which cannot be drawn as functions. If a "
        "supported GP lies inside it, name that with pw.register_model; otherwise use model.posterior(X).rsample()."
    )


def read_botorch(model: Any, options: ReadOptions, read: Callable[[Any, ReadOptions], Description]) -> Description:
    """Describe a BoTorch model. `read` describes the members of a list."""
    name = full_name(_posterior_class(model))
    if name in _LISTS:
        return _read_list(model, options, read)
    if name not in READERS:
        raise _own_posterior(model)
    return READERS[name](model, options)
