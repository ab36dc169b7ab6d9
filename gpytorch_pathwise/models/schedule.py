"""Decide at which steps of training a model is checked again. A check costs about as much as a small step."""

import numbers
import types
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..utils.memo import Fingerprint, held_values

# Data, buffers and counters may change at every step. So a change to them is checked at once only for the first few
# checks. After those, it waits until enough readings have passed since the last check.
_NUM_IMMEDIATE_CHECKS = 4
_READINGS_BETWEEN_CHECKS = 50


class ModelState(NamedTuple):
    """All that a model holds, except for the values of its parameters.

    Attributes:
        structure: Its classes, code, flags and names, and the kinds of its tensors.
        data: Its numbers, its arrays, and the tensors that are no parameters.
    """

    structure: list[Any]
    data: Fingerprint

    @classmethod
    def of(cls, root: Any) -> "ModelState":
        """The state of everything that `root` holds."""
        structure: list[Any] = []
        data: list[Any] = []
        for value in held_values(root):
            if isinstance(value, Tensor):
                structure.append((value.dim(), value.dtype, value.device))
                data.append(value.shape if isinstance(value, nn.Parameter) else value)
            elif isinstance(value, types.FunctionType):  # A closure may be made anew at every step.
                structure.append(value.__code__)
            elif isinstance(value, (type, bool)) or not isinstance(value, (numbers.Number, tuple, bytes)):
                structure.append(value)
            else:
                data.append(value)
        return cls(structure, Fingerprint(data))


class CheckSchedule:
    """Remembers the state in which a model was last checked, and says when the next check is due.

    A change of structure is always due, a change of data sometimes, and a change of the parameters' values never.
    """

    def __init__(self) -> None:
        self._checked: ModelState | None = None
        self._num_checks = 0
        self._num_readings_since_check = 0

    def is_due(self, state: ModelState) -> bool:
        """Count a reading of a model in this `state`, and say whether to check it."""
        self._num_readings_since_check += 1
        if self._checked is None or state.structure != self._checked.structure:
            return True
        is_immediate = self._num_checks <= _NUM_IMMEDIATE_CHECKS
        has_waited = self._num_readings_since_check >= _READINGS_BETWEEN_CHECKS
        return (is_immediate or has_waited) and state.data != self._checked.data

    def record_check(self, state: ModelState) -> None:
        """Note that the model has passed its check in this `state`."""
        self._checked = state
        self._num_checks += 1
        self._num_readings_since_check = 0
