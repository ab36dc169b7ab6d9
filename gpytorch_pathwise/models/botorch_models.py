"""BoTorch models. Each is known by its `posterior` method, which says how it wraps its GP."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from botorch.models import approximate_gp, fully_bayesian, fully_bayesian_multitask, gpytorch, map_saas, multitask
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import ModelList
from botorch.models.pairwise_gp import PairwiseGP
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..maps import BatchToOutputs, NewBatch, TaskRows
from ..paths import Paths, Stack
from ..updates.evidence import Evidence, Whitening, inverse_root
from ..utils import private
from ..utils.linalg import diagonal
from ..utils.modules import replicate
from ..utils.random import Randomness
from .description import Composite, Description, Layout, Process, Reading
from .exact import added_jitter, prior_batch, read_exact, require_unchanged
from .tracing import read_prior
from .transforms import input_steps, outcome_steps
from .variational import read_variational


def _core(model: Any, reading: Reading, likelihood: Any = None) -> Process:
    if isinstance(model, ApproximateGP):
        require_unchanged(model, ApproximateGP, ("__call__",))
        return read_variational(model, reading, likelihood)
    if not isinstance(model, ExactGP):
        raise UnsupportedError(
            f"{type(model).__name__} is neither an ExactGP nor an ApproximateGP. See pw.register_model."
        )
    original = private.original_train_inputs(model) if hasattr(model, "input_transform") else None
    if original is not None and any(tensor.requires_grad for tensor in model.input_transform.buffers()):
        live = model.input_transform.preprocess_transform(original)  # BoTorch's copy is cut off from autograd
        if live.shape == model.train_inputs[0].shape and torch.allclose(live, model.train_inputs[0]):
            model.train_inputs = (live,)
    return read_exact(model, reading)


def _raw_anchors(model: Any, anchors: Tensor) -> Tensor:
    """The training inputs before the input transform, with the width that it takes at prediction time."""
    transform, original = model.input_transform, private.original_train_inputs(model)
    raw = anchors if original is None else original.detach().reshape(-1, *original.shape[-2:])[0].to(anchors)
    if original is None or len(raw) != len(anchors):
        with suppress(Exception):  # many transforms have no inverse, and anchors are only a hint
            raw = transform.untransform(anchors).flatten(0, -2)
    stages = [stage for stage in transform.modules() if hasattr(stage, "transform_on_eval")]
    if original is not None and all(stage.transform_on_train == stage.transform_on_eval for stage in stages):
        return raw
    for width in (raw.shape[-1], *range(1, 2 * anchors.shape[-1] + 64)):
        with suppress(Exception):  # whatever the transform raises for a wrong width
            if transform(raw.new_zeros(2, width)).shape[-1] == anchors.shape[-1]:
                return raw if width == raw.shape[-1] else raw.new_zeros(0, width)
    return raw


def _transformed(model: Any, process: Process, outcome: bool = True) -> Process:
    """Put the model's transforms around `process`."""
    if steps := input_steps(model):
        with torch.no_grad():
            process = dataclasses.replace(process, anchors=_raw_anchors(model, process.anchors))
    steps = [step.to(process.like) for step in (*steps, *(outcome_steps(model) if outcome else ()))]
    return process.wrapped(*steps, widths=process.anchors.shape[-1:], outputs=process.layout.outputs or 1)


def _plain(model: Any, reading: Reading) -> Process:
    return _transformed(model, _core(model, reading))


def _approximate(model: Any, reading: Reading) -> Process:
    process = _core(model.model, reading, model.likelihood)
    if model.num_outputs > 1 and process.layout.input_rank > len(process.layout.batch):
        process = process.wrapped(NewBatch(), input_rank=process.layout.input_rank - 1)
    return _transformed(model, process)


def _batched_outputs(model: Any, reading: Reading) -> Process:
    process = _core(model, reading)
    if model.num_outputs > 1:
        batch = process.batch[:-1]
        process = process.wrapped(
            NewBatch(), BatchToOutputs(), batch=batch, input_rank=len(batch), outputs=model.num_outputs
        )
    return _transformed(model, process)


def _task_column(model: Any, reading: Reading) -> Process:
    process = _transformed(model, _core(model, reading), outcome=False)
    (column, tasks), width = private.task_layout(model), process.layout.widths[0]
    rows = TaskRows(torch.tensor(tasks, device=process.like.device), column, width)
    anchors = torch.cat([process.anchors[:, : rows.column], process.anchors[:, rows.column + 1 :]], -1)
    steps = [step.to(process.like) for step in outcome_steps(model)]
    process = dataclasses.replace(process, anchors=anchors)
    return process.wrapped(*steps, rows, widths=(width - 1, width), outputs=len(tasks))


