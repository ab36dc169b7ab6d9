"""Generation strategies for Ax. They need the extra `gpytorch_pathwise[ax]`.

Importing this module also lets Ax load such a strategy from JSON.
"""

from ..bo.acquisition import register_with_ax

try:
    from ax.storage.botorch_modular_registry import register_acquisition

    from .acquisitions import ProposalAcquisition, ThompsonAcquisition
    from .strategies import pathwise_strategy, thompson_strategy
except ImportError as error:
    raise ImportError('gpytorch_pathwise.ax needs Ax 1.3 or later: pip install "gpytorch_pathwise[ax]".') from error

__all__ = ["pathwise_strategy", "thompson_strategy"]

register_acquisition(ProposalAcquisition)
register_acquisition(ThompsonAcquisition)
register_with_ax()
