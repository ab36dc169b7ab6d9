"""The kernels on bounded and curved domains, against outside truth."""

import math

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.spatial
import scipy.special
import skfem
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from helpers import Exact, Sparse, assert_gaussian, close, square_mesh
from skfem.models.poisson import laplace, mass

import gpytorch_pathwise as pw
from gpytorch_pathwise.kernels import (
    BoxMaternKernel,
    GraphMaternKernel,
    MeshMaternKernel,
    SPDEMaternKernel,
    SphereMaternKernel,
)
from gpytorch_pathwise.kernels.elements import Mesh
from gpytorch_pathwise.kernels.rational import partial_fractions

UNIT = [[0.0, 0.0], [1.0, 1.0]]
PLANAR = {
    "box": lambda **options: BoxMaternKernel(UNIT, **options),
    "mesh": lambda **options: MeshMaternKernel(*square_mesh(12), **options),
    "spde": lambda **options: SPDEMaternKernel(*square_mesh(12), **options),
}


def gram(kernel, X, lengthscale=None):
    return (kernel if lengthscale is None else kernel.initialize(lengthscale=lengthscale))(X).to_dense().detach()


@pytest.mark.parametrize("name", PLANAR)
def test_dirichlet_draws_are_zero_on_the_boundary(name):
    t, X = torch.rand(20, 1), torch.rand(6, 2)
    edge = torch.cat([torch.cat(pair, 1) for side in (0 * t, 0 * t + 1) for pair in ((t, side), (side, t))])
    prior = pw.sample_prior(PLANAR[name](), 3)
    model = Exact(X, torch.ones(6), PLANAR[name](), gpytorch.means.ZeroMean())
    for paths in (prior, prior.condition(X, torch.ones(6), 0.01), pw.sample_posterior(model, 3)):
        assert paths(edge).abs().max() < 1e-12 and paths(X).abs().max() > 0.1
    assert pw.sample_prior(PLANAR[name](boundary="neumann"), 3)(edge).abs().max() > 0.1
    with pytest.raises(ValueError, match=r"\(1.2, 0.5\)"):
        prior([[0.5, 0.5], [1.2, 0.5]])


def test_neumann_box_has_no_normal_derivative():
    X = torch.tensor([[0.0, 0.3], [1.0, 0.6]], requires_grad=True)
    slopes = torch.autograd.grad(pw.sample_prior(BoxMaternKernel(UNIT, boundary="neumann"))(X).sum(), X)[0]
    assert slopes[:, 0].abs().max() < 1e-10 < slopes[:, 1].abs().min()


@pytest.mark.parametrize(("nu", "d"), [(0.5, 1), (1.5, 2), (2.5, 2), (2.5, 3), (math.inf, 2)])
def test_box_approaches_gpytorch_far_from_the_boundary(nu, d):
    X, kernel = (
        0.4 * torch.rand(8, d),
        BoxMaternKernel([[-2.0] * d, [2.5] * d], nu, num_eigenpairs=20000 if d < 3 else 100000),
    )
    close(gram(kernel, X, 0.4), gram(RBFKernel() if nu == math.inf else MaternKernel(nu), X, 0.4), 2e-3)


def test_box_keeps_the_lowest_eigenvalues():
    orders = torch.arange(1.0, 200)
    every = (torch.cartesian_prod(orders, orders) * math.pi / torch.tensor([1.0, 7.0])).square().sum(-1)
    close(BoxMaternKernel([[0, 0], [1, 7]], num_eigenpairs=100).eigenvalues, every.sort().values[:100])


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_spde_approaches_matern_as_the_mesh_is_refined(nu):
    X = torch.tensor([[0.0, 0.0], [0.2, 0.0], [0.2, 0.4], [-0.4, 0.2]])
    r = (2 * nu) ** 0.5 * torch.cdist(X, X).clamp_min(1e-12) / 0.4
    expected = 2 ** (1 - nu) / math.gamma(nu) * r**nu * torch.from_numpy(scipy.special.kv(nu, r.numpy()))
    if nu != 1:
        close(expected, gram(MaternKernel(nu), X, 0.4), 1e-6)
    coarse, fine = (
        (gram(SPDEMaternKernel(*square_mesh(n, -2, 2), nu), X, 0.4) - expected).abs().max() for n in (21, 101)
    )
    assert fine < 0.03 and fine < coarse


