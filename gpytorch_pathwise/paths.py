"""What every kind of draw has in common: calling, indexing, compiling and storing."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from . import storage
from .errors import UnsupportedError
from .utils.checks import as_tensor, require, require_finite
from .utils.linalg import join
from .utils.modules import Part, ordinary_tensors, replicate
from .utils.precision import FullPrecision
from .utils.random import Randomness


class Paths(Part):
    """Functions drawn from a Gaussian process. Get them from `sample_prior` or `sample_posterior`.

    Attributes:
        sample_shape: The shape of the array of draws.
        batch_shape: The model's batch shape, as it appears in the values.
        num_outputs: The size of the values' last dimension, or None if they have no dimension for outputs.
    """

    like: Tensor

    def __init__(
        self,
        like: Tensor,
        sample_shape: torch.Size,
        widths: tuple[int, ...],
        batch_shape: torch.Size,
        num_outputs: int | None,
        ensemble: bool = False,
    ) -> None:
        super().__init__(like=like.new_empty(0))
        self.sample_shape, self.batch_shape, self.num_outputs = sample_shape, batch_shape, num_outputs
        self.widths = widths  # the numbers of input columns that the model accepts
        self.ensemble = ensemble  # whether the last batch dimension runs over the members of an ensemble
        self.fused: dict | None = None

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
        if any(isinstance(value, bool) for value in more):
            raise TypeError("paired must be given by name: paths(X, paired=True).")
        x = self._inputs(X, more, len(self.sample_shape) if paired else 0)
        if paired:
            rank = len(self.sample_shape)
            if x.dim() < rank + 2 or any(a not in (1, b) for a, b in zip(x.shape, self.sample_shape)):
                raise ValueError(
                    f"With paired=True, X must have shape (*sample_shape, ..., N, d) where sample_shape is "
                    f"{tuple(self.sample_shape)}, but has shape {tuple(x.shape)}."
                )
            x = x.expand(*self.sample_shape, *x.shape[rank:]).reshape(self.sample_shape.numel(), *x.shape[rank:])
        with FullPrecision(x):
            values = self._evaluate(x, paired)
        return values if len(self.sample_shape) == 1 else values.reshape(self.sample_shape + values.shape[1:])

    def _inputs(self, X: Any, more: tuple[Any, ...] = (), rank: int = 0, name: str = "X") -> Tensor:
        """`X` as a tensor `(..., N, d)`, where it has `rank` leading dimensions for draws."""
        like = self.like
        if like.dtype not in (torch.float32, torch.float64):
            raise UnsupportedError(f"Paths need float32 or float64, but are {like.dtype}. Call .float().")
        x = as_tensor(X, name, like)
        if more:
            parts = [x, *(as_tensor(value, "X", like) for value in more)]
            x = join([part.unsqueeze(-1) if part.dim() == rank + 1 else part for part in parts], -1)
        elif x.dim() == rank + 1 and 1 in self.widths:
            x = x.unsqueeze(-1)
        if x.dim() < 2 or x.shape[-1] not in self.widths:
            raise ValueError(
                f"{name} must have shape (..., N, d) with d = {' or '.join(map(str, self.widths))} input columns, "
                f"like the model's inputs, but has shape {tuple(x.shape)}."
            )
        return x

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        """Values with one leading dimension for all draws. If `paired`, `x` has that dimension too."""
        raise NotImplementedError

    def _anchors(self, width: int) -> Tensor:
        """Inputs `(n, width)` near which the draws have been fitted to data. There may be none."""
        return self.like.new_zeros(0, width)

    def _label_columns(self, width: int) -> list[int]:
        """Which of `width` input columns are known to hold categories or indices."""
        return []

    def _family(self) -> list["Paths"]:
        return [module for module in self.modules() if isinstance(module, Paths)]

    @property
    def prior(self) -> "Paths":
        """The prior draws, mean included, that these draws were made from."""
        prior = replicate(self)
        for paths in prior._family():
            paths._drop_update()
        return prior

    def _drop_update(self) -> None:
        """Forget the data, in this module but not in its children."""

    @property
    def update(self) -> "Paths":
        """What the data add: `paths.update(X) == paths(X) - paths.prior(X)`."""
        return Difference(replicate(self), self.prior)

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
        subset = replicate(self)
        for module in [module for module in subset.modules() if isinstance(module, Part)]:
            module.keep_draws(chosen.reshape(-1).to(self.like.device))
        for paths in subset._family():
            paths.sample_shape = chosen.shape
        return subset

    def compile(self, **options: Any) -> None:
        """Switch to fused kernels, built by `torch.compile(**options)` on first use.

        All draws of one dtype, width and kind of kernel share the compiled code, for any number of points.
        Without a compiler there is a warning, and the draws run as before.
        """
        torch.compile(_nothing, **options)  # rejects unknown options now, not at the first call
        for paths in self._family():
            paths.fused = options

    @ordinary_tensors()
    def condition(self, X: Any, y: Any, noise: Any = None, *, generator: torch.Generator | None = None) -> Self:
        """The same draws, moved to fit more data, at a cost of O(n^2) for each new point.

        Args:
            X: `(N, d)`, or with the model's batch dimensions. A tuple, for a model of several inputs.
            y: Observations, shaped like one draw's values at `X`, or like `paths(X)` for one set per draw.
            noise: Their variance in the units of `y`: a number, or one for each point and output. Zero makes
                the draws pass through `y`. By default the model's own, if that is the same at all points.
            generator: The source of the noise draws.

        Returns:
            New paths. These are left as they are.
        """
        x = self._inputs(X[0], X[1:]) if isinstance(X, tuple) else self._inputs(X)
        require_finite(x, "X")
        with torch.no_grad():
            shape = self.forward(x).shape
        y = self._observations(y, "y", shape, exact=True)
        if noise is not None:
            noise = self._observations(noise, "noise", shape, exact=False)
            require(noise >= 0, lambda _: "noise is a variance and cannot be negative.")
            if len(noise) > 1:
                raise ValueError("noise must be the same for all draws. Leave out the dimensions of sample_shape.")
        moved = replicate(self)
        if x.shape[-2]:
            with FullPrecision(x):
                moved._absorb(x, y, noise, Randomness(generator, x))
        return moved

    def _observations(self, value: Any, name: str, shape: torch.Size, exact: bool) -> Tensor:
        """`value` broadcast to `(1 or draws, *one draw's shape)`; if `exact`, not along points or outputs."""
        value = as_tensor(value, name, self.like)
        require_finite(value, name)
        given, one = tuple(value.shape), shape[len(self.sample_shape) :]
        event = one[-1:] if self.num_outputs is None else one[-2:]
        if self.num_outputs is None:
            if event != (1,) and given[-2:] == (*event, 1) and (exact or len(given) > len(one)):
                value = value.squeeze(-1)
        elif event[-1] == 1 and given and (len(given) == 1 or given[-1] != 1):
            value = value.unsqueeze(-1)
        target = one if value.dim() <= len(one) else shape
        fits = value.dim() <= len(one) or value.dim() == len(shape)
        fits = fits and all(a in (1, b) for a, b in zip(reversed(value.shape), reversed(target)))
        if not fits or (exact and value.shape[-len(event) :].numel() != event.numel()):
            raise ValueError(
                f"{name} has shape {given}, but for this X it must have shape {tuple(one)}"
                + (f", or {tuple(shape)} to give each draw its own." if exact else " or broadcast to it.")
            )
        return value.expand(target).reshape(-1 if one.numel() else 1, *one)

    def _absorb(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        """Condition this fresh copy in place. `y` and `noise` come from `_observations`."""
        raise UnsupportedError(
            f"{type(self).__name__} are not Gaussian and cannot be conditioned. Give the data to the model "
            "and draw again."
        )

    def extra_repr(self) -> str:
        return f"sample_shape={tuple(self.sample_shape)}"

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update((prefix + name, value) for name, value in storage.header(self, self.sample_shape).items())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        storage.check(self, state, prefix)
        storage.make_room(self, state, prefix)
        self.sample_shape = torch.Size(int(size) for size in state[prefix + "sample_shape"])
        own = {key: value for key, value in state.items() if key[len(prefix) :] not in storage.HEADER}
        super()._load_from_state_dict(own, prefix, *args)


def _nothing() -> None:
    pass


class Difference(Paths):
    """`left(X) - right(X)`."""

    def __init__(self, left: Paths, right: Paths) -> None:
        super().__init__(left.like, left.sample_shape, left.widths, left.batch_shape, left.num_outputs, left.ensemble)
        self.left, self.right = left, right

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        return self.left._evaluate(x, paired) - self.right._evaluate(x, paired)


class Stack(Paths):
    """The outputs of independent models, side by side."""

    def __init__(self, parts: list[Paths]) -> None:
        first = parts[0]
        widths = tuple(width for width in first.widths if all(width in part.widths for part in parts))
        if not widths:
            raise ValueError(f"The models take different numbers of inputs: {[part.widths[0] for part in parts]}.")
        if len({part.ensemble for part in parts}) > 1:
            raise UnsupportedError("A list that mixes ensembles with single models has no one shape. Draw from each.")
        batch = torch.broadcast_shapes(*(part.batch_shape for part in parts))
        outputs = sum(part.num_outputs or 1 for part in parts)
        super().__init__(first.like, first.sample_shape, widths, batch, outputs, first.ensemble)
        self.parts = nn.ModuleList(parts)

    def _parts(self) -> list[Paths]:
        return list(self.parts)  # type: ignore[arg-type]

    def _evaluate(self, x: Tensor, paired: bool) -> Tensor:
        x = pad_batch(x, len(self.batch_shape) - self.ensemble, paired)
        values = [part._evaluate(x, paired) for part in self._parts()]
        return join([v if p.num_outputs else v.unsqueeze(-1) for v, p in zip(values, self._parts())], -1)

    def _anchors(self, width: int) -> Tensor:
        return torch.cat([part._anchors(width) for part in self._parts()])

    def _label_columns(self, width: int) -> list[int]:
        return [column for part in self._parts() for column in part._label_columns(width)]

    def _absorb(self, x: Tensor, y: Tensor, noise: Tensor | None, rng: Randomness) -> None:
        with torch.no_grad():
            sizes = [part._evaluate(x, False).shape[-1] if part.num_outputs else 1 for part in self._parts()]
        for i, part in enumerate(self._parts()):
            columns = slice(sum(sizes[:i]), sum(sizes[: i + 1])) if part.num_outputs else sum(sizes[:i])
            part._absorb(x, y[..., columns], None if noise is None else noise[..., columns], rng)


def pad_batch(x: Tensor, rank: int, paired: bool) -> Tensor:
    """Give `x` at least `rank` batch dimensions, after the one for draws if it is `paired`."""
    for _ in range(rank + 2 + paired - x.dim()):
        x = x.unsqueeze(int(paired))
    return x
