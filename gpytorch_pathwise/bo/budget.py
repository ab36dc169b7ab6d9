"""How hard a search works."""

from dataclasses import dataclass

from ..utils.checks import as_count

# The defaults grow with the square of the number of inputs, between a minimum and a maximum.
_CANDIDATES_PER_SQUARED_INPUT = 128
_MIN_CANDIDATES = 4096
_MAX_CANDIDATES = 32768
_STARTS_PER_SQUARED_INPUT = 3
_MIN_STARTS = 32
_MAX_STARTS = 768

_STARTS_PER_FINALIST = 32
_MIN_FINALISTS = 6


@dataclass(frozen=True)
class Budget:
    """The effort of a search.

    Attributes:
        num_candidates: The number of Sobol points to screen.
        num_starts: The number of local searches for each draw.
        max_iterations: The limit for each local search.
    """

    num_candidates: int
    num_starts: int
    max_iterations: int

    @classmethod
    def from_arguments(
        cls, num_inputs: int, *, num_candidates: int | None = None, num_starts: int | None = None, max_iterations: int
    ) -> "Budget":
        """Check the arguments of `maximize`, and put the defaults for `num_inputs` columns in place of None."""
        if num_candidates is None:
            num_candidates = _CANDIDATES_PER_SQUARED_INPUT * num_inputs**2
            num_candidates = min(max(num_candidates, _MIN_CANDIDATES), _MAX_CANDIDATES)
        if num_starts is None:
            num_starts = _STARTS_PER_SQUARED_INPUT * num_inputs**2
            num_starts = min(max(num_starts, _MIN_STARTS), _MAX_STARTS)
        return cls(
            num_candidates=as_count(num_candidates, "num_candidates"),
            num_starts=as_count(num_starts, "num_starts"),
            max_iterations=as_count(max_iterations, "max_iterations", 0),
        )

    @property
    def num_finalists(self) -> int:
        """How many starts of each draw are followed to the end."""
        return max(self.num_starts // _STARTS_PER_FINALIST, _MIN_FINALISTS)