@pytest.mark.parametrize("power", [0.05, 0.25, 0.5, 0.75, 0.95])
def test_partial_fractions(power):
    x = np.geomspace(1, 1e4, 50)
    assert np.abs(sum(c / (x + t) for c, t in partial_fractions(power)) * x**power - 1).max() < 0.02


def test_spde_is_the_papers_formula():
    vertices, faces = square_mesh(7)
    basis = skfem.Basis(skfem.MeshTri(vertices.numpy().T.copy(), faces.numpy().T.copy()), skfem.ElementTriP1())
    stiffness, masses, rate = laplace.assemble(basis).toarray(), mass.assemble(basis).toarray(), 2 / 0.3**2
    inverse = np.linalg.inv(rate * masses + stiffness)
    expected = torch.from_numpy(4 * math.pi * rate * inverse @ masses @ inverse)
    close(gram(SPDEMaternKernel(vertices, faces, boundary="neumann"), vertices, 0.3), expected)


def test_spde_length_scale_varies_in_space():
    kernel = SPDEMaternKernel(
        *square_mesh(81, -2, 2), 1.5, lengthscale_field=lambda v: torch.where(v[:, 0] < 0, 1.0, 2.0)
    )
    for x, lengthscale in ((-1.0, 0.2), (1.0, 0.4)):
        X = torch.tensor([[x, 0.0], [x, 0.2]])
        close(gram(kernel, X, 0.2), gram(MaternKernel(1.5), X, lengthscale), 0.03)


@pytest.mark.parametrize("shape", ["square", "disc"])
def test_mesh_eigenvalues_converge_at_second_order(shape):
    zeros = [scipy.special.jn_zeros(order, 2) for order in range(3)]
    truth = torch.tensor([zeros[0][0], zeros[1][0], zeros[1][0], zeros[2][0], zeros[2][0], zeros[0][1]]) ** 2
    truth = truth if shape == "disc" else math.pi**2 * torch.tensor([2.0, 5, 5, 8, 10, 10])
    errors = []
    for level in (3, 4):
        disc = skfem.MeshTri.init_circle(level)
        mesh = (disc.p.T, disc.t.T) if shape == "disc" else square_mesh(2 ** (level + 1) + 1)
        errors.append((MeshMaternKernel(*mesh, num_eigenpairs=6).eigenvalues / truth - 1).abs().max())
    assert errors[1] < 0.02 and errors[1] < errors[0] / 3.5


def test_mesh_with_a_hole():
    vertices, faces = square_mesh(11)
    paths = pw.sample_prior(MeshMaternKernel(vertices, faces[(vertices[faces].mean(1) - 0.5).abs().amax(1) > 0.2]), 2)
    assert paths([[0.3, 0.45]]).abs().max() < 1e-12 < paths([[0.15, 0.45]]).abs().min()
    with pytest.raises(ValueError, match="outside the mesh"):
        paths([[0.5, 0.5]])


def test_a_meshed_sphere_approaches_the_sphere():
    i = torch.arange(1500.0)
    z, angle = 1 - (2 * i + 1) / 1500, i * math.pi * (3 - 5**0.5)
    vertices = torch.stack([(1 - z * z).sqrt() * angle.cos(), (1 - z * z).sqrt() * angle.sin(), z], -1)
    faces = torch.as_tensor(scipy.spatial.ConvexHull(vertices).simplices).long()
    X, mesh = vertices[faces[::300]].mean(1), MeshMaternKernel(vertices, faces, num_eigenpairs=100)
    close(gram(mesh, X, 0.7), gram(SphereMaternKernel(max_degree=9), X / X.norm(dim=-1, keepdim=True), 0.7), 0.02)
    assert torch.autograd.gradcheck(pw.sample_prior(mesh, 2), X.requires_grad_())


def test_sphere_obeys_the_addition_theorem():
    X = torch.nn.functional.normalize(torch.cat([torch.randn(5, 3), torch.eye(3)]), dim=-1)
    n = np.arange(32)
    weights = (2 * n + 1) * (3 / 0.5**2 + n * (n + 1)) ** -2.5
    expected = np.polynomial.legendre.legval((X @ X.T).numpy(), weights / weights.sum())
    close(gram(SphereMaternKernel(1.5), X, 0.5), torch.from_numpy(expected))
    assert torch.autograd.gradcheck(pw.sample_prior(SphereMaternKernel(max_degree=4)), X.requires_grad_())


