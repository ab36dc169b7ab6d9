"""The one source of random numbers for a draw."""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

# Reading a model changes global state for a moment: GPyTorch's settings, the random stream, the model's caches.
GLOBAL_STATE = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it does not have
    os.register_at_fork(
        before=GLOBAL_STATE.acquire, after_in_parent=GLOBAL_STATE.release, after_in_child=GLOBAL_STATE.release
    )


class Randomness:
    """Random tensors on the device of `like`, from a generator on any device or the global stream.

    Args:
        generator: The user's generator, if any.
        like: Gives the device, and the dtype of `weights`.
        share: Applied to every tensor, so that several processes can agree on it.
        given: A function of the shape that stands in for the normals of `weights`.
    """

    def __init__(
        self,
        generator: torch.Generator | None,
        like: Tensor,
        share: Callable[[Tensor], Tensor] | None = None,
        given: Callable[[tuple[int, ...]], Tensor] | None = None,
    ) -> None:
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator, but is {generator!r}. "
                "For a seed, pass torch.Generator().manual_seed(seed)."
            )
        self.generator, self.share, self.given = generator, share, given
        self.device, self.dtype = like.device, like.dtype
        self.record: list[Tensor] | None = None  # if a list, it collects what `weights` gives

    def _make(self, function: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        home = self.device if self.generator is None else self.generator.device
        with GLOBAL_STATE if self.generator is None else nullcontext():
            values = function(tuple(shape), generator=self.generator, dtype=dtype, device=home).to(self.device)
        return values if self.share is None else self.share(values)

    def uniform(self, *shape: int) -> Tensor:
        """Float64 uniforms on (0, 1), for building a basis."""
        return self._make(torch.rand, shape, torch.float64).clamp_min_(2.0**-53)

    def normal(self, *shape: int) -> Tensor:
        """Float64 standard normals, for building a basis."""
        return self._make(torch.randn, shape, torch.float64)

    def randn(self, *shape: int) -> Tensor:
        """Standard normals `(*batch, count, draws)`. Given its basis, a draw is affine in these."""
        if self.given is not None:
            values = self.given(shape).to(self.dtype)
        elif len(shape) == 2:  # a draw's are neighbours in memory, which spares solves and terms a transposition
            values = self._make(torch.randn, shape[::-1], self.dtype).mT
        else:
            values = self._make(torch.randn, shape, self.dtype)
        if self.record is not None:
            self.record.append(values)
        return values

    weights = randn  # its name in 0.2.0

    def seed(self) -> int:
        """A seed for a stream of its own."""
        return int(self.uniform(1).item() * 2**53)

    def spawn(self) -> torch.Generator:
        """A new generator on this device, seeded from this source."""
        return torch.Generator(self.device).manual_seed(self.seed())


def replayed(like: Tensor, weights: Callable[[tuple[int, ...]], Tensor]) -> Randomness:
    """A source whose standard normals come from `weights(shape)`. Its other numbers leave the global stream alone."""
    return Randomness(torch.Generator("cpu"), like, given=weights)
