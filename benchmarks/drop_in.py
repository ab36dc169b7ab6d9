"""Whole optimisation loops with fitted hyperparameters, in batches of 16, against BoTorch's methods.

`single`: regret on Hartmann-6 and on Levy in 20 dimensions. `several`: hypervolume on BraninCurrin and DTLZ2.
`drop-in`: one unchanged BoTorch loop, with and without `compat.patch_botorch()`.
Seconds are those of choosing one batch. Fitting, which is the same for all methods, is left out.
"""

import contextlib
import warnings

import torch
from botorch import fit_gpytorch_mll, test_functions
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.transforms import unnormalize
from common import header, parser, row, start, timed, with_interval
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpytorch_pathwise as pw

Q, SEARCH = 16, {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 50}}


def sampler():
    return SobolQMCNormalSampler(torch.Size([64]))


def botorch_thompson(model, X, box, problem):
    return optimize_acqf(PathwiseThompsonSampling(model), box, Q, **SEARCH)[0]


def patched_thompson(*arguments):
    with pw.compat.patch_botorch():
        return botorch_thompson(*arguments)


def noisy_improvement(model, X, box, problem):
    return optimize_acqf(qLogNoisyExpectedImprovement(model, X, sampler=sampler()), box, Q, **SEARCH)[0]


def noisy_hypervolume_improvement(model, X, box, problem):
    function = logei.qLogNoisyExpectedHypervolumeImprovement(
        model, problem.ref_point, X, sampler(), prune_baseline=True
    )
    return optimize_acqf(function, box, Q, sequential=True, **SEARCH)[0]


def ours(model, X, box, problem):
    return pw.thompson_sample(model, box, Q, ref_point=getattr(problem, "ref_point", None))


def random(model, X, box, problem):
    return torch.rand(Q, problem.dim).to(box)


def campaign(problem, choose, seed, rounds, device):
    """The values seen, and the median seconds for a batch. It starts from 16 Sobol points."""
    torch.manual_seed(seed)
    box, seconds = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device=device).repeat(1, problem.dim), []
    X = torch.quasirandom.SobolEngine(problem.dim, scramble=True).draw(Q).to(box)
    for _ in range(rounds):
        model = SingleTaskGP(X, problem(unnormalize(X, problem.bounds)).view(len(X), -1))
        if choose is not random:
            with contextlib.suppress(RuntimeError):  # a failed fit leaves the defaults, for every method alike
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        time, batch = timed(lambda model=model, X=X: choose(model, X, box, problem))
        X, seconds = torch.cat([X, batch.detach()]), [*seconds, time]
    return problem(unnormalize(X, problem.bounds)), torch.tensor(seconds).median()


def regret(problem, values):
    return problem.optimal_value - values.max()


def hypervolume(problem, values):
    return DominatedPartitioning(problem.ref_point, values).compute_hypervolume()


HARTMANN = test_functions.Hartmann(negate=True)
STUDIES = {
    "single": (
        {"Hartmann-6": HARTMANN, "Levy-20": test_functions.Levy(20, negate=True)},
        {"ours": ours, "BoTorch's Thompson sampling": botorch_thompson, "qLogNEI": noisy_improvement, "random": random},
        regret,
    ),
    "several": (
        {"BraninCurrin": test_functions.BraninCurrin(negate=True), "DTLZ2": test_functions.DTLZ2(6, negate=True)},
        {"ours": ours, "qLogNEHVI": noisy_hypervolume_improvement, "random": random},
        hypervolume,
    ),
    "drop-in": ({"Hartmann-6": HARTMANN}, {"unpatched": botorch_thompson, "patched": patched_thompson}, regret),
}

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("study", choices=STUDIES)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--rounds", type=int, default=4)
    args = start(arguments)
    warnings.simplefilter("ignore")  # BoTorch's optimiser often says that it has used its iterations
    problems, methods, score = STUDIES[args.study]
    header(
        "problem", "method", f"{score.__name__} after {Q * (args.rounds + 1)} points: median (95% interval)", "seconds"
    )
    for title, problem in problems.items():
        problem = problem.to(args.device, torch.float64)
        for name, choose in methods.items():
            values, times = zip(
                *(campaign(problem, choose, seed, args.rounds, args.device) for seed in range(args.seeds))
            )
            row(
                title,
                name,
                with_interval(torch.stack([score(problem, v) for v in values]).cpu()),
                float(torch.stack(times).median()),
            )
