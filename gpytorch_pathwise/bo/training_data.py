"""A model's training data, in the user's units."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor, nn

from ..paths import Paths

_NO_INVERSE = (NotImplementedError, AttributeError)  # what a transform without one raises


class TrainingData(NamedTuple):
    """Distinct inputs `(n, d)`, and the mean of the outputs `(n, T)` that were measured at each, if those are known."""

    inputs: Tensor
    outputs: Tensor | None

    def at(self, rows: Tensor) -> "TrainingData":
        """The rows with these indices, or under this mask."""
        return TrainingData(self.inputs[rows], None if self.outputs is None else self.outputs[rows])


def training_data(model: nn.Module, paths: Paths, num_inputs: int) -> TrainingData:
    """The data of `model`, of which `paths` are draws. Inducing points stand in for inputs that it does not keep."""
    x = _variational_inputs(model)
    if x is None or x.shape[-1] != num_inputs:
        x = paths.data_inputs(num_inputs)
    x = x.to(paths.like)
    inputs, groups, counts = x.unique(dim=0, return_inverse=True, return_counts=True)

    outputs = _measured_outputs(model, x)
    if outputs is None or outputs.shape[-1] != (paths.num_outputs or 1):
        return TrainingData(inputs, None)
    totals = x.new_zeros(len(inputs), outputs.shape[-1]).index_add(0, groups, outputs.to(x))
    return TrainingData(inputs, totals / counts.unsqueeze(-1))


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
    """The outputs `(n, T)` at the training inputs `x`, or None unless exact GPs have measured all outputs at all."""
    if isinstance(getattr(model, "models", None), nn.ModuleList):
        return _measured_outputs_of_list(model.models, x)
    if not isinstance(model, ExactGP) or model.train_targets is None or len(x) == 0:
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
    num_outputs = getattr(model, "num_outputs", 1) if targets.dim() > 1 else 1  # BoTorch keeps them in the batch
    return targets.reshape(-1, targets.shape[-1])[:num_outputs].mT
