# %% [markdown]
# # Draws that vanish on a boundary
#
# Some functions are known to be zero on the edge of their domain, like the height of a drum skin. A kernel that is
# built from the domain's own modes of vibration has this in every draw (the paper's figure 7). A rectangle's modes
# are sines, and any other shape gets them from a mesh.
# Run it as `python tutorials/boundaries.py [--quick]`.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scipy.spatial import Delaunay

import gpytorch_pathwise as pw

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--output", type=Path, default=Path("figures"))
args = parser.parse_known_args()[0]
SPACING, DRAWS = (0.08, 10) if args.quick else (0.02, 1000)
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## Two meshes
# The infinity sign is every point within 0.16 of a lemniscate. Grid points just outside it move onto its edge.

# %%
bounds = torch.tensor([[-1.2, -0.56], [1.2, 0.56]])
grid = torch.cartesian_prod(
    *(torch.linspace(low, high, round(float(high - low) / SPACING) + 1) for low, high in bounds.T)
)
triangles = torch.as_tensor(Delaunay(grid).simplices).long()

t = torch.linspace(0, 2 * torch.pi, 2000)
curve = torch.stack([t.cos(), t.sin() * t.cos()], -1) / (1 + t.sin().square()).unsqueeze(-1)
distance, nearest = torch.cdist(grid, curve).min(1, keepdim=True)
foot = curve[nearest[:, 0]]
snapped = torch.where(distance > 0.16 - SPACING / 3, foot + (grid - foot) * 0.16 / distance, grid)
kept = (distance[triangles, 0] < 0.16 - SPACING / 3).any(1)
used, faces = triangles[kept].unique(return_inverse=True)

domains = [
    (pw.kernels.BoxMaternKernel(bounds), grid, triangles),
    (pw.kernels.MeshMaternKernel(snapped[used], faces), snapped[used], faces),
]

# %% [markdown]
# ## What to see
# Each row shows a prior draw, its update from twelve observations (the dots), and their sum. All three fade to white,
# which is zero, at the edge, and on the second domain at the edges of its holes too. The standard deviation vanishes
# at the edge and at the observations, and nowhere else.

# %%
figure, axes = plt.subplots(2, 5, figsize=(13, 3.1), layout="constrained")
for row, (kernel, vertices, faces) in zip(axes, domains):
    kernel.lengthscale = 0.25
    truth = pw.sample_prior(kernel)
    inside = vertices[pw.sample_prior(kernel, 50)(vertices).std(0) > 0.5]
    X = inside[torch.randperm(len(inside))[:12]]
    paths = pw.sample_prior(kernel, DRAWS).condition(X, truth(X), noise=1e-4)
    values = paths(vertices)
    panels = {"prior draw": paths[0].prior(vertices), "update": paths[0].update(vertices), "posterior draw": values[0]}
    panels.update({"posterior mean": values.mean(0), "standard deviation": values.std(0)})
    for axis, (title, field) in zip(row, panels.items()):
        colours = (
            {"cmap": "viridis", "vmin": 0, "vmax": 1}
            if "dev" in title
            else {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
        )
        image = axis.tripcolor(*vertices.T, faces, field, shading="gouraud", **colours)
        axis.plot(*X.T, "k.", ms=4)
        axis.set(
            aspect="equal",
            xticks=[],
            yticks=[],
            title=title if kernel is domains[0][0] else "",
            xlim=bounds[:, 0],
            ylim=bounds[:, 1],
            facecolor="0.75",
        )
        if kernel is domains[1][0]:
            figure.colorbar(image, ax=axis, location="bottom", shrink=0.7)
args.output.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output / "boundaries.png", dpi=100)
