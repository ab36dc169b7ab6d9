"""The front door: find out what kind of model this is, read a private copy of it, and check against the original."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ApproximateGP, ExactGP, IndependentModelList
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from torch import nn

from ..errors import UnsupportedError
from ..paths.combined import PathList
from ..paths.transforms import DropOutputs, MapInputs, MapOutputs
from ..solvers import Solver
from ..utils.modules import floating_like, is_botorch_model, replicate, snapshot
from ..utils.precision import FullPrecision
from .check import check
from .deep import read_deep, read_layer
from .description import Composite, Description, GaussianProcess, ReadOptions
from .exact import read_exact, require_unchanged
from .prediction import exact_settings
from .tensors import KernelWithData, read_kernel, read_tensors
from .variational import read_variational

F = TypeVar("F", bound=Callable[..., Any])
_VIEWS: dict[type, Callable[[Any], Any]] = {}


def register_model(model_class: type) -> Callable[[F], F]:
    """Make a model class drawable, as a decorator, by naming the supported model inside it.

    The function gets a private, eval-mode copy of the model. It returns a supported model, or a tuple
    `(model, input_map, output_map)` whose draws are `output_map(model_draws(input_map(X)))`. The maps are
    `nn.Module`s or None. They treat each point alone, and `output_map` keeps its input's shape. If `input_map`
    changes the number of columns, pass `num_inputs` when drawing.
    """
    if not (isinstance(model_class, type) and issubclass(model_class, nn.Module)):
        raise TypeError(f"model_class must be a subclass of torch.nn.Module, but is {model_class!r}.")

    def register(function: F) -> F:
        _VIEWS[model_class] = function
        return function

    return register


def read(
    model: nn.Module, solver: Solver, num_inputs: int | None = None, posterior: bool = True, checked: bool = True
) -> Description:
    """Describe `model`, leaving it as it is. In grad mode the description depends on its parameters.

    Args:
        solver: The one that the observations are to use.
        posterior: Whether the observations are wanted.
        checked: Whether to compare the description with what `model` itself predicts.
    """
    like = floating_like(model)
    if like.dtype not in (torch.float32, torch.float64):
        raise UnsupportedError(f"The model must be in float32 or float64, but is in {like.dtype}. Call .float().")
    with exact_settings(like.device), FullPrecision(like):
        copy = snapshot(model)
        originals = {id(new): old for new, old in zip(copy.modules(), model.modules())} if checked else None
        description = _read(copy, ReadOptions(posterior, num_inputs, originals))
    if isinstance(description, GaussianProcess) and num_inputs not in (None, *description.layout.num_inputs):
        raise ValueError(
            f"num_inputs is {num_inputs}, but the model has {description.layout.num_inputs[0]} input columns."
        )
    return _with_solver(description, solver)


def _with_solver(description: Description, solver: Solver) -> Description:
    if isinstance(description, Composite):
        return dataclasses.replace(description, parts=[_with_solver(part, solver) for part in description.parts])
    return dataclasses.replace(description, data=dataclasses.replace(description.data, solver=solver))


def _read_view(model: Any, view: Callable[[Any], Any], options: ReadOptions) -> Description:
    result = view(model)
    inner, input_map, output_map = result if isinstance(result, tuple) else (result, None, None)
    # The view may have changed its copy, or may stand for more than the original's own call. So check the copy.
    checked: dict | None = None if options.originals is None or inner is model else {}
    description = _read(inner, options._replace(originals=checked), skip_views=inner is model)
    if input_map is None and output_map is None:
        return description
    if not isinstance(description, GaussianProcess):
        raise UnsupportedError("register_model can put maps around a single GP only. Register each part.")
    if output_map is not None:
        description = description.wrapped(MapOutputs(replicate(output_map)))
    if input_map is not None:
        count = options.num_inputs or description.layout.num_inputs[0]
        description = dataclasses.replace(description, train_inputs=description.like.new_zeros(0, count))
        description = description.wrapped(MapInputs(replicate(input_map)), num_inputs=(count,))
    return description


def _read(model: Any, options: ReadOptions, skip_views: bool = False) -> Description:
    model.eval()  # on each member itself, as its own posterior does: a list's eval() passes over a member's override
    if not skip_views and (cls := next((cls for cls in type(model).__mro__ if cls in _VIEWS), None)):
        return _read_view(model, _VIEWS[cls], options)
    description = _read_by_kind(model, options)
    if isinstance(description, GaussianProcess):
        description = description if description.layout.outputs else description.wrapped(DropOutputs())
        if options.originals is not None and (description.traced is not None or is_botorch_model(model)):
            check(options.originals.get(id(model), model), description, options.posterior)
    return description


def _read_by_kind(model: Any, options: ReadOptions) -> Description:
    if is_botorch_model(model):
        from .botorch_models import read_botorch  # BoTorch is slow to import, and this user already has

        return read_botorch(model, options, _read)
    if isinstance(model, DeepGP):
        return read_deep(model, options, _read)
    if isinstance(model, DeepGPLayer):
        return read_layer(model, options)
    if isinstance(model, IndependentModelList):
        require_unchanged(model, IndependentModelList, ("__call__",))
        return Composite([_read(member, options) for member in model.models], PathList)
    if isinstance(model, Kernel):
        return read_kernel(model, options)
    if isinstance(model, KernelWithData):
        return read_tensors(model)
    if isinstance(model, ExactGP):
        return read_exact(model, options)
    if isinstance(model, ApproximateGP):
        require_unchanged(model, ApproximateGP, ("__call__",))
        return read_variational(model, options)
    raise UnsupportedError(
        f"{type(model).__name__} is not an ExactGP, ApproximateGP, DeepGP or BoTorch GP. Draw from the GPs inside it, "
        "or name the one it wraps with pw.register_model."
    )
