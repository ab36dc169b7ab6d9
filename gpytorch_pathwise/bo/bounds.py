"""Read `bounds`, as BoTorch or as SciPy writes them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import warn
from ..paths import Paths
from ..paths.casts import warn_if_inputs_move
from ..utils.arrays import as_array
from ..utils.checks import as_tensor, require, require_finite

_UNAMBIGUOUS_FORMS = "Pass torch.tensor([lower, upper]) or scipy.optimize.Bounds(lower, upper)."


def as_bounds(given: Any, paths: Paths) -> Tensor:
    """The lower and the upper bounds, `(2, d)`, from two such rows, `d` pairs `(low, high)` or SciPy's `Bounds`."""
    is_scipy_object = hasattr(given, "lb") and hasattr(given, "ub")
    if is_scipy_object:
        given = _rows_of_scipy_bounds(given, paths.num_inputs[0])
    bounds = as_tensor(given, "bounds", paths.like).detach()
    require_finite(bounds, "bounds")
    if not is_scipy_object and _holds_pairs(given, bounds, paths.num_inputs):
        bounds = bounds.mT
        given = given.mT if isinstance(given, Tensor) else as_array(given).T

    if bounds.dim() != 2 or len(bounds) != 2 or bounds.shape[1] not in paths.num_inputs:
        raise ValueError(
            f"bounds must have shape (2, {paths.num_inputs[0]}), a row of lower and a row of upper bounds, or hold a "
            f"pair (low, high) for each column, but has shape {tuple(bounds.shape)}."
        )
    is_ordered = bounds[0] <= bounds[1]
    require(
        is_ordered,
        lambda index: f"bounds are reversed in column {index[0]}. Put the lower ones first. {_UNAMBIGUOUS_FORMS}",
    )
    warn_if_inputs_move(paths, given, (), "bounds")
    return bounds


def _rows_of_scipy_bounds(given: Any, num_inputs: int) -> np.ndarray:
    rows = np.stack(np.broadcast_arrays(given.lb, given.ub)).reshape(2, -1)
    if rows.shape[1] == 1:  # one number stands for all columns
        return rows.repeat(num_inputs, axis=1)
    return rows


def _holds_pairs(given: Any, bounds: Tensor, num_inputs: tuple[int, ...]) -> bool:
    """Whether each row of `bounds` is one column's `(low, high)`."""
    if bounds.dim() != 2 or bounds.shape[1] != 2 or len(bounds) not in num_inputs:
        return False
    if len(bounds) != 2:
        return True
    return _square_holds_pairs(given, bounds)


def _square_holds_pairs(given: Any, bounds: Tensor) -> bool:
    """The same for two columns, where the shape does not tell. If two rows make a box, they are rows."""
    widths_as_rows = bounds[1] - bounds[0]
    widths_as_pairs = bounds[:, 1] - bounds[:, 0]
    if not _is_box(widths_as_pairs):
        return False
    has_tuples = isinstance(given, (list, tuple)) and all(isinstance(row, tuple) for row in given)

    if _is_box(widths_as_rows):
        pins_a_column = not isinstance(given, Tensor) and not bool(widths_as_rows.all())
        if bool(widths_as_pairs.all()) and (has_tuples or pins_a_column):
            warn(
                f"bounds are read as the lower bounds {bounds[0].tolist()} and the upper bounds {bounds[1].tolist()}, "
                f"but could also be a pair (low, high) for each column. {_UNAMBIGUOUS_FORMS}"
            )
        return False
    if not has_tuples and not bool(widths_as_rows.any()):
        warn(
            f"bounds leave a single point, since the lower and the upper bounds are both {bounds[0].tolist()}. If each "
            "row is one column's (low, high), transpose them. To pin columns, use fixed_features."
        )
    return has_tuples


def _is_box(widths: Tensor) -> bool:
    """Whether bounds of these widths hold more than one point."""
    return bool(torch.all(widths >= 0) & torch.any(widths > 0))
