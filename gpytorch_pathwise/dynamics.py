"""Simulate a dynamical system in which each draw is one hypothesis about the drift."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .paths import Paths
from .utils.checks import as_count, as_positive, as_tensor, require, require_finite
from .utils.linalg import join
from .utils.memory import require_memory
from .utils.random import Randomness


def _broadcast(value: Tensor, name: str, shape: tuple[int, ...], meaning: str) -> Tensor:
    if value.dim() > len(shape) or any(a not in (1, b) for a, b in zip(reversed(value.shape), reversed(shape))):
        raise ValueError(f"{name} must broadcast to {meaning} = {shape}, but has shape {tuple(value.shape)}.")
    return value.expand(shape)


def rollout(
    paths: Paths,
    x0: Any,
    num_steps: int,
    *,
    step_size: float = 1.0,
    diffusion: Any = None,
    controls: Any = None,
    policy: Callable[[Tensor], Tensor] | None = None,
    encode: Callable[[Tensor], Tensor] | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Let each draw `f` drive its own trajectory, by the Euler-Maruyama scheme, in time linear in the steps.

    With `h = step_size`, a step is `x + h * f([encode(x), a]) + sqrt(h) * diffusion * normal`. Gradients reach
    `x0`, `controls`, `policy`, `diffusion` and, for paths from `rsample`, the model.

    Args:
        paths: Draws with one output for each of the `d` state variables.
        x0: The start. It broadcasts to `(*sample_shape, d)`.
        diffusion: The noise's standard deviation per unit time: a number, `(d,)`, or a matrix `(d, k)` that
            multiplies `k` independent normals.
        controls: Open-loop actions `a`. They broadcast to `(*sample_shape, num_steps, num_actions)`.
        policy: Feedback: maps the encoded state `(*sample_shape, e)` to actions `(*sample_shape, num_actions)`.
        encode: Maps states `(*sample_shape, d)` to what the draws and the policy see, such as the sine and cosine
            of an angle.
        generator: The source of the diffusion.

    Returns:
        The states, `(*sample_shape, num_steps + 1, d)`, starting with `x0`.
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must come from sample_posterior, but is a {type(paths).__name__}.")
    if paths.batch_shape.numel() > 1 and (paths.num_outputs or len(paths.batch_shape) > 1):
        raise ValueError(
            f"paths has the batch shape {tuple(paths.batch_shape)}, so a draw is not one drift. Use a model without "
            "batch dimensions, with one output for each state variable."
        )
    if controls is not None and policy is not None:
        raise ValueError("Give controls (open loop) or policy (feedback), not both.")
    num_steps, step_size = as_count(num_steps, "num_steps", 0), as_positive(step_size, "step_size")
    shape, width = tuple(paths.sample_shape), paths.num_outputs or paths.batch_shape.numel()
    x = as_tensor(x0, "x0", paths.like)
    require_finite(x, "x0")
    x = _broadcast(x, "x0", (*shape, width), "(*sample_shape, number of outputs)")
    require_memory(2 * x.numel() * (num_steps + 1), x, f"A rollout of {num_steps:,} steps", "Lower num_steps.")
    actions: Any = None
    if controls is not None:
        controls = as_tensor(controls, "controls", x)
        require_finite(controls, "controls")
        controls = controls.reshape(-1, 1) if controls.dim() < 2 else controls
        full = (*shape, num_steps, controls.shape[-1])
        actions = _broadcast(controls, "controls", full, "(*sample_shape, num_steps, num_actions)").unbind(-2)
    if diffusion is not None:
        diffusion = as_tensor(diffusion, "diffusion", x)
        require_finite(diffusion, "diffusion")
        if diffusion.dim() < 2:
            require(diffusion >= 0, lambda _: "diffusion is a standard deviation and cannot be negative.")
            diffusion = _broadcast(diffusion, "diffusion", (width,), "(d,)").diag_embed()
        diffusion = _broadcast(diffusion, "diffusion", (width, diffusion.shape[-1]), "(d, k)").mT * step_size**0.5
    rng, states = Randomness(generator, x), [x]
    for step in range(num_steps):
        seen = x if encode is None else encode(x)
        action = policy(seen) if policy is not None else None if actions is None else actions[step]
        if action is not None:
            seen = join([seen, action.unsqueeze(-1) if action.shape == shape else action], -1, 1)
        if seen.shape[-1] not in paths.num_inputs:
            raise ValueError(
                f"The draws take {paths.num_inputs[0]} inputs, but the encoded state and the actions have "
                f"{seen.shape[-1]} columns together. Check encode, controls and policy."
            )
        x = torch.add(x, paths(seen.unsqueeze(-2), paired=True).view(x.shape), alpha=step_size)
        if diffusion is not None:
            x = x + rng.randn(*shape, len(diffusion)) @ diffusion
        states.append(x)
    return torch.stack(states, -2)
