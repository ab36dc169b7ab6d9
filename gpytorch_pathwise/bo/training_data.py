"""A model's training data, in the user's units."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor, nn

from ..models.describe import is_registered
from ..paths import Paths
from ..paths.combined import Stack

_NO_INVERSE = (NotImplementedError, AttributeError)  # what a transform without one raises


class TrainingData(NamedTuple):
    """Distinct inputs `(n, d)`, and the mean of the outputs `(n, T)` that were measured at each, if those are known."""

    inputs: Tensor
    outputs: Tensor | None

    def at(self, rows: Tensor | slice) -> "TrainingData":
        """The rows with these indices, under this mask or in this slice."""
        return TrainingData(self.inputs[rows], None if self.outputs is None else self.outputs[rows])


def training_data(model: nn.Module, paths: Paths, num_inputs: int) -> TrainingData:
    """The data of `model`, of which `paths` are draws. Inducing points stand in for inputs that it does not keep."""
    x = _training_inputs(model, paths, num_inputs)
    inputs, groups, counts = x.unique(dim=0, return_inverse=True, return_counts=True)

    outputs = _measured_outputs(model, x)
    if outputs is None or outputs.shape[-1] != (paths.num_outputs or 1):
        return TrainingData(inputs, None)
    totals = x.new_zeros(len(inputs), outputs.shape[-1]).index_add(0, groups, outputs.to(x))
    return TrainingData(inputs, totals / counts.unsqueeze(-1))


def _is_list(model: Any) -> bool:
    return isinstance(getattr(model, "models", None), nn.ModuleList) and not is_registered(model)


def _training_inputs(model: Any, paths: Paths, num_inputs: int) -> Tensor:
    """The inputs `(n, d)`, with repeats. Those of a list are the inputs of one member after another."""
    if _is_list(model) and isinstance(paths, Stack):
        members = zip(model.models, paths.child_paths())
        return torch.cat([_training_inputs(member, draws, num_inputs) for member, draws in members])
    x = _variational_inputs(model)
    if x is None or x.shape[-1] != num_inputs or is_registered(model):
        x = paths.data_inputs(num_inputs)
    return x.to(paths.like)


def _variational_inputs(model: Any) -> Tensor | None:
    """The training inputs that BoTorch keeps, transformed, inside a variational model."""
    gp: Any = getattr(model, "model", None)
    if not isinstance(gp, ApproximateGP) or not getattr(gp, "train_inputs", None):
        return None
    stored = gp.train_inputs[0].flatten(0, -2)
    if not hasattr(model, "input_transform"):
        return stored
    with suppress(*_NO_INVERSE):
        return model.input_transform.untransform(stored)
    return None


def _measured_outputs(model: Any, x: Tensor) -> Tensor | None:
    """The outputs `(n, T)` at the training inputs `x`, or None where the draws are the better guide to the best rows.

    Measurements serve only if an exact GP has one for each output and row, all equally precise, in the draws' units.
    """
    if _is_list(model):
        return _measured_outputs_of_list(model.models, x)
    if not isinstance(model, ExactGP) or model.train_targets is None or len(x) == 0:
        return None
    if is_registered(model) or _noise_differs_by_row(model):  # a registered model may map its outputs
        return None
    targets = _targets_by_row(model)
    if len(targets) != len(x) or not bool(targets.isfinite().all()):
        return None
    if not hasattr(model, "outcome_transform"):
        return targets
    transform: Any = model.outcome_transform
    with suppress(*_NO_INVERSE):
        return transform.untransform(targets, X=x)[0].reshape(-1, *targets.shape)[0]
    return None


def _noise_differs_by_row(model: ExactGP) -> bool:
    if not isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        return False
    noise = model.likelihood.noise
    return not torch.allclose(noise, noise[..., :1], atol=0)


def _measured_outputs_of_list(members: nn.ModuleList, x: Tensor) -> Tensor | None:
    """`x` holds the inputs of one member after another."""
    first = x[: len(x) // len(members)]
    if not torch.equal(first.repeat(len(members), 1), x):
        return None
    columns = []
    for member in members:
        outputs = _measured_outputs(member, first)
        if outputs is None:
            return None
        columns.append(outputs)
    return torch.cat(columns, -1).repeat(len(members), 1)


def _targets_by_row(model: Any) -> Tensor:
    """An exact GP's targets as `(n, T)`. In an ensemble they are the first member's."""
    targets = model.train_targets.detach()
    if targets.dim() == model.train_inputs[0].dim() == 2:  # a multitask GP
        return targets
    # BoTorch keeps several outputs in the last batch dimension, so the first member's come first.
    num_outputs = getattr(model, "num_outputs", 1) if targets.dim() > 1 else 1
    by_member_and_output = targets.reshape(-1, targets.shape[-1])
    return by_member_and_output[:num_outputs].mT
