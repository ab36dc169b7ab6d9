"""Drawing and evaluating, against botorch.sampling.pathwise: Matern-5/2, d = 4, 1,024 features."""

import copy
from functools import partial

import torch
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from common import fixed_gp, header, medians, parser, row, smooth_data, start

import gpytorch_pathwise as pw


def model_of(n, dtype, device):
    transforms = {"input_transform": Normalize(4), "outcome_transform": Standardize(1)}
    return fixed_gp(*smooth_data(n, 4, dtype, device), 0.3, 1e-2, **transforms)


def three_ways(model, draws):
    ours = pw.sample_posterior(model, draws)
    fused = copy.deepcopy(ours)
    fused.compile()
    return draw_matheron_paths(model, torch.Size([draws])), ours, fused


def report(name, peer, ours, fused=None, floor=None):
    compiled = "" if fused is None else f"{1e3 * fused:.3g} ({peer / fused:.1f}x)"
    row(name, f"{1e3 * peer:.4g}", f"{1e3 * ours:.3g} ({peer / ours:.1f}x)", compiled, 1e3 * floor if floor else "")


def evaluation(dtype, device):
    like = {"dtype": dtype, "device": device}
    model, X = model_of(1024, dtype, device), torch.rand(16384, 4, **like)
    for draws in (64, 1):
        features, weights = torch.rand(16384, 2048, **like), torch.rand(2048, draws, **like)
        works = [lambda paths=paths: paths(X) for paths in three_ways(model, draws)]
        with torch.no_grad():
            floor = partial(torch.matmul, features, weights)
            report(f"evaluate {draws} at 16,384 points, n = 1,024", *medians(*works, floor, rounds=7))


def drawing(dtype, device):
    for draws, n in ((1024, 1024), (64, 4096)):
        model, shape = model_of(n, dtype, device), torch.Size([draws])
        works = [partial(draw, model, shape) for draw in (draw_matheron_paths, pw.sample_posterior)]
        with torch.no_grad():
            report(f"draw {draws:,}, n = {n:,}", *medians(*works, rounds=3))


def small_calls(dtype, device):
    model = model_of(256, dtype, device)
    X = torch.rand(64, 16, 4, dtype=dtype, device=device, requires_grad=True)
    peer, *ours = three_ways(model, 64)
    calls = [lambda: peer(X), *(lambda paths=paths: paths(X, paired=True) for paths in ours)]
    works = [lambda call=call: torch.autograd.grad(call().sum(), X) for call in calls]
    report("value and gradient, 64 at 16 points each, n = 256", *medians(*works, rounds=9, inner=10))
    x = X[0, :1].detach()
    with torch.no_grad():
        works = [lambda paths=paths: paths(x) for paths in three_ways(model, 1)[:2]]
        report("one draw at one point, n = 256", *medians(*works, rounds=9, inner=100))


def conditioning(dtype, device):
    model = model_of(2048, dtype, device)
    paths, (X, y) = pw.sample_posterior(model, 64), smooth_data(1, 4, dtype, device)
    afresh, online = medians(lambda: pw.sample_posterior(model, 64), lambda: paths.condition(X, y), rounds=7)
    report("add one point to 64, n = 2,048, against our own fresh draw", afresh, online)


if __name__ == "__main__":
    arguments = parser(__doc__)
    parts = [evaluation, drawing, small_calls, conditioning]
    arguments.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    args = start(arguments)
    for dtype in (torch.float64, torch.float32):
        header(f"{dtype}, ms", "BoTorch", "default", "compiled", "matrix product alone")
        for part in parts:
            if not args.only or part.__name__ in args.only:
                part(dtype, args.device)
