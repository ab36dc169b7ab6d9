"""The one source of random numbers for a draw."""

import copy
import os
import threading
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: Held while a model is read, so that threads which share a sampler read and factorise its model once.
MODEL_READ_LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child process must not inherit the lock from a thread that the child does not have.
    os.register_at_fork(
        before=MODEL_READ_LOCK.acquire, after_in_parent=MODEL_READ_LOCK.release, after_in_child=MODEL_READ_LOCK.release
    )

# A float64 uniform takes this many equally spaced values.
_UNIFORM_STEPS = 2**53


class GivenNormals(torch.Generator):
    """A generator under which `Randomness.randn(*shape)` returns `normals(shape)`.

    Other random numbers come from a fixed seed. As a generator it passes through any update, including one
    whose `forward` the user has overridden.
    """

    def __new__(cls, normals: Callable[[tuple[int, ...]], Tensor]) -> "GivenNormals":
        return super().__new__(cls, "cpu")  # type: ignore[call-arg]

    def __init__(self, normals: Callable[[tuple[int, ...]], Tensor]) -> None:
        self.normals = normals


class Randomness:
    """Random tensors on the device of `like`, from a generator on any device or from the global stream.

    Args:
        generator: The user's generator, or None for the global stream.
        like: Gives the device, and the dtype of `randn`.
        share: Applied to every random tensor, so that several processes can agree on it.

    Attributes:
        record: If set to a list, it collects every tensor that `randn` returns.
    """

    def __init__(
        self, generator: torch.Generator | None, like: Tensor, share: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        _check_generator(generator)
        self.generator = generator
        self.share = share
        self.device = like.device
        self.dtype = like.dtype
        self.record: list[Tensor] | None = None

    def _sample(self, sampler: Callable[..., Tensor], shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        """Call `torch.rand` or `torch.randn` where the generator is, and move the result to this source's device."""
        if self.generator is None:
            values = sampler(tuple(shape), generator=None, dtype=dtype, device=self.device)
        else:
            values = sampler(tuple(shape), generator=self.generator, dtype=dtype, device=self.generator.device)
        values = values.to(self.device)
        return values if self.share is None else self.share(values)

    def uniform(self, *shape: int) -> Tensor:
        """Draw uniforms for building a basis.

        Args:
            shape: The shape of the result.

        Returns:
            Float64 values in the open interval (0, 1).
        """
        values = self._sample(torch.rand, shape, torch.float64)
        return values.clamp_min_(1 / _UNIFORM_STEPS)

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normals for building a basis.

        Args:
            shape: The shape of the result.

        Returns:
            Float64 values.
        """
        return self._sample(torch.randn, shape, torch.float64)

    def randn(self, *shape: int) -> Tensor:
        """Draw standard normals for weights and noise. Given its basis, a draw is affine in these.

        Args:
            shape: The shape of the result, `(*batch, count, draws)`.

        Returns:
            Values with the dtype of `like`.
        """
        if isinstance(self.generator, GivenNormals):
            values = self.generator.normals(shape).to(self.dtype)
        elif len(shape) == 2:
            # The normals of one draw are neighbours in memory, which spares solves and terms a transposition.
            count, draws = shape
            values = self._sample(torch.randn, (draws, count), self.dtype).mT
        else:
            values = self._sample(torch.randn, shape, self.dtype)
        if self.record is not None:
            self.record.append(values)
        return values

    weights = randn  # its name in 0.2.0

    def seed(self) -> int:
        """Draw a seed for a separate stream.

        Returns:
            A positive integer below `2 ** 53`.
        """
        return int(self.uniform(1).item() * _UNIFORM_STEPS)

    def spawn(self) -> torch.Generator:
        """Start a separate stream.

        Returns:
            A new generator on the device of `like`, seeded from this source.
        """
        return torch.Generator(self.device).manual_seed(self.seed())

    def branch(self, key: int) -> "Randomness":
        """Start a separate stream that depends on `key` too.

        Args:
            key: Branches with different keys are independent, even of generators that were seeded alike.

        Returns:
            A source like this one, with a generator of its own.
        """
        if isinstance(self.generator, GivenNormals):
            return self
        device = self.device if self.generator is None else self.generator.device
        branch = copy.copy(self)
        branch.generator = torch.Generator(device).manual_seed(self.seed() + key)
        return branch


def copy_of_stream(generator: torch.Generator | None, device: torch.device) -> torch.Generator:
    """A new generator that gives what `generator`, or the global stream of `device`, is about to give."""
    _check_generator(generator)
    if generator is not None:
        device = generator.device
        state = generator.get_state()
    elif device.type == "cpu":
        state = torch.get_rng_state()
    else:
        state = torch.get_device_module(device).get_rng_state(device)
    duplicate = torch.Generator(device)
    duplicate.set_state(state)
    return duplicate


def _check_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, but is {generator!r}. "
            "For a seed, pass torch.Generator().manual_seed(seed)."
        )
