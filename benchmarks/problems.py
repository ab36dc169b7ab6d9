"""The problems of `campaigns.py`. All are maximised, and all constraints hold where they are at most zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import torch
from botorch import test_functions
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from scipy.optimize import minimize
from torch import Tensor


@dataclass(frozen=True)
class Problem:
    """A function to maximise.

    Attributes:
        function: From points `(N, d)` to outputs `(N, T)`: the objectives, then the constraints.
        bounds: `(2, d)`.
        optimum: The greatest feasible value, or the greatest hypervolume.
        ref_point: For several objectives.
        num_constraints: The number of outputs that are constraints.
        noise: The standard deviation of an observation.
        integers: The columns that hold whole numbers.
        categories: The columns that hold whole numbers without an order.
    """

    function: Callable[[Tensor], Tensor]
    bounds: Tensor
    optimum: float
    ref_point: Tensor | None = None
    num_constraints: int = 0
    noise: float = 0.0
    integers: list[int] = field(default_factory=list)
    categories: list[int] = field(default_factory=list)

    @property
    def num_objectives(self) -> int:
        return 1 if self.ref_point is None else len(self.ref_point)

    @property
    def discrete(self) -> list[int]:
        return self.integers + self.categories

    def sobol_points(self, count: int, seed: int) -> Tensor:
        engine = torch.quasirandom.SobolEngine(self.bounds.shape[1], scramble=True, seed=seed)
        unit = engine.draw(count, dtype=torch.float64)
        lower, upper = self.bounds
        X = lower + (upper - lower) * unit
        X[:, self.discrete] = (lower + (upper - lower + 1) * unit).floor()[:, self.discrete]
        return X

    def regret(self, X: Tensor) -> float:
        """How far the best of the points `X` falls short of the optimum, in noise-free value or in hypervolume."""
        outputs = self.function(X)
        if self.ref_point is not None:
            return self.optimum - float(DominatedPartitioning(self.ref_point, outputs).compute_hypervolume())
        is_feasible = (outputs[:, 1:] <= 0).all(-1)
        if not is_feasible.any():
            return self.optimum  # the only constrained problem is never negative
        return self.optimum - float(outputs[is_feasible, 0].max())


def _box(lower: list[float], upper: list[float]) -> Tensor:
    return torch.tensor([lower, upper], dtype=torch.float64)


def _from_botorch(test_function: type, noise: float = 0.0, **arguments: int) -> Problem:
    function = test_function(negate=True, **arguments).double()
    if function.num_objectives > 1:
        return Problem(function, function.bounds, function.max_hv, ref_point=function.ref_point)
    return Problem(lambda X: function(X).unsqueeze(-1), function.bounds, function.optimal_value, noise=noise)


def _ackley(X: Tensor) -> Tensor:
    funnel = 20 * torch.exp(-0.2 * X.square().mean(-1).sqrt())
    ripples = torch.cos(2 * math.pi * X).mean(-1).exp()
    return (funnel + ripples - 20 - math.e).unsqueeze(-1)


def shifted_ackley() -> Problem:
    """The optimum is moved off the centre of the box, which would favour methods that like the centre."""
    shift = torch.linspace(-15, 18, 10, dtype=torch.float64)
    return Problem(lambda X: _ackley(X - shift), _box([-32.768] * 10, [32.768] * 10), 0.0)


def gp_draw() -> Problem:
    """A Matern-5/2 function of 8 inputs with the length scale 0.5, from plain random features."""
    random = np.random.default_rng(0)
    num_features = 2048
    radii = np.sqrt(5 / random.chisquare(5, num_features))
    frequencies = torch.from_numpy(random.normal(size=(8, num_features)) * radii / 0.5)
    phases = torch.from_numpy(random.uniform(0, 2 * math.pi, num_features))
    weights = torch.from_numpy(random.normal(size=(num_features, 1)) * math.sqrt(2 / num_features))

    def function(X: Tensor) -> Tensor:
        return torch.cos(X @ frequencies + phases) @ weights

    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        angles = torch.from_numpy(x) @ frequencies + phases
        return -float(angles.cos() @ weights), (frequencies @ (angles.sin() * weights[:, 0])).numpy()

    candidates = torch.from_numpy(random.uniform(size=(8192, 8)))
    starts = candidates[function(candidates)[:, 0].topk(200).indices].numpy()
    optimum = max(-minimize(loss_and_gradient, start, jac=True, bounds=[(0, 1)] * 8).fun for start in starts)
    return Problem(function, _box([0.0] * 8, [1.0] * 8), optimum)


def constrained_hartmann() -> Problem:
    """Hartmann-6 within a ball that fills 3% of the box. The optimum lies on the ball's surface."""
    hartmann = test_functions.Hartmann(negate=True).double()
    radius = 0.85

    def function(X: Tensor) -> Tensor:
        return torch.stack([hartmann(X), X.norm(dim=-1) - radius], -1)

    best = minimize(
        lambda x: -float(hartmann(torch.from_numpy(x).clamp(0, 1))),
        hartmann.optimizers[0].numpy(),
        constraints={"type": "ineq", "fun": lambda x: radius - np.linalg.norm(x)},
        tol=1e-12,
    )
    return Problem(function, hartmann.bounds, -best.fun, num_constraints=1)


def mixed_ackley() -> Problem:
    """Ackley on three real and three whole numbers. A category moves the optimum and lowers it."""
    shifts = torch.tensor(
        [[1.3, -2.2, 0.6, 2, -1, 3], [2.1, -1.4, 1.1, 2, -2, 3], [0.2, -2.9, -0.4, 1, -1, 2], [-1, 0, 2, 3, 0, 1]],
        dtype=torch.float64,
    )
    penalties = torch.tensor([[1.0], [0.0], [2.0], [0.5]], dtype=torch.float64)

    def function(X: Tensor) -> Tensor:
        category = X[:, 6].long()
        return _ackley(X[:, :6] - shifts[category]) - penalties[category]

    return Problem(function, _box([-5.0] * 6 + [0.0], [5.0] * 6 + [3.0]), 0.0, integers=[3, 4, 5], categories=[6])


# The defaults of `propose` were tuned on the first half, and on Rosenbrock, Rastrigin, Michalewicz, Dixon-Price, ZDT1
# and Penicillin.
TUNING: dict[str, Callable[[], Problem]] = {
    "Ackley-10": shifted_ackley,
    "Levy-20": lambda: _from_botorch(test_functions.Levy, dim=20),
    "GP-draw-8": gp_draw,
    "BraninCurrin": lambda: _from_botorch(test_functions.BraninCurrin),
    "constrained-Hartmann-6": constrained_hartmann,
}
HELD_OUT: dict[str, Callable[[], Problem]] = {
    "Styblinski-Tang-10": lambda: _from_botorch(test_functions.StyblinskiTang, dim=10),
    "DTLZ2": lambda: _from_botorch(test_functions.DTLZ2, dim=6),
    "noisy-Hartmann-6": lambda: _from_botorch(test_functions.Hartmann, noise=0.1),
    "mixed-Ackley-7": mixed_ackley,
    "VehicleSafety": lambda: _from_botorch(test_functions.VehicleSafety),
}


@cache
def problem_named(name: str) -> Problem:
    return {**TUNING, **HELD_OUT}[name]()
