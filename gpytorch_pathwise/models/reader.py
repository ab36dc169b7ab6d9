"""The model reader: it keeps the description of a model for as long as the model stays the same."""

import itertools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..paths import Paths
from ..solvers import Solver
from ..solvers.automatic import Automatic
from ..utils import private
from ..utils.checks import as_count
from ..utils.isolation import Isolated
from ..utils.memo import Fingerprint
from ..utils.modules import Shared
from ..utils.random import MODEL_READ_LOCK
from .describe import describe
from .description import Description, GaussianProcess, assemble, processes
from .prediction import meaningful_settings
from .schedule import CheckSchedule, ModelState
from .slopes import find_wrong_slopes, with_slope_warnings
from .tensors import KernelWithData
from .variational import begin_training_step

_serial_numbers = itertools.count()


@dataclass(frozen=True)
class Reading:
    """A model at one time.

    Attributes:
        description: What was read.
        fingerprint: All that the model held then.
        wrong_slopes: For each of its `gps`, the part for which autograd gives wrong slopes, or None.
    """

    description: Description
    fingerprint: Fingerprint
    wrong_slopes: list[str | None]

    @property
    def gps(self) -> list[GaussianProcess]:
        """The model's independent GPs: one, unless it is a list of models or a deep GP."""
        return processes(self.description)

    @property
    def like(self) -> Tensor:
        """A tensor with the model's dtype and device."""
        return self.gps[0].like

    def assemble(self, draws: list[Any]) -> Paths:
        """Make draws of the whole model from `draws` of each of its `gps`."""
        return assemble(self.description, iter(draws))


def _reading(description: Description, fingerprint: Fingerprint, wrong_slopes: list[str | None]) -> Reading:
    """The reading of a description, whose draws warn of the `wrong_slopes`."""
    if any(wrong_slopes):
        description = with_slope_warnings(description, iter(wrong_slopes))
    return Reading(description, fingerprint, wrong_slopes)


class ModelReader(Shared):
    """Reads a model into a description, and reads it again when it has changed.

    A sampler and its update share one reader, so that a model is read, checked and factorised once.

    Args:
        model: A GPyTorch or BoTorch model. It is never changed.
        solver: The solver for the model's observations. By default the faster one that fits in memory.
        num_inputs: The number of input columns, where the model has no data to tell it.
        posterior: Whether to read the observations too, and not only the prior.
    """

    def __init__(
        self, model: nn.Module, solver: Solver | None = None, num_inputs: int | None = None, *, posterior: bool = True
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a GPyTorch or BoTorch model, but is a {type(model).__name__}.")
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be None or an instance such as pw.solvers.Cholesky(), but is {solver!r}.")
        self.model = model
        self.solver = Automatic() if solver is None else solver
        self.num_inputs = None if num_inputs is None else as_count(num_inputs, "num_inputs")
        self.posterior = posterior
        self._serial_number = next(_serial_numbers)
        self._frozen: Reading | None = None
        self._checks_for_changes = True
        self._schedule = CheckSchedule()

    def read(self) -> Reading:
        """The model as it is now, without gradients. Each new reading is checked against the model's prediction."""
        if self._frozen is not None and not self._checks_for_changes:
            return self._frozen
        with torch.inference_mode(False), torch.no_grad(), Isolated(), MODEL_READ_LOCK:
            fingerprint = self._fingerprint()
            if self._frozen is None or self._frozen.fingerprint != fingerprint:
                self._frozen = None  # frees the old factorisation before a new one is made
                description = self._describe(checked=True)
                self._frozen = _reading(description, fingerprint, find_wrong_slopes(description))
            return self._frozen

    def skip_change_checks(self) -> None:
        """Make `read` keep to its last reading. A check costs a pass over the model, and a GPU synchronisation."""
        self._checks_for_changes = False

    def read_with_gradients(self) -> Reading:
        """The model as it is now, differentiable in its parameters and data.

        Each such reading is new, because a backward pass spends its autograd graph. The model is checked as in
        `read` when more than its parameters' values has changed; see `CheckSchedule` for what changes at every step.
        """
        begin_training_step(self.model)
        if isinstance(self.model, KernelWithData):  # It has no prediction to compare, and is often read only once.
            description = self._describe(checked=False)
            return _reading(description, self._fingerprint(), find_wrong_slopes(description))

        checked = self._last_checked_reading()
        description = self._describe(checked=False, was_checked=checked is not None)
        wrong_slopes = [] if checked is None else checked.wrong_slopes
        return _reading(description, self._fingerprint(), wrong_slopes)

    def _last_checked_reading(self) -> Reading | None:
        """Check the model if that is due. No check can be made under `torch.func` or a tracer."""
        if private.transforms_active():
            return self._frozen
        state = ModelState.of([self.model, meaningful_settings()])
        if self._schedule.is_due(state) or self._frozen is None:
            self.read()
            self._schedule.record_check(state)
        return self._frozen

    def is_current(self, reading: Reading) -> bool:
        """Whether `reading` comes from this reader, and the model has not changed since."""
        return reading.fingerprint == self._fingerprint()

    def _describe(self, checked: bool, was_checked: bool = False) -> Description:
        return describe(
            self.model, self.solver, self.num_inputs, posterior=self.posterior, checked=checked, was_checked=was_checked
        )

    def _fingerprint(self) -> Fingerprint:
        return Fingerprint([self._serial_number, self.model, meaningful_settings()])
