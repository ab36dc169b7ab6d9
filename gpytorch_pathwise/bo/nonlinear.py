"""Nonlinear constraints on the inputs, in BoTorch's form: functions of one point that must be at least zero."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..utils.checks import as_tensor
from ..utils.memory import tile_entries
from .box import MixedBox

#: Pairs `(function, is_intra_point)`, or bare functions.
NonlinearEntries = Sequence[tuple[Callable[..., Any], bool] | Callable[..., Any]]

_NAME = "nonlinear_inequality_constraints"
_NUM_PROBES = 8  # of the points at which a function is tried out
_TILES_PER_CHUNK = 4
# The steps of central differences, as a share of the width.
_FLOAT32_STEP = 1e-3
_FLOAT64_STEP = 1e-5
_SLOPE_TOLERANCE = 0.02  # relative; autograd's slopes are trusted if differences confirm them to this


def for_batch_size(entries: NonlinearEntries | None, q: int) -> NonlinearEntries | None:
    """`entries` for a batch of `q` points. If that is one point, a constraint on the batch is one on the point."""
    if entries is None or q > 1:
        return entries
    return [
        function if is_intra_point else partial(_on_batch_of_one, function)
        for function, is_intra_point in _as_pairs(entries)
    ]


def _on_batch_of_one(function: Callable[..., Any], point: Any) -> Any:
    return function(point[None])


def _as_pairs(entries: Any) -> list[tuple[Callable[..., Any], bool]]:
    form = f"{_NAME} must be a list of pairs (g, True), where g(x) >= 0 at a feasible point x"
    if not isinstance(entries, (list, tuple)):
        raise TypeError(f"{form}, but is a {type(entries).__name__}.")
    pairs = []
    for entry in entries:
        pair = (entry, True) if callable(entry) else entry
        is_pair = isinstance(pair, (list, tuple)) and len(pair) == 2
        if not is_pair or not callable(pair[0]) or pair[1] not in (True, False):
            raise TypeError(f"{form}, but holds {entry!r}.")
        pairs.append((pair[0], bool(pair[1])))
    return pairs


def read_nonlinear_constraints(entries: NonlinearEntries | None, x: Tensor, like: Tensor) -> list["PointFunction"]:
    """The functions of `entries`, tried out at the first of the points `x`. They work in the dtype of `like`."""
    functions = []
    for index, (function, is_intra_point) in enumerate(_as_pairs(() if entries is None else entries)):
        name = f"{_NAME}[{index}]"
        if not is_intra_point:
            raise ValueError(
                f"{name} is marked False, so it ties the points of a batch together, but each point is searched for "
                "by itself. Pass (g, True) with a function of one point, or ask for one point at a time, with q=1."
            )
        functions.append(PointFunction(function, name, x[:_NUM_PROBES].to(like)))
    return functions


class PointFunction:
    """The user's `function` of one point `(d,)`, as a function from points `(N, d)` to values `(N, k)`.

    The function never sees a batch, since `x[0]` or `x.sum()` would mean something else there. It runs under `vmap` if
    that gives the right values at `probes`, and else in a loop, on arrays if it does not take tensors.

    Attributes:
        is_vectorised: Whether it runs under `vmap`.
    """

    def __init__(self, function: Callable[..., Any], name: str, probes: Tensor) -> None:
        self._function = function
        self._name = name
        self._dtype = probes.dtype
        self._takes_arrays = False
        with torch.no_grad():
            self._require_numbers(self._first_result(probes[0]))
            expected = self._in_a_loop(probes)
            self.is_vectorised = self._vmap_gives(expected, probes)
        self._num_values = expected.shape[-1]

    def __call__(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return x.new_zeros(0, self._num_values, dtype=self._dtype)
        evaluate = self._under_vmap if self.is_vectorised else self._in_a_loop
        chunk_size = max(_TILES_PER_CHUNK * tile_entries(x.device) // x.shape[-1], 1)
        return torch.cat([evaluate(chunk.to(self._dtype)) for chunk in x.split(chunk_size)])

    def _first_result(self, point: Tensor) -> Any:
        """Call the function, and find out whether it needs an array."""
        try:
            return self._function(point.clone())
        except Exception as error:
            try:
                result = self._function(point.cpu().numpy().copy())
            except Exception:
                raise ValueError(
                    f"{self._name} must take one point, of shape {tuple(point.shape)} and dtype {point.dtype}, but "
                    f"raised {error!r}. For a column, write x[..., i]."
                ) from error
        self._takes_arrays = True
        return result

    def _require_numbers(self, result: Any) -> None:
        is_boolean = isinstance(result, bool) or str(getattr(result, "dtype", "")).endswith("bool")
        if is_boolean or result is None:
            raise TypeError(
                f"{self._name} gives {result!r}, but a search needs a number that is at least zero where the "
                "constraint holds. For a <= b, return b - a."
            )

    def _in_a_loop(self, x: Tensor) -> Tensor:
        x = x.clone()  # the function may write to its argument
        if self._takes_arrays:
            results = [self._function(point) for point in x.detach().cpu().numpy()]
        else:
            results = [self._function(point) for point in x]
        if all(isinstance(result, Tensor) for result in results):
            values = torch.stack([result.flatten() for result in results])
            return values.to(x)
        return as_tensor(results, self._name, x).view(len(x), -1)

    def _under_vmap(self, x: Tensor) -> Tensor:
        values = torch.vmap(self._function)(x.clone())
        return values.reshape(len(x), -1).to(x)

    def _vmap_gives(self, expected: Tensor, probes: Tensor) -> bool:
        try:
            values = self._under_vmap(probes)
        except Exception:  # it branches on a value, or leaves torch
            return False
        precision = torch.finfo(probes.dtype).eps ** 0.5
        largest = float(expected.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0).abs().max())
        if values.shape != expected.shape:
            return False
        return torch.allclose(values, expected, rtol=precision, atol=precision * largest, equal_nan=True)


@torch.no_grad()
def meet_all(functions: Sequence[PointFunction], x: Tensor) -> Tensor:
    """Whether each of the points `(N, d)` meets all constraints, `(N,)`. NaN meets none."""
    is_met = x.new_ones(len(x), dtype=torch.bool)
    for function in functions:
        is_met &= (function(x) >= 0).all(-1)
    return is_met


class Linearisation(NamedTuple):
    """The constraints' `values` at some points, `(N, C)`, and their `slopes` in the inputs, `(N, C, d)`."""

    values: Tensor
    slopes: Tensor


