"""What every kind of draw has in common."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .. import ops
from ..bases.rounding import CoarsePoint
from ..bases.stored import StoredModule, with_own_memory
from ..errors import UnsupportedError
from ..utils.checks import as_choice, as_inputs, require_finite
from ..utils.modules import outside_inference_mode, replicate
from ..utils.precision import full_precision
from . import arguments, casts, storage
from .labels import Labels

_REQUIRED: Any = object()  # the default of an argument that must be given, but follows an optional one


class Paths(StoredModule):
    """Functions drawn from a Gaussian process. Get them from `sample_prior`, `sample_posterior` or an update.

    A draw depends on its input and its buffers, and on nothing else. It has no parameters, and `train()` does not
    reach the modules inside it. A cast to a dtype that would spoil it changes only the dtype of its values.

    Args:
        like: A tensor with the dtype and device in which the draws work.
        sample_shape: The shape of the array of draws.
        num_inputs: The numbers of input columns that the model accepts. Most models accept only one.
        batch_shape: The model's batch shape, as it appears in the values.
        num_outputs: The size of the values' last dimension, or None if they have no dimension for outputs.
        ensemble: Whether the last batch dimension runs over the members of an ensemble.
        widths: Another name for `num_inputs`. Give only one of the two.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_pathwise as pw
        >>> paths = pw.sample_prior(gpytorch.kernels.MaternKernel(), 8, num_inputs=2)
        >>> X = torch.rand(100, 2)
        >>> paths(X).shape
        torch.Size([8, 100])
        >>> paths[0](X).shape
        torch.Size([100])
    """

    like: Tensor  # empty
    output_shape: tuple[int, ...] = ()  # of the outputs, where they take several dimensions
    _cast_to: torch.dtype | None = None
    _provenance: Any = None

    def __init__(
        self,
        like: Tensor,
        sample_shape: torch.Size,
        num_inputs: tuple[int, ...] | None = None,
        batch_shape: torch.Size = _REQUIRED,
        num_outputs: int | None = _REQUIRED,
        ensemble: bool = False,
        *,
        widths: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(like=like.new_empty(0))
        if num_inputs is not None and widths is not None:
            raise TypeError("widths is another name for num_inputs. Give only one of the two.")
        if num_inputs is None:
            num_inputs = widths
        if num_inputs is None or batch_shape is _REQUIRED or num_outputs is _REQUIRED:
            raise TypeError("Paths needs num_inputs, batch_shape and num_outputs. Give all three.")
        self.sample_shape = sample_shape
        self.batch_shape = batch_shape
        self.num_outputs = num_outputs
        self.num_inputs = num_inputs
        self.ensemble = ensemble

    def forward(self, X: Any, *more: Any, paired: bool = False) -> Tensor:
        """Evaluate the draws.

        Args:
            X: `(..., N, d)`, a tensor or array; `(N,)` will do if `d` is 1.
            *more: Further inputs, for a GPyTorch model that is called as `model(x, task)`.
            paired: If true, `X` is `(*sample_shape, ..., N, d)` and each draw gets its own inputs.

        Returns:
            `(*sample_shape, ..., N)`, with a last dimension for outputs where the model's own samples
            have one. The dtype is that of the paths.
        """
        sample_shape = self.sample_shape
        draw_dims = len(sample_shape) if paired else 0
        x = as_inputs(X, more, self.like, self.num_inputs, draw_dims)
        if x is not X and x.dtype == torch.float32:
            widened = casts.widened_if_needed(self, X, more, draw_dims)
            if widened is not None:
                return widened.forward(X, *more, paired=paired)
        if paired:
            x = arguments.one_row_of_draws(x, sample_shape)
        with full_precision(x):
            values = self.evaluate_flat(x, paired)
        values = self.cast_values(values, X)
        if self.output_shape:
            values = values.unflatten(-1, self.output_shape)
        if len(sample_shape) == 1:
            return values
        return values.reshape(*sample_shape, *values.shape[1:])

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

    @outside_inference_mode()
    def __getitem__(self, index: Any) -> Self:
        """Select some of the draws.

        Args:
            index: It applies to `sample_shape` as it would to a tensor of that shape.

        Returns:
            New paths that share no memory with these.
        """
        selected = _flat_indices(self.sample_shape, index)
        flat_index = selected.reshape(-1).to(self.like.device)
        subset = replicate(self)
        for module in list(subset.modules()):
            if isinstance(module, StoredModule):
                module.keep_draws(flat_index)
            if isinstance(module, Paths):
                module.sample_shape = selected.shape
        return with_own_memory(subset)

    def compile(self, **options: Any) -> None:
        """Load the fused CPU loops now. This is never needed: they load by themselves once they would pay.

        `torch.compile(paths)` works too.

        Args:
            **options: They are checked as options of `torch.compile`, and have no effect.
        """
        if options:
            torch.compile(torch.neg, **options)
        ops.prepare(self.like)

    @outside_inference_mode()
    def condition(
        self, X: Any, y: Any, noise: Any = None, *, generator: torch.Generator | None = None, nan_policy: str = "raise"
    ) -> Self:
        """Move the same draws to fit more data, at a cost of O(n^2) for each new point.

        Args:
            X: `(N, d)`, or with the model's batch dimensions. A tuple, for a model of several inputs.
            y: Observations, shaped like one draw's values at `X`, or like `paths(X)` for one set per draw.
            noise: Their variance in the units of `y`: a number, or one for each point and output. Zero makes
                the draws pass through `y`. By default the model's own, if that is the same at all points.
            generator: The source of the noise draws.
            nan_policy: `"omit"` takes a NaN in `y` for a missing observation, such as an output that was not measured.

        Returns:
            New paths. These are left as they are.

        Example:
            >>> import gpytorch, torch
            >>> import gpytorch_pathwise as pw
            >>> prior = pw.sample_prior(gpytorch.kernels.MaternKernel(), 8, num_inputs=1)
            >>> posterior = prior.condition([[0.5]], [2.0], noise=0.0)
            >>> torch.allclose(posterior([[0.5]]), torch.tensor(2.0), atol=1e-3)
            True
        """
        first, *more = X if isinstance(X, tuple) else (X,)
        widened = casts.widened_if_needed(self, first, tuple(more))
        if widened is not None:
            return widened.condition(X, y, noise, generator=generator, nan_policy=nan_policy)
        x = self.as_inputs(first, tuple(more))
        require_finite(x, "X")
        as_choice(nan_policy, "nan_policy", ("raise", "omit"))
        y, noise = self._as_observations(x, y, noise, omit_nan=nan_policy == "omit")
        posterior = replicate(self)
        posterior.provenance = None
        if x.shape[-2]:
            with full_precision(x):
                posterior.condition_in_place(x, y, noise, generator)
        return with_own_memory(posterior)

    def _as_observations(self, x: Tensor, y: Any, noise: Any, omit_nan: bool) -> tuple[Tensor, Tensor | None]:
        """The user's `y` and `noise`, checked and laid out like the result of `evaluate_flat`."""
        with torch.no_grad():
            value_shape = self.forward(x).shape
        draw_dims = len(self.sample_shape)
        y, noise = arguments.as_observations(y, noise, self.like, value_shape, draw_dims, self.num_outputs, omit_nan)
        if self.output_shape:
            y = y.flatten(-len(self.output_shape))
        if self.output_shape and noise is not None:
            noise = noise.flatten(-len(self.output_shape))
        return y, noise

    @staticmethod
    def from_state_dict(state: Mapping[str, Any], prefix: str = "") -> "Paths":
        """Rebuild draws from their `state_dict()`, with no model. No stored code is run.

        Draws that hold a module of your own, such as a network before the kernel, cannot be rebuilt so. Draw again
        from a model with the same classes and shapes, and call `load_state_dict` on those draws.

        Args:
            state: As `paths.state_dict()` gave it, in this release or any earlier one.
            prefix: Where the draws are in the state of a larger module, such as `"dynamics."`.

        Returns:
            Paths with the values of the stored ones.
        """
        return storage.rebuild(state, prefix)

    # What each kind of draw defines. The rest of the package calls these; they are no part of the public interface.

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        """Values with one leading dimension for all draws. If `paired`, `x` has that dimension too."""
        raise NotImplementedError

    def condition_in_place(self, x: Tensor, y: Tensor, noise: Tensor | None, generator: torch.Generator | None) -> None:
        """Condition these paths, which must be a fresh copy. `y` and `noise` are `(1 or S, *one draw's shape)`."""
        raise UnsupportedError(
            "These draws are not Gaussian and cannot be conditioned. Give the data to the model and draw again."
        )

    def child_paths(self) -> list["Paths"]:
        """The draws that these are directly made of, such as those of each model in a list."""
        return _nearest_paths_below(self)

    def drop_update(self) -> None:
        """Forget the data, in place."""
        for child in self.child_paths():
            child.drop_update()

    def needs_float64(self) -> bool:
        """Whether a cast of the buffers to float32 would spoil the draws."""
        return any(child.needs_float64() for child in self.child_paths())

    def decorrelation(self, coarse: CoarsePoint) -> float:
        """One minus the least prior correlation between an input and its neighbour in float32."""
        num_inputs = coarse.point.shape[-1]
        amounts = [child.decorrelation(coarse) for child in self.child_paths() if num_inputs in child.num_inputs]
        return max(amounts, default=0.0)

    def data_inputs(self, num_inputs: int) -> Tensor:
        """Inputs `(n, num_inputs)` near which the draws have been fitted to data. There may be none."""
        return self.like.new_zeros(0, num_inputs)

    def categorical_columns(self, num_inputs: int) -> dict[int, Labels]:
        """Which of `num_inputs` input columns are known to hold categories or indices, and what is known of those."""
        return {}

    def as_inputs(self, X: Any, more: tuple[Any, ...] = (), name: str = "X") -> Tensor:
        """The user's argument `name` as checked inputs `(..., N, d)`, in the dtype of the draws."""
        x = as_inputs(X, more, self.like, self.num_inputs, 0, name)
        casts.warn_if_inputs_move(self, X, more, name)
        return x

    # Attributes that are not stored. Every public instance attribute would be.

    @property
    def widths(self) -> tuple[int, ...]:
        """Another name for `num_inputs`."""
        return self.num_inputs

    @property
    def provenance(self) -> Any:
        """For a prior draw, the `Provenance` that tells an update how it was made. Otherwise None."""
        return self._provenance

    @provenance.setter
    def provenance(self, provenance: Any) -> None:
        self._provenance = provenance

    @property
    def output_dtype(self) -> torch.dtype | None:
        """The dtype that a cast asked for, if it was too narrow for the buffers. It applies to the values alone."""
        return self._cast_to

    @output_dtype.setter
    def output_dtype(self, dtype: torch.dtype | None) -> None:
        self._cast_to = dtype

    def cast_values(self, values: Tensor, X: Any) -> Tensor:
        """`values` in the `output_dtype`. They are rounded to half precision only if the inputs `X` are in it too."""
        dtype = self._cast_to
        if dtype is None:
            return values
        if dtype == torch.float32 or getattr(X, "dtype", None) == dtype:
            return values.to(dtype)
        return values

    # Life as a module

    def train(self, mode: bool = True) -> Self:
        """Set the flag, and leave the modules inside in eval mode: in train mode some would learn from `X`."""
        self.training = mode
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        target = fn(self.like.new_empty(0, dtype=self._cast_to))
        is_half = target.dtype.itemsize < torch.float32.itemsize
        is_too_narrow = is_half or (target.dtype == torch.float32 and self.needs_float64())
        self._cast_to = target.dtype if is_too_narrow and target.dtype != self.like.dtype else None
        if is_too_narrow:
            is_a_cast = fn(self.like.new_empty(0, dtype=torch.float64)).dtype != torch.float64
            if is_a_cast:  # the buffers follow to the new device, but keep their dtype
                return super()._apply(lambda tensor: tensor.to(target.device), recurse)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_provenance", None)  # it refers to the model
        return state

    def state_dict(self, *args: Any, destination: Any = None, prefix: str = "", keep_vars: bool = False) -> Any:
        """The buffers, and a record of how they fit together. All are contiguous tensors with memory of their own."""
        if args:  # torch still takes them by position
            return self.state_dict(**dict(zip(("destination", "prefix", "keep_vars"), args)))
        if destination is None:
            destination = {}
        for key, value in storage.state_of(self, keep_vars).items():
            destination[prefix + key] = value
        return destination

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        if any(key.startswith(prefix) for key in state):
            storage.load(self, state, prefix, assign=metadata.get("assign_to_params_buffers", False))
            self.provenance = None
        else:  # torch reports the missing keys, and raises if it is strict
            super()._load_from_state_dict(state, prefix, metadata, *args)

    def extra_repr(self) -> str:
        return f"sample_shape={tuple(self.sample_shape)}"


