"""What a GPU would be asked to do, counted on a pretend one: launches, reads by the host, and peak memory.

The tiles have a GPU's size. Each of torch's operations counts as one launch, though a few take several. So does a
fused operator, which holds no memory but its result.
"""

import statistics
import sys
from pathlib import Path
from unittest import mock

import torch
from botorch.sampling.pathwise import draw_matheron_paths
from common import header, parser, row, start
from thompson import problem

import gpytorch_pathwise as pw
from gpytorch_pathwise.ops import cuda

sys.path.append(str(Path(__file__).parents[1] / "test" / "cuda"))
from counting import Counts  # noqa: E402
from pretend import pretend_cuda  # noqa: E402


def counted(works, fused):
    """The medians over `works`."""
    found = []
    for work in works:
        counts = Counts()
        with mock.patch.object(cuda, "triton_is_present", lambda: fused), pretend_cuda(on_read=counts.read), counts:
            work()
        found.append((counts.launches, counts.reads, counts.peak / 1e6))
    return "{:,.0f} / {:,.0f} / {:,.0f}".format(*map(statistics.median, zip(*found)))


def compare(name, theirs, *ours):
    row(name, counted([theirs], False) if theirs else "", counted(ours, False), counted(ours, True))


if __name__ == "__main__":
    start(parser(__doc__))
    model, bounds = problem(8, "cpu")
    with pretend_cuda() as device, mock.patch.object(cuda, "triton_is_present", lambda: False):
        model, bounds, X = model.to(device), bounds.to(device), torch.rand(50_000, 8, dtype=torch.float64).to(device)
        sampler, peer = pw.PathSampler(model), draw_matheron_paths(model, torch.Size([16]))
        draws, own = [sampler.sample(16) for _ in range(15)], X[:1024].view(16, 64, 8).requires_grad_()
    header("launches / reads / MB", "BoTorch", "ours, plain torch", "ours, fused")
    compare("draw 16", lambda: draw_matheron_paths(model, torch.Size([16])), lambda: pw.sample_posterior(model, 16))
    compare("draw again from a `PathSampler`", None, lambda: sampler.sample(16))
    compare("evaluate at 50,000 points", lambda: peer(X), lambda: draws[0](X))
    compare(
        "value and gradient at 64 points each",
        lambda: torch.autograd.grad(peer(own).sum(), own),
        lambda: torch.autograd.grad(draws[0](own, paired=True).sum(), own),
    )
    compare("`maximize`, median of 15", None, *[lambda paths=paths: pw.maximize(paths, bounds) for paths in draws])