def _ensemble(read: Callable[[Any, Reading], Process]) -> Callable[[Any, Reading], Process]:
    def read_members(model: Any, reading: Reading) -> Process:
        if getattr(model, "covar_module", None) is None:
            raise ValueError(f"{type(model).__name__} has not been fitted. Call fit_fully_bayesian_model_nuts first.")
        process = read(model, reading)
        return process.wrapped(NewBatch(), input_rank=max(process.layout.input_rank - 1, 0), ensemble=True)

    return read_members


class _PairwisePrior(nn.Module):
    def __init__(self, model: PairwiseGP) -> None:
        super().__init__()
        self.mean_module, self.covar_module = model.mean_module, model.covar_module

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def _pairwise(model: Any, reading: Reading) -> Process:
    """Laplace's approximation is `q(u) = N(utility, (K^-1 + H)^-1)` at the compared points."""
    require_unchanged(model, PairwiseGP, ("forward", "__call__"))
    if model.datapoints is None or model.utility is None:
        raise ValueError("This PairwiseGP has no comparisons. Give it some, or draw from its kernel with sample_prior.")
    x = model.transform_inputs(model.datapoints)
    prior = read_prior(_PairwisePrior(model), [x], x, reading.verify)
    covariance, evidence = prior.form.covariance, Evidence.none(x)
    if reading.posterior:
        whitening = Whitening(covariance, x, added_jitter(diagonal(model.covar), covariance.variances(x)))
        root = inverse_root(whitening.factor.mT @ model.likelihood_hess.detach() @ whitening.factor)
        evidence = whitening.evidence(whitening.whiten(model.utility.detach().unsqueeze(-1) - prior.trace.mean), root)
    batch = prior_batch(prior)
    layout = Layout((model.datapoints.shape[-1],), batch, len(batch), 1, tuple(input_steps(model)))
    return Process(
        prior.form, prior.encoder, batch, evidence, layout, prior.origin, model.datapoints.detach().flatten(0, -2)
    )


class _Known(Paths):
    """A deterministic model: every draw is the same function."""

    def __init__(self, model: Any, sample_shape: torch.Size, other: Paths) -> None:
        super().__init__(other.like, sample_shape, other.widths, torch.Size(), model.num_outputs)
        self.model = replicate(model)

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        values = self.model.posterior(x).mean
        return values if paired else values.expand(self.sample_shape.numel(), *values.shape)

    def _absorb(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        """Data teach it nothing."""


def _read_list(model: Any, reading: Reading, read: Callable[[Any, Reading], Description]) -> Composite:
    random = [part for part in model.models if not isinstance(part, DeterministicModel)]
    if not random:
        raise UnsupportedError(f"{type(model).__name__} holds no Gaussian process. Call its models directly.")

    def join(parts: list[Paths], sample_shape: torch.Size) -> Paths:
        drawn = iter(parts)
        return Stack(
            [
                _Known(m, sample_shape, parts[0]) if isinstance(m, DeterministicModel) else next(drawn)
                for m in model.models
            ]
        )

    return Composite([read(part, reading) for part in random], join)


READERS: dict[Any, Callable[[Any, Reading], Process]] = {
    gpytorch.GPyTorchModel.posterior: _plain,
    multitask.KroneckerMultiTaskGP.posterior: _plain,
    approximate_gp.ApproximateGPyTorchModel.posterior: _approximate,
    gpytorch.BatchedMultiOutputGPyTorchModel.posterior: _batched_outputs,
    gpytorch.MultiTaskGPyTorchModel.posterior: _task_column,
    fully_bayesian.AbstractFullyBayesianSingleTaskGP.posterior: _ensemble(_batched_outputs),
    map_saas.EnsembleMapSaasSingleTaskGP.posterior: _ensemble(_batched_outputs),
    fully_bayesian_multitask.SaasFullyBayesianMultiTaskGP.posterior: _ensemble(_task_column),
    PairwiseGP.posterior: _pairwise,
}


def read_botorch(model: Any, reading: Reading, read: Callable[[Any, Reading], Description]) -> Description:
    """Describe a BoTorch model. `read` describes the members of a list."""
    if type(model).posterior in (ModelList.posterior, gpytorch.ModelListGPyTorchModel.posterior):
        return _read_list(model, reading, read)
    if type(model).posterior not in READERS:
        raise UnsupportedError(
            f"{type(model).__name__} has a posterior of its own kind, which cannot be drawn as functions. If a "
            "supported GP lies inside it, name that with pw.register_model; otherwise use model.posterior(X).rsample()."
        )
    return READERS[type(model).posterior](model, reading)


def joint_posterior(model: Any, x: Tensor) -> Any:
    """`model.posterior(x)`, with its whole covariance."""
    if not isinstance(model, multitask.KroneckerMultiTaskGP):  # whose own posterior reports variances only
        return model.posterior(x)
    posterior = GPyTorchPosterior(model(model.transform_inputs(x)))
    transform = getattr(model, "outcome_transform", None)
    return posterior if transform is None else transform.untransform_posterior(posterior, X=x)
