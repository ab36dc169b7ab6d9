"""Tell whether loaded draws compute what the stored ones did, by their values at a few inputs.

A *probe* is such a record of inputs and values. Checksums cover the tensors. Probes cover what a state does not hold:
the formulas of other libraries, and the code and arrays of the *receiver*, the draws into which the state is loaded.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...bases.base import Term
from ...errors import warn
from ...features.location_scale import LocationScale
from ...utils import private
from ...utils.modules import replicate
from ...utils.precision import full_precision
from .attributes import decode, encode
from .errors import other_values_error
from .reflection import class_tag

_NUM_POINTS = 6
_MAX_VALUES = 96  # that are stored, of all draws, batches and outputs
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # its multiples fill the unit interval evenly

# Round-off differs between machines. So values may differ by `eps ** _TOLERANCE_EXPONENT` times their range, plus
# `_ROUND_OFF_FACTOR` times the effect of the last digit of the values and of the weights.
_TOLERANCE_EXPONENT = 1 / 3
_ROUND_OFF_FACTOR = 30

#: The `inputs` of one set of draws, some of their `values` there, and the `dtype` of the draws, as JSON data.
Probe = dict[str, Any]


@torch.no_grad()
def probes_of(paths: nn.Module) -> list[Probe | None]:
    """A probe for each set of draws in `paths` that has inputs of its own, or None where none can be evaluated."""
    return [_probe(member) for member in _members(paths)]


@torch.no_grad()
def require_probes(paths: nn.Module, probes: list[Probe | None]) -> None:
    """Refuse `paths` unless they give the values in `probes`, up to round-off."""
    for member, probe in zip(_members(paths), probes):
        if probe is not None and private.concrete(member.like) is not None:
            _require_probe(member, probe)


def _members(paths: Any) -> list[Any]:
    """The members of a list of paths, each of which has inputs of its own. Any other `paths` are their one member."""
    return paths.child_paths() if class_tag(paths) == "path list" else [paths]


def _probe(paths: Any) -> Probe | None:
    """The probe at the first candidate inputs that give a finite value, or None."""
    if private.concrete(paths.like) is None:
        return None
    for x in _candidate_inputs(paths):
        try:
            values = _values(_copy_to_evaluate(paths), x)
        except Exception:  # the inputs are a guess, and the code may be a user's
            continue
        if np.isfinite(values).any():
            inputs = private.as_numpy(x)
            return {"inputs": _as_text(inputs), "values": _as_text(values), "dtype": encode(x.dtype, {})}
    return None


def _candidate_inputs(paths: Any) -> Iterator[Tensor]:
    """Sets of points that the draws may accept: some of their data, points of the unit cube, and unit vectors."""
    like = paths.like
    num_inputs = paths.num_inputs[0]
    data = paths.data_inputs(num_inputs)
    if len(data) > 0:
        stride = math.ceil(len(data) / _NUM_POINTS)
        yield data[::stride].to(like.dtype)
    counts = torch.arange(1, _NUM_POINTS * num_inputs + 1, dtype=like.dtype, device=like.device)
    yield (counts * _GOLDEN_RATIO).frac().view(_NUM_POINTS, num_inputs)
    yield torch.eye(min(num_inputs, _NUM_POINTS), num_inputs, dtype=like.dtype, device=like.device)


def _copy_to_evaluate(paths: Any) -> Any:
    """A copy to evaluate. It has no exact prior, whose values at new points depend on the device and the dtype."""
    copy = replicate(paths)
    term_lists = [module for module in copy.modules() if isinstance(module, nn.ModuleList)]
    for terms in term_lists:
        for index in reversed(range(len(terms))):
            if isinstance(terms[index], LocationScale):
                del terms[index]
    return copy


def _values(paths: Any, x: Tensor) -> np.ndarray:
    """A selection of the values at `x`, as a vector."""
    with full_precision(x):
        values = paths.evaluate_flat(x.clone(), paired=False).flatten()
    if len(values) > _MAX_VALUES:  # an even stride could meet the same point or output every time
        fractions = np.arange(_MAX_VALUES) * _GOLDEN_RATIO % 1
        indices = (fractions * len(values)).astype(np.int64)
        values = values[torch.from_numpy(indices).to(values.device)]
    return private.as_numpy(values)


def _require_probe(paths: Any, probe: Probe) -> None:
    """Refuse `paths` if their values differ from those in `probe`. Warn if they cannot be evaluated."""
    inputs = _from_text(probe["inputs"]).reshape(-1, paths.num_inputs[0])
    x = torch.from_numpy(inputs).to(paths.like)
    expected = _from_text(probe["values"])
    try:
        found = _values(_copy_to_evaluate(paths), x)
    except Exception as error:
        warn(
            f"The loaded draws could not be compared with the values in state_dict, since they raise {error!r} at the "
            "stored inputs. Check that they come from a model with the same code, device and dtype."
        )
        return
    if found.shape != expected.shape:
        raise other_values_error("they have another shape")

    is_finite = np.isfinite(expected)
    expected = expected[is_finite]
    found = found[is_finite]
    difference = np.abs(found - expected).max()
    eps = torch.finfo(decode(probe["dtype"], {})).eps
    tolerance = eps**_TOLERANCE_EXPONENT * np.ptp(expected) + _ROUND_OFF_FACTOR * eps * np.abs(expected).max()
    if difference <= tolerance:
        return

    # Large weights of opposite signs cancel, and their round-off does not.
    perturbed = _values(_with_perturbed_weights(paths, eps), x)[is_finite]
    tolerance += _ROUND_OFF_FACTOR * np.abs(perturbed - found).max()
    if not difference <= tolerance:
        raise other_values_error(f"they differ by {difference:.2g}, of which round-off explains {tolerance:.2g}")


def _with_perturbed_weights(paths: Any, eps: float) -> Any:
    """A copy to evaluate, in which each weight is off by a random multiple of its last digit."""
    copy = _copy_to_evaluate(paths)
    generator = np.random.default_rng(0)
    for module in copy.modules():
        if isinstance(module, Term):
            weights = module.weights
            normals = torch.from_numpy(generator.standard_normal(weights.shape[-1])).to(weights)
            module.weights = weights + eps * normals * weights
    return copy


def _as_text(array: np.ndarray) -> str:
    """The exact values, in a text whose length depends only on their number."""
    return array.astype("<f8").tobytes().hex()


def _from_text(text: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(text), "<f8").astype(np.float64)
