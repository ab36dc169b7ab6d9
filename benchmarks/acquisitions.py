"""The error of BoTorch's Monte Carlo acquisition functions on a `PathModel`, beside that of its Sobol sampler.

Each cell is the mean relative error in percent, over several sets of draws and over random batches whose value is at
least a tenth of the largest. The exact values come from 32,768 Sobol samples.
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction, qExpectedImprovement, qNoisyExpectedImprovement
from botorch.acquisition.multi_objective import qExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from common import fixed_gp, header, parser, row, start

import gpytorch_pathwise as pw

# Inputs, observations, length scale, and the smoothness of the Matérn kernel, where None means RBF.
PROBLEMS = [(2, 12, 0.25, 2.5), (4, 30, 0.4, None), (6, 60, 0.5, 2.5), (12, 100, 0.9, 2.5)]
NOISE = 1e-3
NUM_BATCHES = 256
NUM_KEPT = 32
NUM_ROUGH_SAMPLES = 1024
NUM_EXACT_SAMPLES = 2**15


def sobol(count: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([count]))


def standardized_data(n: int, d: int, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Uniform inputs, and two outputs."""
    X = torch.rand(n, d, dtype=torch.float64, device=device)
    Y = torch.stack([torch.sin(5 * X).sum(-1), torch.cos(4 * X).sum(-1)], -1)
    return X, (Y - Y.mean(0)) / Y.std(0)


def errors(make: Callable[..., AcquisitionFunction], model, X: torch.Tensor, q: int, args) -> list[str]:
    """Those of independent draws, of stratified draws and of the Sobol sampler."""
    batches = torch.rand(NUM_BATCHES, q, X.shape[-1], dtype=X.dtype, device=X.device)
    rough = make(model, sampler=sobol(NUM_ROUGH_SAMPLES))(batches)
    batches = batches[rough > rough.max() / 10][:NUM_KEPT]
    exact = make(model, sampler=sobol(NUM_EXACT_SAMPLES))(batches)
    methods = [
        lambda: make(pw.PathModel(pw.sample_posterior(model, args.draws))),
        lambda: make(pw.PathModel.from_model(model, args.draws)),
        lambda: make(model, sampler=sobol(args.draws)),
    ]
    cells = []
    for method in methods:
        estimates = torch.stack([method()(batches) for _ in range(args.trials)])
        cells.append(f"{100 * (estimates / exact - 1).abs().mean():.1f}")
    return cells


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--draws", type=int, default=512, help="and Sobol samples")
    arguments.add_argument("--trials", type=int, default=8)
    args = start(arguments)
    warnings.simplefilter("ignore", NumericsWarning)  # the plain improvements are easier to compare than logarithms

    header("acquisition function", "d", "q", "independent draws", "`from_model`", "Sobol sampler")
    for d, n, lengthscale, nu in PROBLEMS:
        X, Y = standardized_data(n, d, args.device)
        model = fixed_gp(X, Y[:, :1], lengthscale, NOISE, nu)
        for q in (1, 2, 4):
            row("qEI", d, q, *errors(partial(qExpectedImprovement, best_f=Y[:, 0].max()), model, X, q, args))

    d, n, lengthscale, nu = PROBLEMS[1]
    X, Y = standardized_data(n, d, args.device)
    both = ModelListGP(*[fixed_gp(X, y, lengthscale, NOISE, nu) for y in Y.split(1, -1)])
    total = ScalarizedPosteriorTransform(Y.new_ones(2))
    cells = FastNondominatedPartitioning(Y.amin(0), Y)
    others = {
        "qNEI": (partial(qNoisyExpectedImprovement, X_baseline=X, prune_baseline=True), both.models[0]),
        "qEI of a sum of two outputs": (
            partial(qExpectedImprovement, best_f=Y.sum(-1).max(), posterior_transform=total),
            both,
        ),
        "qEHVI": (partial(qExpectedHypervolumeImprovement, ref_point=Y.amin(0), partitioning=cells), both),
    }
    for name, (make, model) in others.items():
        row(name, d, 2, *errors(make, model, X, 2, args))


if __name__ == "__main__":
    main()
