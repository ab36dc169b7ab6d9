"""Every supported kernel. `zoo.py` puts each into a model."""

import torch
from botorch.models import kernels as bk
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels as gk
from helpers import OLDEST, square_mesh

import gpytorch_pathwise as pw

B = torch.Size([3])
Scale, RBF, Matern = gk.ScaleKernel, gk.RBFKernel, gk.MaternKernel


def labelled(X, column=-1, count=3):
    X = X.clone()
    X[..., column] = (torch.arange(X.shape[-2]) % count).to(X)
    return X


# Kernels on three columns. The last holds labels 0, 1, 2 where a name says so.


def even_grid():
    """GPyTorch rounds its nodes to float32, which makes the covariance on the grid indefinite by 1e-8."""
    kernel = gk.GridInterpolationKernel(RBF(ard_num_dims=2), [12, 9], grid_bounds=[(0, 1), (0, 1)], active_dims=[0, 2])
    return kernel.update_grid([torch.linspace(-0.15, 1.15, size) for size in (12, 9)])


KERNELS = {
    "RBFKernel": lambda: RBF(),
    "RBFKernel: batch": lambda: Scale(RBF(ard_num_dims=3, batch_shape=B), batch_shape=B),
    "MaternKernel: 1/2": lambda: Matern(0.5, ard_num_dims=3),
    "MaternKernel: 3/2": lambda: Scale(Matern(1.5, ard_num_dims=2, active_dims=[2, 0])),
    "MaternKernel: 5/2": lambda: Matern(2.5, ard_num_dims=3),
    "RQKernel": lambda: gk.RQKernel(ard_num_dims=3, batch_shape=B),
    "PeriodicKernel: one column": lambda: gk.PeriodicKernel(active_dims=[1], batch_shape=B),
    "PeriodicKernel": lambda: gk.PeriodicKernel(ard_num_dims=2, active_dims=[0, 1]),
    "LinearKernel": lambda: gk.LinearKernel(ard_num_dims=3, batch_shape=B),
    "ConstantKernel": lambda: gk.ConstantKernel(batch_shape=torch.Size() if OLDEST else B) + RBF(),
    "ScaleKernel": lambda: Scale(Scale(RBF(active_dims=[1])), batch_shape=B),
    "AdditiveKernel": lambda: Scale(Matern(active_dims=[0]) + gk.LinearKernel()) + gk.RQKernel(active_dims=[1, 2]),
    "ProductKernel": lambda: Scale(RBF(active_dims=[0, 1])) * gk.PeriodicKernel(active_dims=[1]) * Matern(1.5),
    "ProductKernel: of sums": lambda: (RBF(batch_shape=B) + gk.ConstantKernel()) * (gk.LinearKernel() + Matern()),
    "PolynomialKernel": lambda: gk.PolynomialKernel(3, batch_shape=B),
    "CosineKernel": lambda: gk.CosineKernel(active_dims=[0], batch_shape=B) * RBF(),
    "SpectralMixtureKernel: one column": lambda: gk.SpectralMixtureKernel(2, active_dims=[1], batch_shape=B),
    "SpectralMixtureKernel": lambda: gk.SpectralMixtureKernel(2, ard_num_dims=3),
    "SpectralDeltaKernel": lambda: gk.SpectralDeltaKernel(3, num_deltas=20, batch_shape=B),
    "RFFKernel": lambda: Scale(gk.RFFKernel(20, num_dims=3, ard_num_dims=3)),
    **{
        f"PiecewisePolynomialKernel: q = {q}": lambda q=q: gk.PiecewisePolynomialKernel(q, ard_num_dims=3)
        for q in range(4)
    },
    "IndexKernel: labels": lambda: gk.IndexKernel(3, 2, active_dims=[2], batch_shape=B) * RBF(active_dims=[0, 1]),
    "PositiveIndexKernel: labels": lambda: PositiveIndexKernel(3, 2, active_dims=[2]) * Matern(active_dims=[0, 1]),
    "CategoricalKernel: labels": lambda: bk.CategoricalKernel(active_dims=[2]) * Matern(active_dims=[0, 1]),
    "CategoricalKernel: any values": lambda: bk.CategoricalKernel(ard_num_dims=3, batch_shape=B),
    "DownsamplingKernel": lambda: bk.DownsamplingKernel(active_dims=[2], batch_shape=B) * RBF(active_dims=[0, 1]),
    "ExponentialDecayKernel": lambda: bk.ExponentialDecayKernel(active_dims=[2], batch_shape=B) + RBF(active_dims=[0]),
    "LinearTruncatedFidelityKernel": lambda: bk.LinearTruncatedFidelityKernel([2], dimension=3),
    "GridInterpolationKernel": lambda: Scale(even_grid()),
    "GridInterpolationKernel: circulant": lambda: gk.GridInterpolationKernel(
        Matern(0.5), 300, grid_bounds=[(0, 1)], active_dims=[1]
    ),
    "BoxMaternKernel": lambda: Scale(
        pw.kernels.BoxMaternKernel([[-1, -1], [2, 2]], num_eigenpairs=40, active_dims=[0, 2], batch_shape=B)
    ),
    "BoxMaternKernel: Neumann, in a product": lambda: (
        RBF(active_dims=[0])
        * pw.kernels.BoxMaternKernel([[-1], [2]], torch.inf, boundary="neumann", num_eigenpairs=5, active_dims=[1])
    ),
    "MeshMaternKernel": lambda: (
        pw.kernels.MeshMaternKernel(*square_mesh(8, -1, 2), active_dims=[0, 1]) + gk.LinearKernel()
    ),
    "SPDEMaternKernel": lambda: pw.kernels.SPDEMaternKernel(*square_mesh(8, -1, 2), nu=2.5, active_dims=[0, 1]),
    "GraphMaternKernel: labels": lambda: (
        Matern(active_dims=[0, 1]) * pw.kernels.GraphMaternKernel([[0, 1, 0], [1, 0, 2], [0, 2, 0]], active_dims=[2])
    ),
    "AdditiveStructureKernel": lambda: gk.AdditiveStructureKernel(Scale(Matern(ard_num_dims=3)), 3),
    "ProductStructureKernel": lambda: gk.ProductStructureKernel(Scale(gk.RQKernel(ard_num_dims=3)), 3),
    "NewtonGirardAdditiveKernel": lambda: gk.NewtonGirardAdditiveKernel(RBF(ard_num_dims=3), 3, max_degree=2),
    "OrthogonalAdditiveKernel": lambda: OrthogonalAdditiveKernel(
        dim=3, dtype=torch.get_default_dtype(), **({"base_kernel": RBF()} if OLDEST else {})
    ),
    "MultitaskKernel": lambda: gk.MultitaskKernel(Scale(Matern(ard_num_dims=3)) + gk.LinearKernel(), 2),
    "LCMKernel": lambda: gk.LCMKernel([RBF(), Matern(1.5)], 2, rank=1),
    "RBFKernelGrad": lambda: Scale(gk.RBFKernelGrad(ard_num_dims=3)),
    "Matern52KernelGrad": lambda: gk.Matern52KernelGrad(ard_num_dims=3),
}
