"""Checks of the arguments that the searches share."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..paths import Paths
from ..utils.checks import as_choice, as_tensor, require_finite
from .avoided import as_points
from .scores import Scorer


def require_paths(paths: Any) -> None:
    """Refuse anything but draws. The likely mistake is to pass a model."""
    if not isinstance(paths, Paths):
        raise TypeError(
            f"paths must come from sample_posterior, but is a {type(paths).__name__}. For a model, see thompson_sample."
        )


def require_infeasible_choice(infeasible: Any) -> None:
    """Refuse an unknown value of the argument `infeasible`."""
    as_choice(infeasible, "infeasible", ("raise", "closest"))


def as_column(key: Any, name: str, num_inputs: int) -> int:
    """The non-negative index of the input column `key`, which comes from the argument `name`."""
    number = key.item() if hasattr(key, "item") and np.shape(key) == () else key
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number).is_integer():
        raise TypeError(f"{name} must name columns by their indices, such as 0 and 2, but holds {key!r}.")
    column = int(float(number))
    if not -num_inputs <= column < num_inputs:
        raise ValueError(f"{name} names column {column}, but the inputs have {num_inputs} columns.")
    return column % num_inputs


def require_bounds_or_candidates(bounds: Any, candidates: Any, box_options: Mapping[str, Any]) -> None:
    """Refuse a request for both a box and a finite set, or for neither. `box_options` apply to a box only."""
    if (bounds is None) == (candidates is None):
        raise ValueError("Give either bounds, to search a box, or candidates, to choose from a finite set.")
    given = [name for name, option in box_options.items() if option is not None]
    if candidates is not None and given:
        raise ValueError(
            f"With candidates, leave out the options that shape a box or its search: {', '.join(given)}. Filter the "
            "rows instead."
        )


def require_enough_candidates(candidates: Any, *, q: int, replacement: bool) -> None:
    """Refuse too few `candidates` for a batch of `q`, and `replacement` without candidates."""
    if candidates is None:
        if replacement:
            raise ValueError("replacement applies to candidates only. Leave it out with bounds.")
        return
    num_needed = 1 if replacement else q
    if len(candidates) < num_needed:
        raise ValueError(
            f"q is {q}, but there are only {len(candidates)} candidates. Lower q, or pass replacement=True."
        )


def as_candidates(paths: Paths, candidates: Any) -> Tensor:
    """`candidates` as a tensor `(N, d)` in the dtype of `paths`."""
    x = paths.as_inputs(candidates, name="candidates")
    if x.dim() != 2 or len(x) == 0:
        raise ValueError(f"candidates must have shape (N, d) with N > 0, but has shape {tuple(x.shape)}.")
    require_finite(x, "candidates")
    return x


def as_compact_candidates(paths: Paths, candidates: Any) -> Tensor:
    """Like `as_candidates`, but integers, such as fingerprints, keep their small dtype."""
    if _is_byte_array(candidates):
        array = np.require(candidates, requirements=["C_CONTIGUOUS", "WRITEABLE"])
        candidates = torch.from_numpy(array).to(paths.like.device)
    if isinstance(candidates, Tensor) and candidates.dim() == 2 and len(candidates) > 0:
        paths.as_inputs(candidates[:1], name="candidates")  # checks the device and the number of columns
        if not candidates.is_floating_point():
            return candidates
    return as_candidates(paths, candidates)


def _is_byte_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype in (np.bool_, np.int8, np.uint8)


def baseline_points(paths: Paths, num_inputs: int, X_pending: Any) -> Tensor:
    """The distinct training inputs and the pending points, `(N, d)`."""
    train_inputs = paths.data_inputs(num_inputs).unique(dim=0)
    if X_pending is None:
        return train_inputs
    return torch.cat([train_inputs, as_points(paths, X_pending, "X_pending", num_inputs)])


def as_reference(ref_point: Any, scorer: Scorer, x: Tensor) -> Tensor:
    """`ref_point` as a tensor `(M,)` with the sign of the scores. `x` holds points at which they can be evaluated."""
    reference = as_tensor(ref_point, "ref_point", x)
    num_objectives = scorer.num_objectives(x)
    if num_objectives < 2 or reference.shape != (num_objectives,):
        raise ValueError(
            f"ref_point must hold one value for each of at least two objectives, but has shape "
            f"{tuple(reference.shape)} for {num_objectives}. objective may map the outputs to (..., N, objectives)."
        )
    require_finite(reference, "ref_point")
    return scorer.signed(reference)
