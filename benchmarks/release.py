"""This version against an earlier one, on the same work. Each runs in a process of its own, and they take turns.

Get the earlier one with `git worktree add FOLDER REVISION`.
"""

import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from botorch.models.transforms import Normalize, Standardize
from common import fixed_gp, header, parser, row, smooth_data, sparse_pair, start, timed, with_interval

import gpytorch_pathwise as pw


def model_of(n, like, d=4):
    transforms = {"input_transform": Normalize(d), "outcome_transform": Standardize(1)}
    return fixed_gp(*smooth_data(n, d, **like), 0.15 * d**0.5, 1e-2, **transforms)


def drawn(model, draws):
    paths = pw.sample_posterior(model, draws)
    paths.compile()
    return paths


def evaluate(draws, points, n, like):
    return partial(drawn(model_of(n, like), draws), torch.rand(points, 4, **like))


def gradient(like):
    paths, X = drawn(model_of(256, like), 64), torch.rand(64, 16, 4, **like, requires_grad=True)
    return lambda: torch.autograd.grad(paths(X, paired=True).sum(), X)


def rollout(like):
    paths, x0, controls = drawn(sparse_pair(like), 1000), torch.zeros(2, **like), torch.rand(20, 1, **like)
    return partial(pw.rollout, paths, x0, 20, step_size=0.25, diffusion=0.01, controls=controls)


def draw(draws, n, solver, like):
    return partial(pw.sample_posterior, model_of(n, like), draws, solver=solver)


def map_model(like):
    return fixed_gp(*smooth_data(40_000, 2, **like), 0.02, 1e-2, 1.5)


def draw_map(like):
    return partial(pw.sample_posterior, map_model(like), 16)


def evaluate_map(like):
    return partial(pw.sample_posterior(map_model(like), 16), torch.rand(40_000, 2, **like))


def draw_again(like):
    return partial(pw.PathSampler(model_of(50, like)).sample, 1)


def condition(like):
    return partial(pw.sample_posterior(model_of(2048, like), 64).condition, *smooth_data(1, 4, **like))


def maximize(like):
    model, bounds = model_of(256, like, 8), torch.tensor([[0.0] * 8, [1.0] * 8], **like)
    return lambda: pw.maximize(pw.sample_posterior(model, 16), bounds)


def choose(like):
    return partial(pw.thompson_sample, model_of(256, like, 8), q=16, candidates=torch.rand(100_000, 8, **like))


def train_through_draws(like):
    sampler, X = pw.PathSampler(model_of(128, like).requires_grad_()), torch.rand(256, 4, **like)
    return lambda: sampler.rsample(32)(X).square().sum().backward()


def train_convolutions(like):
    layers = pw.deep.Conv2d(1, 32, 3, 2, 1), pw.deep.Conv2d(32, 32, 3, 2, 1), pw.deep.ConvTranspose2d(32, 1, 3, 2, 1, 1)
    network, images = torch.nn.Sequential(*layers).to(**like), torch.rand(16, 1, 28, 28, **like)
    return lambda: network(images).square().sum().backward()


# Each gives the work to time.
CASES = {
    "evaluate 64 draws at 16,384 points": partial(evaluate, 64, 16384, 1024),
    "evaluate 1 draw at 16,384 points": partial(evaluate, 1, 16384, 1024),
    "value and gradient, 64 draws at 16 points each": gradient,
    "20 steps of 1,000 trajectories": rollout,
    "one draw at one point": partial(evaluate, 1, 1, 256),
    "draw 1 path, n = 50": partial(draw, 1, 50, None),
    "draw it again from a PathSampler": draw_again,
    "draw 1,024 paths, n = 1,024": partial(draw, 1024, 1024, None),
    "draw 64 paths, n = 4,096": partial(draw, 64, 4096, None),
    "the same by conjugate gradients": partial(draw, 64, 4096, pw.solvers.ConjugateGradients()),
    "draw 16 maps through a tree, n = 40,000": draw_map,
    "evaluate them through a tree at 40,000 points": evaluate_map,
    "add one point to 64 draws, n = 2,048": condition,
    "draw and maximise 16 functions, d = 8": maximize,
    "choose 16 of 100,000 candidates": choose,
    "a training step through rsample, n = 128": train_through_draws,
    "a training step of three convolutional layers": train_convolutions,
}


def serve(device):
    """For each line that names a dtype and a case, answer with the median seconds of a short run of it."""
    current = None
    for line in sys.stdin:
        if line != current:
            dtype, name = line.strip().split(" ", 1)
            torch.manual_seed(0)
            work, current = CASES[name]({"dtype": getattr(torch, dtype), "device": device}), line
            work()
        times = [timed(work)[0]]
        while sum(times) < 0.1:
            times.append(timed(work)[0])
        print(statistics.median(times), flush=True)


def worker(folder):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    process = subprocess.Popen(
        [sys.executable, *sys.argv, "--serve"], env={**os.environ, "PYTHONPATH": str(folder)}, **options
    )
    process.stdout.readline()  # its description of the machine
    return process


def milliseconds(process, dtype, name):
    print(dtype, name, file=process.stdin)
    return 1e3 * float(process.stdout.readline())


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, help="a checkout of the earlier version")
    arguments.add_argument("--only", nargs="+", default=[""], help="words in the names of the cases")
    arguments.add_argument("--dtypes", nargs="+", choices=["float64", "float32"], default=["float64", "float32"])
    arguments.add_argument("--rounds", type=int, default=21)
    arguments.add_argument("--serve", action="store_true", help="be one of the two processes")
    args = start(arguments)
    if not (args.folder / "gpytorch_pathwise").is_dir():
        arguments.error(f"{args.folder} holds no gpytorch_pathwise")
    if args.serve:
        serve(args.device)
        sys.exit()
    with worker(args.folder.resolve()) as earlier, worker(Path(__file__).resolve().parents[1]) as present:
        header("", *(cell for dtype in args.dtypes for cell in (f"{dtype}, ms then / now", "times as fast")))
        for name in [name for name in CASES if any(word in name for word in args.only)]:
            cells = []
            for dtype in args.dtypes:
                rounds = [[milliseconds(each, dtype, name) for each in (earlier, present)] for _ in range(args.rounds)]
                before, now = map(statistics.median, zip(*rounds))
                gains = torch.tensor([first / second for first, second in rounds])
                cells += [f"{before:.4g} / {now:.4g}", with_interval(gains, ".2f")]
            row(name, *cells)