@pytest.mark.parametrize("nu", [0.7, 2.5, math.inf])
@pytest.mark.parametrize(
    "form", [torch.clone, torch.Tensor.numpy, torch.Tensor.to_sparse, lambda a: scipy.sparse.csr_array(a.numpy())]
)
def test_graph_kernel_is_the_matrix_function(nu, form):
    blocks = [torch.rand(n, n).triu(1) for n in (4, 3, 1)]
    adjacency = torch.block_diag(*(block + block.T for block in blocks))  # disconnected, with a lone node
    laplacian = (adjacency.sum(1).diag() - adjacency).numpy()
    if nu == math.inf:
        expected = scipy.linalg.expm(-(1.3**2) / 2 * laplacian)
    else:
        expected = scipy.linalg.fractional_matrix_power(2 * nu / 1.3**2 * np.eye(8) + laplacian, -nu).real
    close(
        gram(GraphMaternKernel(form(adjacency), nu), torch.arange(8), 1.3),
        torch.from_numpy(expected / expected.diagonal().mean()),
    )


def test_large_graph_and_integer_inputs():
    ring = scipy.sparse.diags([1.0] * 4, [1, -1, 599, -599], (600, 600))
    kernel = GraphMaternKernel(scipy.sparse.block_diag([ring, ring]), num_eigenpairs=10).initialize(lengthscale=90.0)
    close(kernel.eigenvalues, 2 - 2 * (2 * math.pi * torch.tensor([0.0] * 2 + [1] * 4 + [2] * 4) / 600).cos())
    model, T = (Exact(torch.tensor([[3], [700], [90]]), torch.randn(3), kernel), torch.tensor([[0], [300], [800]]))
    assert_gaussian(pw.sample_posterior(model, 4000)(T), *pw.diagnostics.exact_moments(model, T))
    best = pw.thompson_sample(model, [[0], [1199]], 3)
    assert torch.equal(best, best.round())


@pytest.mark.parametrize("name", PLANAR)
def test_length_scales_train_in_variational_models_and_in_float32(name):
    family = gpytorch.variational.CholeskyVariationalDistribution(4)
    model = Sparse(lambda model: gpytorch.variational.VariationalStrategy(model, 0.1 + 0.8 * torch.rand(4, 2), family))
    model.k, X = PLANAR[name](), torch.rand(5, 2)
    model.train()(X)
    slope = torch.autograd.grad(model(X).variance.sum(), model.k.raw_lengthscale)[0]
    before = model(X).variance.sum()
    model.k.raw_lengthscale.data += 1e-6
    close(slope.sum(), (model(X).variance.sum() - before) / 1e-6, 1e-4)
    assert pw.sample_posterior(model.float(), 2)(X).dtype == torch.float32


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: BoxMaternKernel([[0, 1], [1, 0]]), "lower bound"),
        (lambda: BoxMaternKernel(UNIT, nu=0), "nu must"),
        (lambda: BoxMaternKernel(UNIT, boundary="periodic"), "boundary"),
        (lambda: Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "neumann"), r"faces\[0\].*degenerate"),
        (lambda: Mesh([[0, 0], [1, 1], [2, 0]], [[0, 1, 3]], "neumann"), r"faces\[0\].*0\.\.2"),
        (lambda: GraphMaternKernel([[0, 1], [2, 0]]), r"symmetric.*\[0, 1\]"),
        (lambda: GraphMaternKernel([[0, -1], [-1, 0]]), "negative"),
        (lambda: pw.sample_prior(GraphMaternKernel([[0, 1], [1, 0]]))([-1]), r"index \(-1\)"),
        (lambda: pw.sample_prior(GraphMaternKernel([[0, 1], [1, 0]]))([0.5]), "whole number"),
        (lambda: pw.sample_prior(SphereMaternKernel())([[1, 1, 0]]), "off the unit sphere"),
    ],
)
def test_bad_domains_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_many_spde_observations_take_one_sparse_factorisation_and_no_solves(boundary, monkeypatch):
    kernel = pw.kernels.SPDEMaternKernel(*square_mesh(40), boundary=boundary, lengthscale_field=lambda v: 1 + v[:, 0])
    X = torch.cat([torch.rand(150, 2).repeat(2, 1), torch.zeros(1, 2)])
    with torch.no_grad():
        covariance = kernel.initialize(lengthscale=0.2).covariance(torch.arange(2))
        expected = covariance(X, X)
        monkeypatch.setattr(type(covariance.root), "forward", None)
        close(covariance.matrix(X, X), expected)
        close(covariance.matrix(X[:140], X[100:]), expected[:140, 100:])