class NonlinearConstraints:
    """The constraints `entries` within `box`, with their slopes.

    Slopes come from central differences where autograd's are missing or wrong, as they are if a part of the function
    leaves torch.

    Attributes:
        functions: One for each entry.
        is_vectorised: Whether all of them are cheap to evaluate at many points.
    """

    def __init__(self, entries: NonlinearEntries, box: MixedBox) -> None:
        self._box = box
        probes = _probes(box)
        self.functions = read_nonlinear_constraints(entries, probes, box.lower)
        self.is_vectorised = all(function.is_vectorised for function in self.functions)
        self._methods = [
            _by_autograd if self._autograd_is_right(function, probes) else self._by_differences
            for function in self.functions
        ]
        magnitudes = self.values(probes).abs().nanmedian(0).values
        self._magnitudes = _positive_or_one(magnitudes)

    @torch.no_grad()
    def values(self, x: Tensor) -> Tensor:
        """The values `(N, C)` at the points `(N, d)`."""
        return torch.cat([function(x) for function in self.functions], -1)

    def violation(self, x: Tensor) -> Tensor:
        """By how much the points `(N, d)` miss the constraints in sum, `(N,)`, relative to their usual values."""
        shortfalls = (-self.values(x) / self._magnitudes).clamp_min(0)
        return shortfalls.sum(-1).nan_to_num(nan=torch.inf, posinf=torch.inf)

    @torch.no_grad()
    def linearise(self, x: Tensor) -> Linearisation:
        """The values and slopes at the points `(N, d)`. Slopes that are not finite become zero."""
        parts = [method(function, x) for method, function in zip(self._methods, self.functions)]
        values = torch.cat([part.values for part in parts], 1)
        slopes = torch.cat([part.slopes for part in parts], 1)
        return Linearisation(values, slopes.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0))

    def usual_slopes(self, x: Tensor) -> Tensor:
        """Each constraint's median slope in the unit cube at the points `(N, d)`, `(C,)`."""
        norms = (self.linearise(x).slopes * self._box.span).norm(dim=-1)
        norms = torch.where(norms > 0, norms, torch.nan)
        return _positive_or_one(norms.nanmedian(0).values)

    def differentiable_values(self, x: Tensor) -> Tensor:
        """The values `(..., C)` at the points `(..., d)`, with first derivatives for autograd."""
        points = x.flatten(0, -2)
        if not points.requires_grad:
            return self.values(points).unflatten(0, x.shape[:-1])
        values, slopes = self.linearise(points.detach())
        zeros = (points - points.detach()).unsqueeze(-2)
        values = values + (slopes * zeros).sum(-1)
        return values.unflatten(0, x.shape[:-1])

    @torch.no_grad()
    def _autograd_is_right(self, function: PointFunction, probes: Tensor) -> bool:
        try:
            slopes = _by_autograd(function, probes).slopes
        except (RuntimeError, TypeError):
            return False
        expected = self._by_differences(function, probes).slopes * self._box.span
        errors = (slopes * self._box.span - expected).norm(dim=-1)
        is_wrong = errors > _SLOPE_TOLERANCE * expected.norm(dim=-1)
        return not bool(is_wrong.any())

    def _by_differences(self, function: PointFunction, x: Tensor) -> Linearisation:
        box = self._box
        share = _FLOAT64_STEP if x.dtype == torch.float64 else _FLOAT32_STEP
        values = function(x)
        slopes = values.new_zeros(*values.shape, box.num_inputs)
        for column in box.span.nonzero().flatten().tolist():
            step = torch.zeros_like(box.span)
            step[column] = share * box.span[column]
            above = (x + step).minimum(box.upper)
            below = (x - step).maximum(box.lower)
            distances = (above - below)[:, column, None]
            slopes[..., column] = (function(above) - function(below)) / distances
        return Linearisation(values, slopes)


def _by_autograd(function: PointFunction, x: Tensor) -> Linearisation:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        slopes = [
            torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0] for total in values.sum(0)
        ]
    return Linearisation(values.detach(), torch.stack(slopes, 1))


def _probes(box: MixedBox) -> Tensor:
    """A few scattered points of the box, which take no random numbers."""
    counter = torch.arange(1, _NUM_PROBES * box.num_inputs + 1, dtype=torch.float64, device=box.lower.device)
    # The later digits of the sines of squares look random.
    unit = (counter.square().sin().abs() * _NUM_PROBES).frac()
    return box.points_at(unit.view(_NUM_PROBES, -1).to(box.lower))


def _positive_or_one(values: Tensor) -> Tensor:
    return torch.where(values.isfinite() & (values > 0), values, 1.0)
