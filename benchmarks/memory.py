"""Memory beyond the result, and time, for 16 draws at many points with n = 1,024."""

import subprocess
import sys
from pathlib import Path

import torch
from common import header, parser, row, start, timed
from speed import model_of

import gpytorch_pathwise as pw


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


def measure(points, gradient, device):
    paths = pw.sample_posterior(model_of(1024, torch.float64, device), 16)
    X = torch.rand(points, 4, dtype=torch.float64, device=device, requires_grad=gradient)

    def work(X):
        values = paths(X)
        return [values, *(torch.autograd.grad(values.sum(), X) if gradient else ())]

    work(X[:1000])
    if X.is_cuda:
        torch.cuda.reset_peak_memory_stats()
    else:
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = torch.cuda.memory_allocated() if X.is_cuda else resident("VmRSS")
    seconds, results = timed(lambda: work(X))
    peak = torch.cuda.max_memory_allocated() if X.is_cuda else resident("VmHWM")
    row(f"{points:,}", gradient, seconds, round((peak - before - sum(r.nbytes for r in results)) / 1e6))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--child", type=int, nargs=2, help="measure one case in this process")
    if (args := arguments.parse_args()).child:
        measure(args.child[0], bool(args.child[1]), args.device)
    else:
        start(arguments)
        header("points", "with gradient", "seconds", "MB beyond the result")
        for case in (("100000", "0"), ("1000000", "0"), ("1000000", "1")):
            subprocess.run([sys.executable, *sys.argv, "--child", *case], check=True)
