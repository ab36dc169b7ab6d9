"""What the checks of the features, the solve and the gradients add to a draw.

The check of casts runs only when inputs are cast, and the comparison with the model's own prediction is not counted.
"""

import statistics
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import fixed_gp, header, parser, row, smooth_data, start, timed
from gpytorch.kernels import MaternKernel, PeriodicKernel
from gpytorch.means import Mean

import gpytorch_pathwise as pw
from gpytorch_pathwise.models import reader
from gpytorch_pathwise.prior_sampler import PriorSampler
from gpytorch_pathwise.updates import outcome

CHECKS = {
    "features": (PriorSampler, "_check_features"),
    "solve": (outcome, "_miss_of_solution"),
    "gradients": (reader, "find_wrong_slopes"),
}
seconds: Counter[str] = Counter()


class OwnMean(Mean):
    """A user's code, whose gradients are therefore checked."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x.sin().sum(-1)


def cases(like: dict[str, Any]) -> dict[str, Callable[[], Any]]:
    """The draws to time."""

    def model(n: int, **options: Any) -> Any:
        return fixed_gp(*smooth_data(n, 4, **like), 0.3, 1e-2, **options)

    seasonal = model(50)
    seasonal.covar_module = seasonal.covar_module + PeriodicKernel(active_dims=[0]).to(**like)
    return {
        "1 draw, n = 50": partial(pw.sample_posterior, model(50)),
        "the same plus a periodic kernel": partial(pw.sample_posterior, seasonal),
        "the same with a user's mean": partial(pw.sample_posterior, model(50, mean_module=OwnMean())),
        "1,024 draws, n = 1,024, with a user's mean": partial(
            pw.sample_posterior, model(1024, mean_module=OwnMean()), 1024
        ),
        "1 prior draw of a bare kernel": partial(pw.sample_prior, MaternKernel(ard_num_dims=4).to(**like)),
    }


def counted(check: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which now adds its time to `seconds`."""

    def call(*args: Any) -> Any:
        before = time.perf_counter()
        result = function(*args)
        seconds[check] += time.perf_counter() - before
        return result

    return call


def added_percentages(work: Callable[[], Any]) -> list[float]:
    """The time of each check, and of all, as a percentage of the time of `work` without them."""
    seconds.clear()
    total = timed(work)[0]
    in_checks = [seconds[check] for check in CHECKS]
    rest = total - sum(in_checks)
    return [100 * part / rest for part in (*in_checks, sum(in_checks))]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=21)
    args = start(arguments)
    if args.device.type != "cpu":
        arguments.error("the timers do not wait for a device. Leave out --device")
    for check, (owner, name) in CHECKS.items():
        setattr(owner, name, counted(check, getattr(owner, name)))

    header("percent added", *CHECKS, "all", "whole draw, ms")
    for dtype in (torch.float64, torch.float32):
        for case, work in cases({"dtype": dtype, "device": args.device}).items():
            work()
            rounds = [added_percentages(work) for _ in range(args.rounds)]
            milliseconds = 1e3 * statistics.median(timed(work)[0] for _ in range(args.rounds))
            row(f"{case}, {dtype}", *map(statistics.median, zip(*rounds)), milliseconds)
