"""Generation strategies that run a few Sobol trials, and then choose trials from draws."""

from typing import Any

import torch
from ax.adapter.registry import Generators
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials

from ..bo.acquisition import ThompsonSampling
from ..utils.checks import as_count
from .acquisitions import ProposalAcquisition, ThompsonAcquisition


def pathwise_strategy(
    num_sobol_trials: int = 5, *, num_features: int = 1024, seed: int | None = None, torch_device: Any = None
) -> GenerationStrategy:
    """Make an Ax generation strategy that runs a few Sobol trials, and then `propose`.

    It handles batches and pending trials; range, integer and choice parameters; parameter and outcome constraints;
    and several objectives, by hypervolume. While no feasible point is known it proposes the least violating ones.

    Args:
        num_sobol_trials: The number of trials before the first model. Sobol trials go on until half of that number
            have data.
        num_features: The number of random features, as for `sample_posterior`.
        seed: The seed of the Sobol sequence. The draws follow `torch.manual_seed`.
        torch_device: The device on which to fit and draw.

    Returns:
        A strategy for `client.set_generation_strategy`, with the nodes `"Sobol"` and `"Pathwise"`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from gpytorch_pathwise.ax import pathwise_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig(name="x", bounds=(0.0, 1.0), parameter_type="float")])
        >>> client.configure_optimization(objective="-loss")
        >>> client.set_generation_strategy(pathwise_strategy(num_sobol_trials=3))
        >>> for _ in range(4):
        ...     for index, parameters in client.get_next_trials(max_trials=1).items():
        ...         status = client.complete_trial(index, raw_data={"loss": (parameters["x"] - 0.3) ** 2})
        >>> client.summarize()["generation_node"].tolist()
        ['Sobol', 'Sobol', 'Sobol', 'Pathwise']
    """
    model_node = _model_node("Pathwise", ProposalAcquisition, num_features, torch_device)
    return _after_sobol(model_node, num_sobol_trials, seed)


def thompson_strategy(
    num_sobol_trials: int = 5, *, num_features: int = 1024, seed: int | None = None, torch_device: Any = None
) -> GenerationStrategy:
    """Make an Ax generation strategy that runs a few Sobol trials, and then Thompson sampling.

    It handles the same problems as `pathwise_strategy`, and explores more.

    Args:
        num_sobol_trials: The number of trials before the first model. Sobol trials go on until half of that number
            have data.
        num_features: The number of random features, as for `sample_posterior`.
        seed: The seed of the Sobol sequence. The draws follow `torch.manual_seed`.
        torch_device: The device on which to fit and draw.

    Returns:
        A strategy for `client.set_generation_strategy`, with the nodes `"Sobol"` and `"Thompson"`.

    Example:
        >>> from ax.api.client import Client
        >>> from ax.api.configs import RangeParameterConfig
        >>> from gpytorch_pathwise.ax import thompson_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig(name="x", bounds=(0.0, 1.0), parameter_type="float")])
        >>> client.configure_optimization(objective="-loss")
        >>> client.set_generation_strategy(thompson_strategy(num_sobol_trials=3))
        >>> for _ in range(4):
        ...     for index, parameters in client.get_next_trials(max_trials=1).items():
        ...         status = client.complete_trial(index, raw_data={"loss": (parameters["x"] - 0.3) ** 2})
        >>> client.summarize()["generation_node"].tolist()
        ['Sobol', 'Sobol', 'Sobol', 'Thompson']
    """
    model_node = _model_node("Thompson", ThompsonAcquisition, num_features, torch_device)
    return _after_sobol(model_node, num_sobol_trials, seed)


def _after_sobol(model_node: GenerationNode, num_sobol_trials: int, seed: int | None) -> GenerationStrategy:
    num_sobol_trials = as_count(num_sobol_trials, "num_sobol_trials")
    sobol_node = _sobol_node(num_sobol_trials, seed, next_node=model_node.name)
    return GenerationStrategy(name=f"Sobol+{model_node.name}", nodes=[sobol_node, model_node])


def _sobol_node(num_trials: int, seed: int | None, *, next_node: str) -> GenerationNode:
    enough_started = MinTrials(
        threshold=num_trials,
        not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED],
        transition_to=next_node,
        use_all_trials_in_exp=True,
    )
    enough_with_data = MinTrials(
        threshold=max(num_trials // 2, 1),
        only_in_statuses=[TrialStatus.COMPLETED],
        count_only_trials_with_data=True,
        transition_to=next_node,
        use_all_trials_in_exp=True,
    )
    spec = GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})
    return GenerationNode(
        name="Sobol",
        generator_specs=[spec],
        transition_criteria=[enough_started, enough_with_data],
        should_deduplicate=True,
    )


def _model_node(name: str, acquisition_class: type, num_features: int, torch_device: Any) -> GenerationNode:
    options = {
        "acquisition_class": acquisition_class,
        "acquisition_options": {"num_features": as_count(num_features, "num_features")},
        "botorch_acqf_class": ThompsonSampling,  # Ax asks for one, but it is never built
        "torch_device": None if torch_device is None else torch.device(torch_device),
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)
    return GenerationNode(name=name, generator_specs=[spec], should_deduplicate=True)
