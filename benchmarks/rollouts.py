"""1,000 trajectories under two sparse Matern-5/2 GPs with 32 inducing points, as in tutorials/neuron.py.

Drawing is not timed. A step costs the same at any horizon, except for the location-scale method.
"""

import torch
from botorch.sampling.pathwise import draw_matheron_paths
from common import header, medians, parser, row, sparse_pair, start, timed

import gpytorch_pathwise as pw

DRAWS = 1000

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=100)
    args = start(arguments)
    like = {"dtype": torch.float64, "device": args.device}
    model = sparse_pair(like)
    controls, x0 = torch.rand(args.steps, 1, **like), torch.zeros(DRAWS, 2, **like)
    theirs = [draw_matheron_paths(part, torch.Size([DRAWS])) for part in model.models]
    ours = pw.sample_posterior(model, DRAWS)

    def stepping():
        x = x0
        for control in controls:
            inputs = torch.cat([x, control.expand(DRAWS, 1)], -1).unsqueeze(1)
            x = x + 0.25 * torch.cat([paths(inputs) for paths in theirs], -1)
            x = x + 0.005 * torch.randn_like(x)

    def rolling(paths, steps=args.steps):
        return pw.rollout(paths, x0, steps, step_size=0.25, diffusion=0.01, controls=controls[:steps])

    with torch.no_grad():
        peer, seconds = medians(stepping, lambda: rolling(ours), rounds=3)
        header("method", "steps", "ms for each step")
        row("stepping BoTorch's paths", args.steps, 1e3 * peer / args.steps)
        row("pw.rollout", args.steps, f"{1e3 * seconds / args.steps:.3g} ({peer / seconds:.1f}x)")
        for steps in (args.steps // 4, args.steps // 2):
            exact = pw.sample_posterior(model, DRAWS, prior="exact")
            row("location-scale", steps, 1e3 * timed(lambda e=exact, s=steps: rolling(e, s))[0] / steps)
