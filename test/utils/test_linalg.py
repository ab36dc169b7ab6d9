import pytest
import torch

from gpytorch_pathwise.utils.linalg import broadcasts_to, jittered_cholesky


def gram(batch, rows, rank):
    root = torch.randn(*batch, rows, rank, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return root @ root.mT


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
@pytest.mark.parametrize("rows", [20, 300])
def test_a_sound_matrix_gets_its_own_factor_and_is_left_alone(rows, batch, transposed):
    matrix = gram(batch, rows, 5) + torch.eye(rows)
    given = matrix.clone().mT if transposed else matrix.clone()
    factor, jitter = jittered_cholesky(given)
    torch.testing.assert_close(factor, torch.linalg.cholesky(matrix))
    assert not jitter.any() and torch.equal(given.mT if transposed else given, matrix)


@pytest.mark.parametrize("rows", [20, 300])
def test_only_the_singular_member_of_a_batch_gets_jitter(rows):
    matrix = gram((2,), rows, 5)
    matrix[0] += torch.eye(rows)
    factor, jitter = jittered_cholesky(matrix.clone())
    assert not jitter[0].any() and jitter[1].min() > 0 and jitter[1].max() < 1e-9
    torch.testing.assert_close(factor @ factor.mT, matrix + torch.diag_embed(jitter), rtol=0, atol=1e-12)


def test_a_large_factor_is_differentiable():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    factor = jittered_cholesky(scale * (gram((), 300, 5) + torch.eye(300)))[0]
    (gradient,) = torch.autograd.grad(factor.diagonal().log().sum(), scale)
    assert gradient.item() == pytest.approx(300 / (2 * 2.0))


def test_a_shape_broadcasts_only_to_those_that_it_expands_to():
    for shape in [(), (1,), (3,), (2, 1), (2, 3)]:
        assert broadcasts_to(shape, (2, 3))
    for shape in [(2,), (0,), (3, 3), (1, 2, 3)]:
        assert not broadcasts_to(shape, (2, 3))
    assert not broadcasts_to((3,), (1,))
