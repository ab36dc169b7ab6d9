"""Choosing 16 of many candidates: for a kernel without features against BoTorch, and among a million fingerprints."""

import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.kernels import InfiniteWidthBNNKernel
from common import header, medians, parser, row, smooth_data, start, timed
from gpytorch.kernels import ScaleKernel
from memory import resident

import gpytorch_pathwise as pw


def fingerprints(count, device):
    """1,024 bits each, of which about 50 are set, as bytes."""
    bits = torch.zeros(count, 1024, dtype=torch.uint8, device=device)
    for part in bits.split(10_000):
        part.scatter_(1, torch.randint(1024, (len(part), 50), device=device), 1)
    return bits


def without_features(device):
    header("candidates, InfiniteWidthBNNKernel, n = 200", "MaxPosteriorSampling, s", "ours, s", "")
    model = SingleTaskGP(*smooth_data(200, 8, torch.float64, device), covar_module=InfiniteWidthBNNKernel()).eval()
    for count in (1000, 4000):
        X, theirs = (
            torch.rand(count, 8, dtype=torch.float64, device=device),
            MaxPosteriorSampling(model, None, None, False),
        )
        works = (lambda X=X, theirs=theirs: theirs(X, 16), lambda X=X: pw.thompson_sample(model, q=16, candidates=X))
        peer, ours = medians(*works, rounds=3)
        row(count, peer, ours, f"{peer / ours:.1f}x")


def molecules(count, device):
    header("fingerprints, n = 200", "seconds", "peak MB beyond the candidates")
    X = fingerprints(200, device).double()
    model = SingleTaskGP(X, X[:, :100].sum(-1, keepdim=True), covar_module=ScaleKernel(pw.kernels.TanimotoKernel()))
    candidates, before = fingerprints(count, device), resident("VmRSS")
    seconds = timed(lambda: pw.thompson_sample(model, q=16, candidates=candidates))[0]
    row(f"{count:,}", seconds, round((resident("VmHWM") - before) / 1e6))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--count", type=int, default=1_000_000)
    args = start(arguments)
    with torch.no_grad():
        molecules(args.count, args.device)
        without_features(args.device)