def _flat_indices(sample_shape: torch.Size, index: Any) -> Tensor:
    """The positions that `index` selects in a flattened array of `sample_shape`, in the shape of the selection."""
    entries = index if isinstance(index, tuple) else (index,)
    on_host = tuple(entry.cpu() if isinstance(entry, Tensor) else entry for entry in entries)
    positions = torch.from_numpy(np.arange(sample_shape.numel()))  # on the host, whatever the default device is
    return positions.view(sample_shape)[on_host]


def _nearest_paths_below(module: nn.Module) -> list[Paths]:
    nearest = []
    for child in module.children():
        if isinstance(child, Paths):
            nearest.append(child)
        else:
            nearest.extend(_nearest_paths_below(child))
    return nearest


class Difference(Paths, tag="difference"):
    """`left(X) - right(X)`."""

    def __init__(self, left: Paths, right: Paths) -> None:
        super().__init__(
            like=left.like,
            sample_shape=left.sample_shape,
            num_inputs=left.num_inputs,
            batch_shape=left.batch_shape,
            num_outputs=left.num_outputs,
            ensemble=left.ensemble,
        )
        self.left = left
        self.right = right
        self.output_dtype = left.output_dtype
        if left.output_shape:
            self.output_shape = left.output_shape

    def evaluate_flat(self, x: Tensor, paired: bool) -> Tensor:
        return self.left.evaluate_flat(x, paired) - self.right.evaluate_flat(x, paired)
