"""Float32 products keep their digits, and torch's flags are left alone."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import close, matmul_precision, simple
from torch.autograd import forward_ad

import gpytorch_pathwise as pw
from gpytorch_pathwise.utils import precision
from gpytorch_pathwise.utils.precision import full_precision

needs_flags_by_operation = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="this torch has no flags for single operations"
)

PRODUCTS = {
    "mm": lambda a, b: a[0] @ b[0],
    "bmm": lambda a, b: a @ b,
    "einsum": lambda a, b: torch.einsum("bij,bjk->ik", a, b),
    "linear": lambda a, b: torch.nn.functional.linear(a[0], b[0], b[1, 0]),
    "baddbmm": lambda a, b: torch.baddbmm(a, a, b, beta=0.5, alpha=2),
    "in place": lambda a, b: torch.full_like(a[0], torch.nan).mT.addmm_(a[0], b[0], beta=0),
    "out": lambda a, b: torch.bmm(a, b, out=a.new_empty(0)),
    "backward": lambda a, b: torch.autograd.grad(a.requires_grad_() @ b, a, b)[0],
}


@pytest.fixture
def cpu_with_fewer_digits(monkeypatch):
    monkeypatch.setattr(precision, "_CPU_PRECISIONS", ("bf16", "tf32"))


@pytest.mark.parametrize("name", PRODUCTS)
def test_reduced_products_are_computed_in_float64_in_this_thread_alone(name, cpu_with_fewer_digits):
    a, b = torch.randn(2, 2, 40, 40).float()
    rounded_once = PRODUCTS[name](a.double(), b.double()).float()
    with matmul_precision("medium"), full_precision(a), ThreadPoolExecutor(1) as pool:
        assert torch.equal(PRODUCTS[name](a, b), rounded_once)
        assert not torch.equal(pool.submit(PRODUCTS[name], a, b).result(), rounded_once)
        assert torch.get_float32_matmul_precision() == "medium"


def test_products_are_left_alone_at_full_precision(cpu_with_fewer_digits):
    a = torch.randn(40, 40).float()
    with full_precision(a):
        product = a @ a
    assert torch.equal(product, a @ a)


def test_draws_are_the_same_under_reduced_precision(cpu_with_fewer_digits):
    model, T = simple(60).float(), torch.rand(30, 2).float().requires_grad_()

    def values_and_gradient():
        values = pw.sample_posterior(model, 8, 64, generator=torch.Generator().manual_seed(0))(T)
        return values, torch.autograd.grad(values.mean(), T)[0]

    expected = values_and_gradient()
    with matmul_precision("medium"):
        close(values_and_gradient(), expected, 1e-3)


@needs_flags_by_operation
def test_reduced_convolutions_are_computed_in_float64(cpu_with_fewer_digits):
    images, filters = torch.randn(2, 3, 4, 9, 9).float()
    torch.backends.mkldnn.conv.fp32_precision = "bf16"
    try:
        with full_precision(images):
            found = torch.conv2d(images, filters, padding=2)
    finally:
        torch.backends.mkldnn.conv.fp32_precision = "none"
    assert torch.equal(found, torch.conv2d(images.double(), filters.double(), padding=2).float())


@pytest.mark.parametrize("operator", [torch.ops.aten.cudnn_convolution, torch.ops.aten.cudnn_convolution_transpose])
def test_cudnn_takes_its_flag_last(operator):
    assert operator.default._schema.arguments[-1].name == "allow_tf32"


@needs_flags_by_operation
def test_a_flag_that_inherits_still_does(cpu_with_fewer_digits):
    paths, flag = pw.sample_posterior(simple().float(), 2, 16), torch.backends.mkldnn.matmul
    before = flag.fp32_precision
    flag.fp32_precision = "none"
    try:
        torch.backends.fp32_precision = "tf32"
        paths(torch.rand(3, 2).float())
        torch.backends.fp32_precision = "ieee"
        assert flag.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"
        flag.fp32_precision = before


def test_draws_compile_as_one_graph_under_autocast():
    paths, T = pw.sample_posterior(simple().float(), 3, 16), torch.rand(5, 2).float()
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.compile(paths, fullgraph=True, backend="aot_eager")(T)
        assert torch.is_autocast_enabled("cpu")
    close(found, paths(T), 1e-4)


@pytest.mark.parametrize("enters_level_inside", [False, True])
def test_forward_mode_under_compile_agrees_with_a_finite_difference(enters_level_inside):
    paths, T, direction = pw.sample_posterior(simple(), 3, 16), torch.rand(5, 2), torch.rand(5, 2)

    def tangent():
        return forward_ad.unpack_dual(paths(forward_ad.make_dual(T, direction))).tangent

    def in_level(function):
        with forward_ad.dual_level():
            return function()

    if enters_level_inside:
        found = torch.compile(in_level, backend="aot_eager")(tangent)
    else:
        found = in_level(torch.compile(tangent, backend="eager"))
    close(found, (paths(T + 1e-6 * direction) - paths(T - 1e-6 * direction)) / 2e-6, 1e-6)
