"""Thompson sampling as a BoTorch acquisition function."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from torch import Tensor, nn

from ..sampler import PathSampler
from ..utils.random import Randomness
from .scores import Functions, apply_objective, apply_transform


class ThompsonSampling(AcquisitionFunction):
    """The sum, over the `q` points of a batch, of a different posterior draw at each.

    The draws stay fixed, so this is a deterministic function. Each `q` and each `X_pending` has draws of its
    own, so sequential optimisation gets a fresh draw for each point. `thompson_sample` maximises each draw
    separately, which finds higher maxima than a joint search does.

    Args:
        model: Any supported model. In an ensemble, each draw keeps one random member.
        objective: Maps values `(..., outputs)` to `(...)`. Needed for several outputs, unless
            `posterior_transform` leaves one.
        posterior_transform: Applied to the draws' values before `objective`.
        X_pending: `(m, d)`, points already chosen.
        options: Passed to `PathSampler`, such as `num_features` and `generator`.
    """

    def __init__(
        self,
        model: nn.Module,
        objective: Callable[..., Tensor] | None = None,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model)  # type: ignore[arg-type]  # a plain GPyTorch model will do
        self.objective, self.posterior_transform = objective, posterior_transform
        self._sampler = PathSampler(model, **options)
        self._draws: dict[tuple[int, int], tuple[Tensor | None, Functions]] = {}
        self.set_X_pending(X_pending)
        outputs = self._functions(1).paths.num_outputs or 1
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
            key: (None if pending is None else fn(pending), Functions(f.paths._apply(fn), f.members))
            for key, (pending, f) in self._draws.items()
        }
        return super()._apply(fn, recurse)

    def forward(self, X: Tensor) -> Tensor:
        """Map `(..., q, d)` to `(...)`. A lone `(q, d)` counts as a batch of one."""
        if X.dim() < 2:
            raise ValueError(f"X must have shape (..., q, d), but has shape {tuple(X.shape)}.")
        X = X.unsqueeze(0) if X.dim() == 2 else X
        rows = X.flatten(0, -3)
        values = self._functions(X.shape[-2])(rows.transpose(0, 1))
        # As one sample of a batch of q-batches, which is what objectives expect.
        values = values.unflatten(1, (len(rows), -1)).transpose(0, 1).flatten(1, 2).unsqueeze(0)
        values = apply_objective(self.objective, apply_transform(self.posterior_transform, values, rows), rows)
        return values.sum(-1).view(X.shape[:-2]).to(X.dtype)


@acqf_input_constructor(ThompsonSampling)
def _construct_inputs(
    model: nn.Module,
    objective: Callable[..., Tensor] | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    num_features: int = 1024,
    constraints: Any = None,
) -> dict[str, Any]:
    if constraints:  # BoTorch would drop an argument that is not named here
        raise ValueError("ThompsonSampling takes no constraints. Use a ConstrainedMCObjective, or pw.thompson_sample.")
    return {
        "model": model,
        "objective": objective,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
        "num_features": num_features,
    }
