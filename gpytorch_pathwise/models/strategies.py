"""The variational strategies that can be read, and the ways in which they can be nested."""

from collections.abc import Collection
from enum import Enum, auto
from typing import Any, NamedTuple

from gpytorch import variational

from ..errors import UnsupportedError
from ..utils.modules import find_rule
from .pseudo_data import PseudoDataStrategy


class StrategyKind(Enum):
    """What a variational strategy does. `K` is the prior covariance of the inducing variables `u`."""

    #: States q(u) in coordinates that are whitened by the Cholesky factor of `K`.
    WHITENED = auto()
    #: States q(u) in coordinates that are whitened by the symmetric square root of `K`.
    SYMMETRICALLY_WHITENED = auto()
    #: States q(u) itself.
    UNWHITENED = auto()
    #: States q(u) as the posterior given pseudo-observations.
    PSEUDO_DATA = auto()
    #: States q(u) on a grid, and interpolates between the nodes.
    GRID = auto()
    #: Adds further inducing points, for the mean only, to a base strategy.
    DECOUPLED = auto()
    #: Reports the batch of a base strategy as independent tasks.
    INDEPENDENT_MULTITASK = auto()
    #: Mixes the batch of a base strategy into tasks, by the linear model of coregionalisation.
    LMC = auto()


STRATEGY_KINDS = {
    variational.VariationalStrategy: StrategyKind.WHITENED,
    variational.UnwhitenedVariationalStrategy: StrategyKind.UNWHITENED,
    PseudoDataStrategy: StrategyKind.PSEUDO_DATA,
    variational.CiqVariationalStrategy: StrategyKind.SYMMETRICALLY_WHITENED,
    variational.GridInterpolationVariationalStrategy: StrategyKind.GRID,
    variational.OrthogonallyDecoupledVariationalStrategy: StrategyKind.DECOUPLED,
    variational.IndependentMultitaskVariationalStrategy: StrategyKind.INDEPENDENT_MULTITASK,
    variational.LMCVariationalStrategy: StrategyKind.LMC,
}
if hasattr(variational, "LargeBatchVariationalStrategy"):  # GPyTorch 1.14 lacks it.
    STRATEGY_KINDS[variational.LargeBatchVariationalStrategy] = StrategyKind.WHITENED

_ALL_KINDS = frozenset(StrategyKind)
_MULTITASK_KINDS = frozenset({StrategyKind.INDEPENDENT_MULTITASK, StrategyKind.LMC})
_KINDS_INSIDE_MULTITASK = _ALL_KINDS - _MULTITASK_KINDS
_KINDS_INSIDE_DECOUPLED = (StrategyKind.WHITENED, StrategyKind.UNWHITENED, StrategyKind.SYMMETRICALLY_WHITENED)


class NestedStrategies(NamedTuple):
    """The strategies of one model, from the outside in.

    Attributes:
        multitask: The strategy that turns a batch of GPs into tasks, or None.
        multitask_kind: The kind of `multitask`, or None.
        decoupled: The strategy that adds inducing points for the mean, or None.
        base: The strategy that holds q(u).
        base_kind: The kind of `base`.
    """

    multitask: Any
    multitask_kind: StrategyKind | None
    decoupled: Any
    base: Any
    base_kind: StrategyKind


def unwrap_strategy(strategy: Any) -> NestedStrategies:
    """Take a model's variational strategy apart, or refuse it."""
    kind = _supported_kind(strategy, _ALL_KINDS)

    multitask = None
    multitask_kind = None
    if kind in _MULTITASK_KINDS:
        multitask = strategy
        multitask_kind = kind
        strategy = strategy.base_variational_strategy
        kind = _supported_kind(strategy, _KINDS_INSIDE_MULTITASK)

    decoupled = None
    if kind is StrategyKind.DECOUPLED:
        decoupled = strategy
        strategy = strategy.base_variational_strategy
        kind = _supported_kind(strategy, _KINDS_INSIDE_DECOUPLED)

    return NestedStrategies(
        multitask=multitask, multitask_kind=multitask_kind, decoupled=decoupled, base=strategy, base_kind=kind
    )


def _supported_kind(strategy: Any, allowed: Collection[StrategyKind]) -> StrategyKind:
    kind = find_rule(strategy, STRATEGY_KINDS)
    if kind is None or kind not in allowed:
        raise UnsupportedError(
            f"{type(strategy).__name__} cannot be drawn from. Use VariationalStrategy, "
            "UnwhitenedVariationalStrategy or pw.PseudoDataStrategy, alone or inside "
            "IndependentMultitaskVariationalStrategy or LMCVariationalStrategy."
        )
    return kind
