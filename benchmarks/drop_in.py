"""One unchanged BoTorch loop of Thompson sampling on Hartmann-6, with and without `compat.patch_botorch()`.

The batches have 16 points. Seconds are those of choosing one batch, without the fit.
"""

import contextlib
import statistics
import warnings
from functools import partial

import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from common import header, parser, row, start, timed, with_interval
from default_fit import fit_default_model
from torch import Tensor

import gpytorch_pathwise as pw

BATCH_SIZE = 16
SEARCH = {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 50}}
HARTMANN = Hartmann(negate=True).double()


def next_batch(model: SingleTaskGP) -> Tensor:
    return optimize_acqf(PathwiseThompsonSampling(model), HARTMANN.bounds, BATCH_SIZE, **SEARCH)[0].detach()


def campaign(seed: int, num_rounds: int) -> tuple[float, float]:
    """The final regret, and the median seconds for a batch."""
    torch.manual_seed(seed)
    X = torch.quasirandom.SobolEngine(HARTMANN.dim, scramble=True).draw(BATCH_SIZE, dtype=torch.float64)
    times = []
    for _ in range(num_rounds):
        model = SingleTaskGP(X, HARTMANN(X).unsqueeze(-1))
        fit_default_model(model)
        seconds, batch = timed(partial(next_batch, model.eval()))
        times.append(seconds)
        X = torch.cat([X, batch])
    return HARTMANN.optimal_value - float(HARTMANN(X).max()), statistics.median(times)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    arguments.add_argument("--rounds", type=int, default=4)
    args = start(arguments)
    if args.device.type != "cpu":
        arguments.error("the problem is on the CPU. Leave out --device")
    warnings.simplefilter("ignore")  # BoTorch's optimiser often says that it has used its iterations

    header("loop", f"regret after {BATCH_SIZE * (args.rounds + 1)} points: median (95% interval)", "seconds")
    for name, context in {"unpatched": contextlib.nullcontext, "patched": pw.compat.patch_botorch}.items():
        with context():
            regrets, times = zip(*(campaign(seed, args.rounds) for seed in range(args.seeds)))
        row(name, with_interval(torch.tensor(regrets)), statistics.median(times))
