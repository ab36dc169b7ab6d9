"""Thompson sampling as a BoTorch acquisition function."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from ..errors import UnsupportedError
from ..sampler import PathSampler
from ..utils.modules import replicate
from ..utils.random import Randomness
from .scores import Functions, apply_objective, apply_transform

_SOFTNESS = 1e-3  # the width of the step at a constraint, in its standard deviations
_PENALTY = 100  # its height, in those of the objective


class ThompsonSampling(AcquisitionFunction):
    """The sum, over the `q` points of a batch, of a different posterior draw at each.

    The draws stay fixed, so this is a deterministic function. Each `q` and each `X_pending` has draws of its
    own, so sequential optimisation gets a fresh draw for each point. `thompson_sample` maximises each draw
    separately, which finds higher maxima than a joint search does, and it alone trades several objectives off.

    Args:
        model: Any supported model. In an ensemble, each draw keeps one random member.
        objective: Maps values `(..., outputs)` to `(...)`. Needed for several outputs, unless
            `posterior_transform` leaves one.
        posterior_transform: Applied to the draws' values before `objective`.
        X_pending: `(m, d)`, points already chosen.
        constraints: Functions like `objective` that must be at most zero. A point at which its draw violates one is
            worth less than any other, and the less the more it does.
        options: Passed to `PathSampler`, such as `num_features` and `generator`.
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Callable[..., Tensor] | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        *,
        constraints: Sequence[Callable[[Tensor], Tensor]] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model)  # type: ignore[arg-type]  # a plain GPyTorch model will do
        self.objective, self.posterior_transform = objective, posterior_transform
        self.constraints = list(constraints or ())
        self._sampler = PathSampler(model, **options)
        self._draws: dict[tuple[int, int], tuple[Tensor | None, Functions]] = {}
        self.set_X_pending(X_pending)
        outputs = self._functions(1).paths.num_outputs or 1
        if isinstance(objective, MCMultiOutputObjective):
            raise _several_objectives()
        if outputs > 1 and objective is None and posterior_transform is None:
            raise ValueError(f"model has {outputs} outputs, so objective or posterior_transform is needed.")

    def redraw(self) -> None:
        """Forget the draws. The next call draws afresh, from the model as it is then."""
        self._draws = {}

    def _functions(self, q: int) -> Functions:
        pending = self.X_pending if self.X_pending is not None and self.X_pending.numel() else None
        key = (0 if pending is None else pending.shape[-2], q)
        known, functions = self._draws.get(key, (None, None))
        changed = known is not None and pending is not None and known is not pending and not torch.equal(known, pending)
        if functions is None or changed:
            paths = self._sampler.sample(q)
            functions = Functions.one_member(paths, Randomness(self._sampler.generator, paths.like))
        self._draws[key] = (pending, functions)
        return functions

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ThompsonSampling":
        self._draws = {
            key: (
                None if pending is None else fn(pending),
                Functions(replicate(f.paths)._apply(fn), f.members if f.members is None else fn(f.members)),
            )
            for key, (pending, f) in self._draws.items()
        }
        return super()._apply(fn, recurse)

    def forward(self, X: Tensor) -> Tensor:
        """Map `(..., q, d)` to `(...)`. A lone `(q, d)` counts as a batch of one."""
        if X.dim() < 2:
            raise ValueError(f"X must have shape (..., q, d), but has shape {tuple(X.shape)}.")
        X = X.unsqueeze(0) if X.dim() == 2 else X
        rows, functions = X.flatten(0, -3), self._functions(X.shape[-2])
        scores, limits = self._scores(functions, rows)
        if self.constraints:
            with torch.no_grad():  # the units in which to weigh a violation: how much each varies over the data
                near = functions.paths.data_inputs(X.shape[-1])[:256].to(X.dtype)
                near = (
                    near if len(near) > 1 else torch.eye(X.shape[-1] + 1, X.shape[-1], dtype=X.dtype, device=X.device)
                )
                spreads = [t.std(0) for t in self._scores(functions, near.unsqueeze(1).expand(-1, X.shape[-2], -1))]
                unit, units = (torch.where(spread > 0, spread, 1.0) for spread in spreads)
            limits = limits / units
            feasible = torch.sigmoid(-limits / _SOFTNESS).prod(-1)
            scores = scores - _PENALTY * unit * ((1 - feasible) + limits.clamp_min(0).sum(-1))
        return scores.sum(-1).view(X.shape[:-2]).to(X.dtype)

    def _scores(self, functions: Functions, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For `(b, q, d)`, the objective `(b, q)` and the constraint values `(b, q, k)`."""
        values = functions(rows.transpose(0, 1))
        # As one sample of a batch of q-batches, which is what objectives expect.
        values = values.unflatten(1, (len(rows), -1)).transpose(0, 1).flatten(1, 2).unsqueeze(0)
        scores = apply_objective(self.objective, apply_transform(self.posterior_transform, values, rows), rows)
        if scores.dim() > 3:
            raise _several_objectives()
        limits = [limit(values).view(*rows.shape[:2], -1).amax(-1) for limit in self.constraints]
        return scores[0], torch.stack(limits, -1) if limits else scores[0]


def _several_objectives() -> UnsupportedError:
    return UnsupportedError(
        "ThompsonSampling maximises one objective, and a fixed sum of several would miss most of their Pareto front. "
        "Use pw.thompson_sample(..., ref_point=), or in Ax gpytorch_pathwise.ax.thompson_strategy()."
    )


def register_with_ax() -> None:
    """Let Ax save and load this class as JSON, if Ax is in use."""
    if "ax" in sys.modules:
        from ax.storage.botorch_modular_registry import register_acquisition_function

        register_acquisition_function(ThompsonSampling)


register_with_ax()


@acqf_input_constructor(ThompsonSampling)
def _construct_inputs(
    model: nn.Module,
    objective: Callable[..., Tensor] | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    num_features: int = 1024,
    constraints: Any = None,
    ref_point: Any = None,
    objective_thresholds: Any = None,
    constraints_tuple: Any = None,
) -> dict[str, Any]:
    """BoTorch would drop an argument that is not named here. Ax has already summed several objectives by now."""
    register_with_ax()
    if ref_point is not None or objective_thresholds is not None:
        raise _several_objectives()
    # Without a feasible point Ax passes no reference point either, and a sum may or may not be what the user wants.
    if (
        constraints_tuple is not None
        and int(getattr(posterior_transform, "weights", torch.ones(1)).count_nonzero()) > 1
    ):
        warnings.warn(
            f"The objective is a fixed sum of metrics. If it should not be: {_several_objectives()}", stacklevel=2
        )
    return {
        "model": model,
        "objective": objective,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        "num_features": num_features,
        "constraints": constraints,
    }
