"""The one source of random numbers for a draw."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class Randomness:
    """Random tensors on the device of `like`, from a generator on any device or the global stream.

    Args:
        generator: The user's generator, if any.
        like: Gives the device, and the dtype of `weights`.
        share: Applied to every tensor, so that several processes can agree on it.
    """

    def __init__(
        self, generator: torch.Generator | None, like: Tensor, share: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator, but is {generator!r}. "
                "For a seed, pass torch.Generator().manual_seed(seed)."
            )
        self.generator, self.share = generator, share
        self.device, self.dtype = like.device, like.dtype

    def _make(self, function: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        home = self.device if self.generator is None else self.generator.device
        values = function(tuple(shape), generator=self.generator, dtype=dtype, device=home).to(self.device)
        return values if self.share is None else self.share(values)

    def uniform(self, *shape: int) -> Tensor:
        """Float64 uniforms on (0, 1), for building a basis."""
        return self._make(torch.rand, shape, torch.float64).clamp_min_(2.0**-53)

    def normal(self, *shape: int) -> Tensor:
        """Float64 standard normals, for building a basis."""
        return self._make(torch.randn, shape, torch.float64)

    def weights(self, *shape: int) -> Tensor:
        """Standard normals `(*batch, count, draws)`. Given its basis, a draw is affine in these."""
        return self._make(torch.randn, shape, self.dtype)

    def seed(self) -> int:
        """A seed for a stream of its own."""
        return int(self.uniform(1).item() * 2**53)

    def spawn(self) -> torch.Generator:
        """A new generator on this device, seeded from this source."""
        return torch.Generator(self.device).manual_seed(self.seed())
