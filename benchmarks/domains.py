"""Kernels on a road graph and a surface, and the SPDE prior on a mesh of 100,000 vertices."""

import numpy as np
import scipy.sparse as sparse
import torch
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from common import header, parser, peak_gigabytes, row, start, timed
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial import Delaunay

import gpytorch_pathwise as pw


def table(folder, name):
    return np.loadtxt(folder / f"{name}.csv.gz", delimiter=",", skiprows=1)


def held_out(name, kernel, X, y, count, device, splits=3):
    """Fit on `count` random rows. The intervals are quantiles of draws plus noise."""
    X, Y, scores = torch.as_tensor(X, device=device), torch.as_tensor(y, device=device).unsqueeze(-1), []
    for split in range(splits):
        train, test = torch.randperm(len(X), generator=torch.Generator().manual_seed(split)).tensor_split([count])
        model = SingleTaskGP(X[train], Y[train], likelihood=GaussianLikelihood(), covar_module=ScaleKernel(kernel()))
        fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model), options={"maxiter": 60})
        values = pw.sample_posterior(model, 2000)(X[test])
        noisy = values + (model.likelihood.noise.sqrt() * model.outcome_transform.stdvs).detach() * torch.randn_like(
            values
        )
        low, high = noisy.quantile(X.new_tensor([0.025, 0.975]), 0)
        errors = ((guess - Y[test]).square().mean().sqrt() for guess in (values.mean(0), Y[train].mean()))
        scores.append([*map(float, errors), float(((low < Y[test]) & (Y[test] < high)).double().mean())])
    error, baseline, coverage = np.mean(scores, 0)
    row(name, error, baseline, f"{coverage:.1%}")


def real_data(folder, device):
    header("mean of 3 splits", "RMSE", "RMSE of a constant", "coverage of 95% intervals")
    edges, speeds, size = (table(folder, "pems_edges"), table(folder, "pems_speed"), len(table(folder, "pems_nodes")))
    weights = sparse.coo_matrix((edges[:, 3], edges[:, :2].T.astype(int)), (size, size))
    graph = pw.kernels.GraphMaternKernel(weights.maximum(weights.T), nu=1.5, normalized_laplacian=True)
    held_out(
        "PeMS speeds (mph), graph kernel, 250 of 325",
        lambda: graph.initialize(lengthscale=10.0),
        speeds[:, :1],
        speeds[:, 1],
        250,
        device,
    )
    vertices, faces = table(folder, "teddy_vertices"), table(folder, "teddy_faces")
    vertices = (vertices - vertices.mean(0)) / vertices.std()
    # The surface comes without values. These follow it, and come from no kernel: a wave in the distance along edges.
    pairs = np.unique(np.sort(np.r_[faces[:, :2], faces[:, 1:], faces[:, ::2]].astype(int)), axis=0).T
    lengths = sparse.coo_matrix(
        (np.linalg.norm(vertices[pairs[0]] - vertices[pairs[1]], axis=1), pairs), (len(vertices),) * 2
    )
    y = np.sin(2 * sparse.csgraph.dijkstra(lengths, directed=False, indices=0)) + 0.05 * np.random.default_rng(
        0
    ).normal(size=len(vertices))
    mesh = pw.kernels.MeshMaternKernel(vertices, faces)
    held_out("teddy, mesh kernel, 200 of 1,598", lambda: mesh.initialize(lengthscale=1.0), vertices, y, 200, device)
    held_out("teddy, Euclidean Matern kernel", MaternKernel, vertices, y, 200, device)


def large_mesh(nu, device, observations):
    axis = torch.linspace(0, 1, 317, dtype=torch.float64)
    vertices = torch.cartesian_prod(axis, axis)
    faces, vertices = Delaunay(vertices).simplices, vertices.to(device)

    def draw():
        paths = pw.sample_prior(pw.kernels.SPDEMaternKernel(vertices, faces, nu).initialize(lengthscale=0.1), 64)
        return paths, paths(vertices)

    seconds, (paths, values) = timed(draw)
    peak = peak_gigabytes(device)
    inner = values[:, (vertices - 0.5).abs().amax(1) < 0.3].square().mean()
    print(f"\nSPDE, nu = {nu}, {len(vertices):,} vertices: built, drawn 64 times and evaluated in {seconds:.1f} s")
    print(f"peak {peak:.2f} GB; variance {inner:.2f}")
    if observations:
        X = 0.05 + 0.9 * torch.rand(observations, 2, dtype=torch.float64, device=device)
        y = torch.sin(6 * X).prod(-1)
        seconds, fitted = timed(lambda: paths.condition(X, y, noise=1e-4)(X))
        print(f"conditioned on {observations:,} observations in {seconds:.1f} s")
        print(f"misfit {(fitted - y).std():.4f} at a noise of 0.01")


if __name__ == "__main__":
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--nu", type=float, default=1.0, help="of the SPDE")
    arguments.add_argument("--observations", type=int, default=1000)
    args = start(arguments)
    large_mesh(args.nu, args.device, args.observations)  # first, so that the peak memory is its own
    if args.observations:
        real_data(args.data, args.device)
