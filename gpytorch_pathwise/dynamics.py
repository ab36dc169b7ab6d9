"""Simulate a dynamical system in which each draw is one hypothesis about the drift."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .paths import Paths
from .utils.checks import as_count, as_positive, as_tensor, require, require_finite
from .utils.linalg import broadcasts_to, join
from .utils.memory import require_memory
from .utils.random import Randomness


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

    With `h` the step size and `a` the action, one step takes the state `x` to

        x + h * f([encode(x), a]) + sqrt(h) * diffusion * normal.

    Gradients reach `x0`, `controls`, `policy`, `diffusion` and, for paths from `rsample`, the model.

    Args:
        paths: Draws with one output for each of the `d` state variables.
        x0: The initial state. It broadcasts to `(*sample_shape, d)`.
        num_steps: The number of steps to take.
        step_size: The time that one step covers.
        diffusion: The noise's standard deviation per unit time: a number, `(d,)`, or a matrix `(d, k)` that
            multiplies `k` independent normals. By default there is no noise.
        controls: Open-loop actions. They broadcast to `(*sample_shape, num_steps, num_actions)`.
        policy: Feedback, which maps the encoded state `(*sample_shape, e)` to actions `(*sample_shape, num_actions)`.
        encode: Maps states `(*sample_shape, d)` to the `(*sample_shape, e)` that the draws and the policy see, such as
            the sine and cosine of an angle.
        generator: The source of the diffusion's random numbers. The global stream by default.

    Returns:
        The states, `(*sample_shape, num_steps + 1, d)`, starting with `x0`.

    Raises:
        ValueError: If the shapes do not fit the draws, or if both `controls` and `policy` are given.
        MemoryError: If the states would not fit in memory.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> drift = pw.sample_posterior(SingleTaskGP(X, 0.5 - X), 4)
        >>> states = pw.rollout(drift, [0.2, 0.8], num_steps=5, step_size=0.1, diffusion=0.01)
        >>> states.shape
        torch.Size([4, 6, 2])
    """
    _check_drift(paths)
    if controls is not None and policy is not None:
        raise ValueError("Give controls (open loop) or policy (feedback), not both.")
    num_steps = as_count(num_steps, "num_steps", least=0)
    step_size = as_positive(step_size, "step_size")
    sample_shape = tuple(paths.sample_shape)

    state = _initial_state(x0, paths)
    num_entries = 2 * state.numel() * (num_steps + 1)  # stacking the states copies them
    require_memory(num_entries, state, f"A rollout of {num_steps:,} steps", "Lower num_steps.")
    actions = None if controls is None else _actions_by_step(controls, state, num_steps)
    noise_root = None if diffusion is None else _diffusion_matrix(diffusion, state).mT * step_size**0.5  # (k, d)
    rng = Randomness(generator, state)

    states = [state]
    for step in range(num_steps):
        inputs = state if encode is None else encode(state)
        if policy is not None:
            inputs = _append_action(inputs, policy(inputs), sample_shape)
        elif actions is not None:
            inputs = _append_action(inputs, actions[step], sample_shape)
        if inputs.shape[-1] not in paths.num_inputs:
            raise ValueError(
                f"The draws take {paths.num_inputs[0]} inputs, but the encoded state and the actions have "
                f"{inputs.shape[-1]} columns together. Check encode, controls and policy."
            )

        drift = paths(inputs.unsqueeze(-2), paired=True).view(state.shape)  # each draw at its own point
        state = torch.add(state, drift, alpha=step_size)
        if noise_root is not None:
            state = state + rng.randn(*sample_shape, len(noise_root)) @ noise_root
        states.append(state)
    return torch.stack(states, -2)


def _check_drift(paths: Paths) -> None:
    """Refuse draws that are not one drift each. Without a dimension for outputs, one batch dimension may stand in."""
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must come from sample_posterior, but is a {type(paths).__name__}.")
    batch_shape = paths.batch_shape
    batch_holds_outputs = not paths.num_outputs and len(batch_shape) <= 1
    if batch_shape.numel() > 1 and not batch_holds_outputs:
        raise ValueError(
            f"paths has the batch shape {tuple(batch_shape)}, so a draw is not one drift. Use a model without "
            "batch dimensions, with one output for each state variable."
        )


def _initial_state(x0: Any, paths: Paths) -> Tensor:
    """Check the user's `x0`, and return it as `(*sample_shape, d)`."""
    state = _as_finite_tensor(x0, "x0", paths.like)
    num_variables = paths.num_outputs or paths.batch_shape.numel()
    shape = (*paths.sample_shape, num_variables)
    return _broadcast(state, "x0", shape, "(*sample_shape, number of outputs)")


def _actions_by_step(controls: Any, state: Tensor, num_steps: int) -> tuple[Tensor, ...]:
    """Check the user's `controls`, and return the actions `(*sample_shape, num_actions)` of each step."""
    actions = _as_finite_tensor(controls, "controls", state)
    if actions.dim() < 2:
        actions = actions.reshape(-1, 1)
    shape = (*state.shape[:-1], num_steps, actions.shape[-1])
    actions = _broadcast(actions, "controls", shape, "(*sample_shape, num_steps, num_actions)")
    return actions.unbind(-2)


def _diffusion_matrix(diffusion: Any, state: Tensor) -> Tensor:
    """Check the user's `diffusion`, and return it as a matrix `(d, k)`."""
    num_variables = state.shape[-1]
    values = _as_finite_tensor(diffusion, "diffusion", state)
    if values.dim() >= 2:
        return _broadcast(values, "diffusion", (num_variables, values.shape[-1]), "(d, k)")
    require(values >= 0, lambda _: "diffusion is a standard deviation and cannot be negative.")
    return _broadcast(values, "diffusion", (num_variables,), "(d,)").diag_embed()


def _append_action(inputs: Tensor, action: Tensor | None, sample_shape: tuple[int, ...]) -> Tensor:
    """Append the action, if there is one, to the columns of `inputs`. A single action may lack its last dimension."""
    if action is None:
        return inputs
    if action.shape == sample_shape:
        action = action.unsqueeze(-1)
    return join([inputs, action], dim=-1, event_dims=1)


def _as_finite_tensor(value: Any, name: str, like: Tensor) -> Tensor:
    tensor = as_tensor(value, name, like)
    require_finite(tensor, name)
    return tensor


def _broadcast(value: Tensor, name: str, shape: tuple[int, ...], shape_in_words: str) -> Tensor:
    """Expand `value` to `shape`, or raise an error that names the argument."""
    if not broadcasts_to(value.shape, shape):
        raise ValueError(f"{name} must broadcast to {shape_in_words} = {shape}, but has shape {tuple(value.shape)}.")
    return value.expand(shape)
