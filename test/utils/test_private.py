"""Pins for each private name of another library that utils/private.py uses."""

import inspect

import gpytorch
import torch
import zoo
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from botorch.models.transforms import Log, Standardize
from gpytorch.distributions import MultitaskMultivariateNormal
from helpers import OLDEST, close
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

from gpytorch_pathwise.utils import private


def test_transforms_are_noticed_and_seen_through():
    x, seen = torch.arange(3.0), []

    def look(x):
        seen.append((private.transforms_active(), private.as_numpy(x).tolist()))
        return x.sum()

    look(x), torch.func.grad(look)(x), torch.func.vmap(look)(x)
    with forward_ad.dual_level():
        look(x)
    assert seen == [(active, [0, 1, 2]) for active in (False, True, True, True)]
    with FakeTensorMode():
        assert private.concrete(torch.zeros(1)) is None


def test_tensor_marks():
    x, seen = torch.zeros(2, requires_grad=True), []
    (y := x * 2).register_hook(lambda grad: seen.append(private.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True)
    assert seen == [True] and not private.is_batched_gradient(x)
    assert not private.was_modified(torch.zeros(1)) and private.was_modified(torch.zeros(1).add_(1))


def test_module_tables():
    module = torch.nn.Sequential(torch.nn.Linear(1, 1))
    module.register_buffer("hidden", torch.zeros(1), persistent=False)
    assert [list(table) for table in private.tables(module)] == [[], ["hidden"], ["0"]]
    private.persist_buffers(module)
    private.drop_children(module, ("0", "absent"))
    assert list(module.state_dict()) == ["hidden"]


def test_compiled_code_is_seen_through():
    def function(x):
        return x

    assert private.uncompiled_function(torch.compile(function, backend="eager")) is function
    inner = torch.nn.Linear(1, 1)
    wrapper = torch.compile(inner, backend="eager")
    assert private.is_compiled_module(wrapper) and not private.is_compiled_module(inner)
    assert private.uncompiled_attributes(wrapper)["forward"].__self__ is inner


def test_the_listed_caches_and_hooks_exist():
    owners = (
        gpytorch.kernels.InducingPointKernel,
        gpytorch.variational.UnwhitenedVariationalStrategy,
        OrthogonalAdditiveKernel,
        gpytorch.Module,
        torch.nn.Module,
        gpytorch.utils.memoize,
        gpytorch.models.ExactGP,
        gpytorch.models.deep_gps.DeepGP,
    )
    source = "".join(map(inspect.getsource, owners))
    assert all(f".{name}" in source for name in (*private.RESET, *private.CACHES))
    assert all(hasattr(gpytorch.models.ExactGP, name) for name in private.PREDICTION_HOOKS[: 1 if OLDEST else None])
    model, _ = zoo.build("InducingPointKernel")
    model(*model.train_inputs).covariance_matrix.sum()
    assert list(model.added_loss_terms())
    private.drop_caches(vars(model.k))
    assert not list(model.added_loss_terms())


def test_gpytorch():
    assert [
        private.is_interleaved(MultitaskMultivariateNormal(torch.zeros(1, 2), torch.eye(2), interleaved=flag))
        for flag in (True, False)
    ] == [True, False]
    assert isinstance(
        private.variational_parameters(zoo.sparse()[0].variational_strategy), private.VariationalDistribution
    )
    axes = private.grid_covariance(zoo.KERNELS["GridInterpolationKernel"]().base_kernel).linear_ops
    assert [axis.shape[-1] for axis in axes] == [9, 12]


def test_clearing_a_cache():
    strategy = zoo.sparse()[0].variational_strategy
    cached = strategy.variational_distribution
    private.clear_cache(strategy)
    assert strategy.variational_distribution is not cached


def test_tracers_are_told_apart():
    def look(x):
        return x + private.shapes_are_traced() + 2 * private.custom_operators_allowed()

    class Looking(torch.nn.Module):
        def forward(self, x):
            return look(x)

    x = torch.zeros(2)
    exported = [torch.export.export(Looking(), (x,), strict=strict).module() for strict in (False, True)]
    compiled = 1 if OLDEST else 3  # torch 2.6 cannot tell compiling from exporting, so both get the plain version
    assert [int(f(x)[0]) for f in (look, *exported, torch.compile(look, backend="eager"))] == [0, 1, 1, compiled]
    with FakeTensorMode():
        assert private.operations_are_watched()
    assert not private.operations_are_watched()
    assert private.openmp_parallel() is not None or "OpenMP" not in torch.__config__.parallel_info()


def test_what_conditioning_leaves_in_the_cache():
    model, T = zoo.single()
    model.posterior(T)
    assert private.fantasy_root(model) is None
    assert private.fantasy_root(model.condition_on_observations(T, T[:, :1])).shape == (16, 16)


def test_botorch():
    assert private.take_over_task_check(zoo.tasks(values=(1, 4, 6))[0]) == (1, 4, 6)
    assert private.botorch_errors()[0].__name__ == "BotorchError"
    assert private.transformed_posterior(Log().untransform_posterior(None)) == (None, torch.exp)
    model, _ = zoo.build("MultiTaskGP: some tasks")
    X = model.train_inputs[0]
    assert private.original_train_inputs(model) is None and private.task_layout(model) == (1, [6, 1])
    close(private.original_train_inputs(model.eval()), X)
    assert private.data_copies(model)[0] is X and all(
        copy is not None for copy in private.data_copies(zoo.robust()[0])[1:3]
    )
    assert private.is_linear(Standardize(1)) and not private.is_linear(Log())
