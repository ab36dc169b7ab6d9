"""Whole optimisation loops with fitted hyperparameters: `propose` against qLogNEI and qLogNEHVI.

`batches`: the regret after 20 Sobol points and 10 batches of 10, or fewer batches for several objectives.
`single`: the regret after 20 Sobol points and 30 single points.
`time`: the seconds for one batch of 10 or of 100, without the fit, which is the same for all methods.

Finished loops are stored in `results/`, and are not run again. Delete a method's file to repeat its loops.
"""

import statistics
import warnings
from functools import partial
from typing import Any

import methods
import torch
from common import header, parser, row, start, timed
from problems import HELD_OUT, TUNING, Problem, problem_named
from results import FOLDER, Results
from torch import Tensor

NUM_INITIAL_POINTS = 20
NUM_BATCHES = {1: 10, 2: 6, 3: 4}  # by the number of objectives, with which the peer's cost grows
METHODS = {"botorch": methods.botorch, "propose": methods.propose, "thompson": methods.thompson}


def num_rounds(problem: Problem, q: int) -> int:
    if q == 1:
        return 30
    return NUM_BATCHES[problem.num_objectives]


def observe(problem: Problem, X: Tensor) -> Tensor:
    values = problem.function(X)
    return values + problem.noise * torch.randn_like(values)


def campaign(problem: Problem, method: str, q: int, seed: int) -> dict[str, Any]:
    """The regret after each round. Under one seed, all methods start from the same data."""
    torch.manual_seed(seed)
    X = problem.sobol_points(NUM_INITIAL_POINTS, seed)
    Y = observe(problem, X)
    regrets = []
    for _ in range(num_rounds(problem, q)):
        model = methods.fitted_model(problem, X, Y)
        batch = METHODS[method](problem, model, X, q).detach()
        X = torch.cat([X, batch])
        Y = torch.cat([Y, observe(problem, batch)])
        regrets.append(float(f"{problem.regret(X):.4g}"))
    return {"regrets": regrets}


def median_regret(name: str, method: str, q: int, num_seeds: int) -> float:
    results = Results(FOLDER / f"campaigns_{method}.jsonl")
    regrets = []
    for seed in range(num_seeds):
        run = partial(campaign, problem_named(name), method, q, seed)
        regrets.append(results.find_or_run(run, problem=name, q=q, seed=seed)["regrets"][-1])
    return statistics.median(regrets)


def regret_study(names: list[str], method_names: list[str], q: int, num_seeds: int) -> None:
    compares = {"botorch", "propose"} <= set(method_names)
    header("problem", "half", *method_names, "propose over botorch")
    ratios = {}
    for name in names:
        regrets = {method: median_regret(name, method, q, num_seeds) for method in method_names}
        if compares:
            ratios[name] = regrets["propose"] / regrets["botorch"]
        row(name, "tuning" if name in TUNING else "held out", *regrets.values(), ratios.get(name, ""))

    header("problems", "geometric mean of the ratios", "worst ratio")
    for title, group in (("tuning", TUNING), ("held out", HELD_OUT), ("all", ratios)):
        values = [ratio for name, ratio in ratios.items() if name in group]
        if values:
            row(title, statistics.geometric_mean(values), max(values))


def time_study(names: list[str], q: int, num_seeds: int) -> None:
    """Both methods get the same models, fitted to 20 Sobol points and 4 batches of 10 from `propose`."""
    header("problem", "botorch, seconds", "propose, seconds", "botorch over propose")
    for name in names:
        problem = problem_named(name)
        peer_seconds = []
        our_seconds = []
        for seed in range(num_seeds):
            torch.manual_seed(seed)
            X = problem.sobol_points(NUM_INITIAL_POINTS, seed)
            for _ in range(4):
                model = methods.fitted_model(problem, X, observe(problem, X))
                X = torch.cat([X, methods.propose(problem, model, X, 10)])
            model = methods.fitted_model(problem, X, observe(problem, X))
            our_seconds.append(timed(partial(methods.propose, problem, model, X, q))[0])
            peer_seconds.append(timed(partial(methods.botorch, problem, model, X, q))[0])
        peer = statistics.median(peer_seconds)
        ours = statistics.median(our_seconds)
        row(name, peer, ours, peer / ours)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("study", choices=["batches", "single", "time"])
    arguments.add_argument("--problems", nargs="+", choices=[*TUNING, *HELD_OUT], default=[*TUNING, *HELD_OUT])
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=["botorch", "propose"])
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--q", type=int, default=10, help="the size of the batch that is timed")
    args = start(arguments)
    if args.device.type != "cpu":
        arguments.error("the problems are on the CPU. Leave out --device")
    warnings.simplefilter("ignore")  # BoTorch's optimiser often says that it has used its iterations
    if args.study == "time":
        time_study(args.problems, args.q, args.seeds)
    else:
        regret_study(args.problems, args.methods, 10 if args.study == "batches" else 1, args.seeds)
