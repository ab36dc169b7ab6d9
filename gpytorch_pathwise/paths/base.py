"""What every kind of draw has in common."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .. import ops
from ..bases.stored import StoredModule, with_own_memory
from ..errors import UnsupportedError
from ..utils.checks import as_choice, as_inputs, require_finite
from ..utils.modules import ordinary_tensors, replicate
from ..utils.precision import FullPrecision
from ..utils.random import Randomness
from . import arguments, storage


class Paths(StoredModule):
    """Functions drawn from a Gaussian process. Get them from `sample_prior`, `sample_posterior` or an update.

    A draw depends on its input and its buffers, and on nothing else. It has no parameters, `train()` does not reach
    the modules inside it, and a cast to a dtype that would spoil it changes only the dtype of its values.

    Attributes:
        sample_shape: The shape of the array of draws.
        batch_shape: The model's batch shape, as it appears in the values.
        num_outputs: The size of the values' last dimension, or None if they have no dimension for outputs.
    """

    like: Tensor  # empty; it has the dtype and device in which the draws work
    output_shape: tuple[int, ...] = ()  # of the outputs, where they take several dimensions
    _cast_to: torch.dtype | None = None  # a narrower dtype that was asked for

    def __init__(
        self,
        like: Tensor,
        sample_shape: torch.Size,
        num_inputs: tuple[int, ...],
        batch_shape: torch.Size,
        num_outputs: int | None,
        ensemble: bool = False,
    ) -> None:
        super().__init__(like=like.new_empty(0))
        self.sample_shape, self.batch_shape, self.num_outputs = sample_shape, batch_shape, num_outputs
        self.num_inputs = num_inputs  # the numbers of input columns that the model accepts
        self.ensemble = ensemble  # whether the last batch dimension runs over the members of an ensemble

    def forward(self, X: Any, *more: Any, paired: bool = False) -> Tensor:
        """Evaluate the draws.

        Args:
            X: `(..., N, d)`, a tensor or array; `(N,)` will do if `d` is 1.
            more: Further inputs, for a GPyTorch model that is called as `model(x, task)`.
            paired: If true, `X` is `(*sample_shape, ..., N, d)` and each draw gets its own inputs.

        Returns:
            `(*sample_shape, ..., N)`, with a last dimension for outputs where the model's own samples
            have one. The dtype is that of the paths.
        """
        shape = self.sample_shape
        x = as_inputs(X, more, self.like, self.num_inputs, len(shape) if paired else 0)
        with FullPrecision(x):
            values = self.evaluate_flat(arguments.one_row_of_draws(x, shape) if paired else x, paired)
        if (dtype := self._cast_to) is not None and (dtype == torch.float32 or getattr(X, "dtype", None) == dtype):
            values = values.to(dtype)
        if self.output_shape:
            values = values.unflatten(-1, self.output_shape)
        return values if len(shape) == 1 else values.reshape(*shape, *values.shape[1:])

    @property
    def prior(self) -> "Paths":
        """The prior draws, mean included, that these draws were made from."""
        prior = replicate(self)
        prior.drop_update()
        return with_own_memory(prior)

    @property
    def update(self) -> "Paths":
        """What the data add: `paths.update(X) == paths(X) - paths.prior(X)`."""
        return Difference(with_own_memory(self), self.prior)

    def __len__(self) -> int:
        if not self.sample_shape:
            raise TypeError("A single draw, of sample_shape (), has no length.")
        return self.sample_shape[0]

    def __bool__(self) -> bool:
        return True

    @ordinary_tensors()
    def __getitem__(self, index: Any) -> Self:
        """Some of the draws. `index` applies to `sample_shape` as it would to a tensor of that shape."""
        parts = index if isinstance(index, tuple) else (index,)
        index = tuple(part.cpu() if isinstance(part, Tensor) else part for part in parts)
        chosen = torch.from_numpy(np.arange(self.sample_shape.numel())).view(self.sample_shape)[index]
        subset, flat = replicate(self), chosen.reshape(-1).to(self.like.device)
        for module in [module for module in subset.modules() if isinstance(module, StoredModule)]:
            module.keep_draws(flat)
            if isinstance(module, Paths):
                module.sample_shape = chosen.shape
        return with_own_memory(subset)

    def compile(self, **options: Any) -> None:
        """Load the fused CPU loops now. This is never needed: they load by themselves once they would pay.

        `options` are checked as those of `torch.compile`, and have no effect. `torch.compile(paths)` works too.
        """
        if options:
            torch.compile(torch.neg, **options)
        ops.prepare(self.like)

    @ordinary_tensors()
    def condition(
        self, X: Any, y: Any, noise: Any = None, *, generator: torch.Generator | None = None, nan_policy: str = "raise"
    ) -> Self:
        """The same draws, moved to fit more data, at a cost of O(n^2) for each new point.

        Args:
            X: `(N, d)`, or with the model's batch dimensions. A tuple, for a model of several inputs.
            y: Observations, shaped like one draw's values at `X`, or like `paths(X)` for one set per draw.
            noise: Their variance in the units of `y`: a number, or one for each point and output. Zero makes
                the draws pass through `y`. By default the model's own, if that is the same at all points.
            generator: The source of the noise draws.
            nan_policy: `"omit"` takes a NaN in `y` for a missing observation, such as an output that was not measured.

        Returns:
            New paths. These are left as they are.
        """
        x = self.as_inputs(X[0], X[1:]) if isinstance(X, tuple) else self.as_inputs(X)
        require_finite(x, "X")
        with torch.no_grad():
            shape = self.forward(x).shape
        omit = as_choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
        y, noise = arguments.as_observations(y, noise, self.like, shape, len(self.sample_shape), self.num_outputs, omit)
        if count := len(self.output_shape):
            y, noise = y.flatten(-count), None if noise is None else noise.flatten(-count)
        moved = replicate(self)
        if x.shape[-2]:
            with FullPrecision(x):
                moved.condition_in_place(x, y, noise, Randomness(generator, x))
        return with_own_memory(moved)

    @staticmethod
    def from_state_dict(state: Mapping[str, Any], prefix: str = "") -> "Paths":
        """Rebuild draws from their `state_dict()`, with no model. No stored code is run.

        Draws that hold a module of your own, such as a network before the kernel, cannot be rebuilt so. Draw again
        from a model of the same build, and call `load_state_dict` on those draws.

        Args:
            state: As `paths.state_dict()` gave it, in this release or any earlier one.
            prefix: Where the draws are in the state of a larger module, such as `"dynamics."`.
        """
        return storage.rebuild(state, prefix)

    # What each kind of draw defines

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        """Values with one leading dimension for all draws. If `paired`, `x` has that dimension too."""
        raise NotImplementedError

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        """Condition this fresh copy in place. `y` and `noise` are `(1 or S, *one draw's shape)`."""
        raise UnsupportedError(
            "These draws are not Gaussian and cannot be conditioned. Give the data to the model and draw again."
        )

    def members(self) -> list["Paths"]:
        """The draws that these are made of."""
        return _paths_below(self)

    def drop_update(self) -> None:
        """Forget the data."""
        for part in self.members():
            part.drop_update()

    def needs_float64(self) -> bool:
        """Whether a cast of the buffers to float32 would spoil the draws."""
        return any(part.needs_float64() for part in self.members())

    def data_inputs(self, num_inputs: int) -> Tensor:
        """Inputs `(n, num_inputs)` near which the draws have been fitted to data. There may be none."""
        return self.like.new_zeros(0, num_inputs)

    def categorical_columns(self, num_inputs: int) -> list[int]:
        """Which of `num_inputs` input columns are known to hold categories or indices."""
        return []

    def as_inputs(self, X: Any, more: tuple[Any, ...] = (), name: str = "X") -> Tensor:
        return as_inputs(X, more, self.like, self.num_inputs, 0, name)

    # Life as a module

    def train(self, mode: bool = True) -> Self:
        """Set the flag, and leave the modules inside in eval mode: in train mode some would learn from `X`."""
        self.training = mode
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = fn(self.like.new_empty(0, dtype=self._cast_to))
        narrow = target.dtype.itemsize < 4 or (target.dtype == torch.float32 and self.needs_float64())
        self._cast_to = target.dtype if narrow and target.dtype != self.like.dtype else None
        if narrow and fn(self.like.new_empty(0, dtype=torch.float64)).dtype != torch.float64:
            return super()._apply(lambda tensor: tensor.to(target.device), recurse)
        return super()._apply(fn, recurse)

    def state_dict(self, *args: Any, destination: Any = None, prefix: str = "", keep_vars: bool = False) -> Any:
        """The buffers, and a record of how they fit together. All are contiguous tensors with memory of their own."""
        if args:  # torch still takes them by position
            return self.state_dict(**dict(zip(("destination", "prefix", "keep_vars"), args)))
        destination = {} if destination is None else destination
        destination.update((prefix + key, value) for key, value in storage.state_of(self, keep_vars).items())
        return destination

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        if any(key.startswith(prefix) for key in state):
            storage.load(self, state, prefix, assign=metadata.get("assign_to_params_buffers", False))
        else:  # torch reports the missing keys, and raises if it is strict
            super()._load_from_state_dict(state, prefix, metadata, *args)

    def extra_repr(self) -> str:
        return f"sample_shape={tuple(self.sample_shape)}"


def _paths_below(module: nn.Module) -> list[Paths]:
    return [p for child in module.children() for p in ([child] if isinstance(child, Paths) else _paths_below(child))]


class Difference(Paths, tag="difference"):
    """`left(X) - right(X)`."""

    def __init__(self, left: Paths, right: Paths) -> None:
        shapes = (left.sample_shape, left.num_inputs, left.batch_shape, left.num_outputs)
        super().__init__(left.like, *shapes, left.ensemble)
        self.left, self.right, self._cast_to = left, right, left._cast_to
        if left.output_shape:
            self.output_shape = left.output_shape

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        return self.left.evaluate_flat(x, paired) - self.right.evaluate_flat(x, paired)
