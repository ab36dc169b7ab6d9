"""Drawing and evaluating, against botorch.sampling.pathwise: Matern-5/2, 1,024 features, d = 4 unless stated."""

from functools import partial

import torch
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths
from common import fixed_gp, header, medians, parser, row, smooth_data, start

import gpytorch_pathwise as pw
from gpytorch_pathwise.models.describe import describe


def model_of(n, dtype, device, d=4):
    transforms = {"input_transform": Normalize(d), "outcome_transform": Standardize(1)}
    return fixed_gp(*smooth_data(n, d, dtype, device), 0.15 * d**0.5, 1e-2, **transforms)


def both_ways(model, draws):
    return draw_matheron_paths(model, torch.Size([draws])), pw.sample_posterior(model, draws)


def report(name, peer, ours, floor=None):
    product = f"{1e3 * floor:.3g} (ours is {ours / floor:.2f}x)" if floor else ""
    row(name, f"{1e3 * peer:.4g}", f"{1e3 * ours:.3g} ({peer / ours:.1f}x)", product)


def evaluation(dtype, device):
    like = {"dtype": dtype, "device": device}
    model, X = model_of(1024, dtype, device), torch.rand(16384, 4, **like)
    for draws in (64, 1):
        works = [lambda paths=paths: paths(X) for paths in both_ways(model, draws)]
        if draws > 1:
            works.append(partial(torch.matmul, torch.rand(16384, 2048, **like), torch.rand(2048, draws, **like)))
        with torch.no_grad():
            report(f"evaluate {draws} at 16,384 points, n = 1,024", *medians(*works, rounds=5))


def gradients(dtype, device):
    for d in (4, 30, 200):
        X = torch.rand(64, 16, d, dtype=dtype, device=device, requires_grad=True)
        peer, ours = both_ways(model_of(256, dtype, device, d), 64)
        calls = (partial(peer, X), partial(ours, X, paired=True))
        works = [lambda call=call, X=X: torch.autograd.grad(call().sum(), X) for call in calls]
        report(f"value and gradient, 64 at 16 points each, n = 256, d = {d}", *medians(*works, rounds=7, inner=5))


def one_point(dtype, device):
    x = torch.rand(1, 4, dtype=dtype, device=device)
    with torch.no_grad():
        works = [partial(paths, x) for paths in both_ways(model_of(256, dtype, device), 1)]
        report("one draw at one point, n = 256", *medians(*works, rounds=9, inner=100))


def drawing(dtype, device, sizes=((1024, 1024), (64, 4096)), rounds=1, inner=1):
    for draws, n in sizes:
        model, shape = model_of(n, dtype, device), torch.Size([draws])
        works = [partial(draw, model, shape) for draw in (draw_matheron_paths, pw.sample_posterior)]
        with torch.no_grad():
            report(f"draw {draws:,}, n = {n:,}", *medians(*works, rounds=rounds, inner=inner))


def everyday(dtype, device):
    drawing(dtype, device, [(1, 50)], rounds=9, inner=5)


def against_ourselves(dtype, device):
    """The first figure of each row is not BoTorch's here, but the one that the row names."""
    model = model_of(2048, dtype, device)
    paths, (X, y) = pw.sample_posterior(model, 64), smooth_data(1, 4, dtype, device)
    afresh, online = medians(lambda: pw.sample_posterior(model, 64), lambda: paths.condition(X, y))
    report("add one point to 64, n = 2,048, against a fresh draw", afresh, online)
    model, solver = model_of(1000, dtype, device), pw.solvers.Cholesky()
    with torch.no_grad():
        works = [partial(describe, model, solver, checked=checked) for checked in (True, False)]
        whole, checked, unchecked = medians(partial(pw.sample_posterior, model), *works, rounds=15)
    check = checked - unchecked
    row(
        "the check, n = 1,000, against the rest of one draw",
        1e3 * (whole - check),
        f"{1e3 * check:.3g} ({check / (whole - check):.0%})",
        "",
    )
    (X, Y), grid = smooth_data(256, 2, dtype, device), torch.rand(250_000, 2, dtype=dtype, device=device)
    one, many = (fixed_gp(X, Y + torch.randn_like(Y.expand(-1, outputs)), 0.3, 1e-2) for outputs in (1, 100))
    works = (lambda: pw.sample_posterior(one, 100)(grid), lambda: pw.sample_posterior(many, 1)(grid))
    report("100 outputs at 250,000 points, against 100 draws of one", *medians(*works, rounds=1))


if __name__ == "__main__":
    arguments = parser(__doc__)
    parts = [evaluation, gradients, one_point, everyday, drawing, against_ourselves]
    arguments.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts])
    arguments.add_argument("--dtypes", nargs="+", choices=["float64", "float32"], default=["float64", "float32"])
    args = start(arguments)
    for name in args.dtypes:
        header(f"{name}, ms", "BoTorch", "ours", "matrix product alone")
        for part in parts:
            if not args.only or part.__name__ in args.only:
                part(getattr(torch, name), args.device)
