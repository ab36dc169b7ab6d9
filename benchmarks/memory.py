"""Memory beyond the result, and time, for draws at many points with n = 1,024."""

import subprocess
import sys
from pathlib import Path

import torch
from common import header, parser, row, start, timed
from speed import model_of

import gpytorch_pathwise as pw


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


CASES = [
    (16, 100_000, "none"),
    (16, 1_000_000, "none"),
    (16, 1_000_000, "X"),
    (64, 10_000, "model"),
    (64, 100_000, "model"),
]


def measure(draws, points, gradient, device):
    model = model_of(1024, torch.float64, device).requires_grad_(gradient == "model")
    X = torch.rand(points, 4, dtype=torch.float64, device=device, requires_grad=gradient == "X")
    frozen = pw.sample_posterior(model, draws)
    frozen.compile()  # loading the CPU loops takes time and memory, once in a process

    def work(X):
        values = (pw.PathSampler(model).rsample(draws) if gradient == "model" else frozen)(X)
        wanted = {"none": [], "X": [X], "model": list(model.parameters())}[gradient]
        return [values, *(torch.autograd.grad(values.sum(), wanted) if wanted else ())]

    work(X[:1000])
    if X.is_cuda:
        torch.cuda.reset_peak_memory_stats()
    else:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = torch.cuda.memory_allocated() if X.is_cuda else resident("VmRSS")
    seconds, results = timed(lambda: work(X))
    peak = torch.cuda.max_memory_allocated() if X.is_cuda else resident("VmHWM")
    row(draws, f"{points:,}", gradient, seconds, round((peak - before - sum(r.nbytes for r in results)) / 1e6))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--child", type=int, help="measure one case in this process")
    if (args := arguments.parse_args()).child is not None:
        measure(*CASES[args.child], args.device)
    else:
        start(arguments)
        header("draws", "points", "gradient in", "seconds", "MB beyond the result")
        for case in range(len(CASES)):
            subprocess.run([sys.executable, *sys.argv, "--child", str(case)], check=True)
