"""Find out what kind of model this is, describe a private copy of it, and check that against the original."""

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
from ..utils.precision import full_precision
from .check import check
from .deep import read_deep, read_layer
from .description import Composite, Description, GaussianProcess, ReadOptions
from .exact import read_exact, require_unchanged
from .model_state import stand_in_for
from .overrides import find_overrides, override_error, require_harmless, warn_of_other_posterior
from .prediction import exact_settings
from .tensors import KernelWithData, read_kernel, read_tensors
from .variational import read_variational

F = TypeVar("F", bound=Callable[..., Any])

#: For each registered model class, the function that names the supported model inside it.
_UNWRAPPERS: dict[type, Callable[[Any], Any]] = {}


def register_model(model_class: type) -> Callable[[F], F]:
    """Make a model class drawable, by naming the supported model inside it.

    Args:
        model_class: A subclass of `torch.nn.Module`.

    Returns:
        A decorator for a function that gets a private, eval-mode copy of the model. The function returns a supported
        model, or a tuple `(model, input_map, output_map)` whose draws are `output_map(model_draws(input_map(X)))`.
        The maps are `nn.Module`s or None. They treat each point alone, and `output_map` keeps its input's shape. If
        `input_map` changes the number of columns, pass `num_inputs` when drawing.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> import gpytorch_pathwise as pw
        >>> class Squashed(torch.nn.Module):
        ...     def __init__(self, gp):
        ...         super().__init__()
        ...         self.gp = gp
        >>> @pw.register_model(Squashed)
        ... def unwrap(model):
        ...     return model.gp, None, torch.nn.Sigmoid()
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = Squashed(SingleTaskGP(X, X[:, :1]))
        >>> bool((pw.sample_posterior(model, 4)(X) > 0).all())
        True
    """
    if not (isinstance(model_class, type) and issubclass(model_class, nn.Module)):
        raise TypeError(f"model_class must be a subclass of torch.nn.Module, but is {model_class!r}.")

    def register(function: F) -> F:
        _UNWRAPPERS[model_class] = function
        return function

    return register


def is_registered(model: nn.Module) -> bool:
    """Whether `register_model` says how to draw from `model`."""
    return isinstance(model, tuple(_UNWRAPPERS))


def describe(
    model: nn.Module,
    solver: Solver,
    num_inputs: int | None = None,
    *,
    posterior: bool = True,
    checked: bool = True,
    was_checked: bool = False,
) -> Description:
    """Describe `model`, leaving it as it is. In grad mode the description depends on its parameters.

    Args:
        model: Any supported model, or a bare kernel.
        solver: The solver that the observations are to use.
        num_inputs: The number of input columns, where the model has no data to tell it.
        posterior: Whether the observations are wanted.
        checked: Whether to compare the description with what `model` itself predicts.
        was_checked: Whether an earlier description has passed that check, so that overrides are known to be harmless.
    """
    like = floating_like(model)
    if like.dtype not in (torch.float32, torch.float64):
        raise UnsupportedError(f"The model must be in float32 or float64, but is in {like.dtype}. Call .float().")

    with exact_settings(), full_precision(like):
        if checked:  # Both sides of the check then come from one moment, even if another thread is training the model.
            model = stand_in_for(model)
        copy = snapshot(model)
        originals = None
        if checked:
            originals = {id(new): old for new, old in zip(copy.modules(), model.modules())}
        description = _describe_copy(copy, ReadOptions(posterior, num_inputs, originals, was_checked))

    if isinstance(description, GaussianProcess) and num_inputs is not None:
        accepted = description.layout.num_inputs
        if num_inputs not in accepted:
            raise ValueError(f"num_inputs is {num_inputs}, but the model has {accepted[0]} input columns.")
    return _with_solver(description, solver)


def _with_solver(description: Description, solver: Solver) -> Description:
    if isinstance(description, Composite):
        parts = [_with_solver(part, solver) for part in description.parts]
        return dataclasses.replace(description, parts=parts)
    data = dataclasses.replace(description.data, solver=solver)
    return dataclasses.replace(description, data=data)


def _describe_copy(model: Any, options: ReadOptions) -> Description:
    """Describe a private copy of a model, or of one member of a list."""
    model.eval()  # on each member itself, as its own posterior does: a list's eval() passes over a member's override
    for cls in type(model).__mro__:
        if cls in _UNWRAPPERS:
            return _describe_registered(model, _UNWRAPPERS[cls], options)
    return _describe_and_check(model, options)


def _describe_registered(model: Any, unwrap: Callable[[Any], Any], options: ReadOptions) -> Description:
    unwrapped = unwrap(model)
    if not isinstance(unwrapped, tuple):
        unwrapped = (unwrapped, None, None)
    inner, input_map, output_map = unwrapped

    # If `unwrap` returns the model itself, the user vouches for it, so skip the check. Otherwise check the inner model
    # against its own prediction, and not its original's, since `unwrap` may have changed it.
    if inner is model:
        description = _describe_and_check(inner.eval(), options._replace(originals=None))
    else:
        originals: dict[int, nn.Module] | None = None if options.originals is None else {}
        description = _describe_copy(inner, options._replace(originals=originals))

    if input_map is None and output_map is None:
        return description
    if not isinstance(description, GaussianProcess):
        raise UnsupportedError("register_model can put maps around a single GP only. Register each part.")
    if output_map is not None:
        description = description.wrapped(MapOutputs(replicate(output_map)))
    if input_map is not None:
        num_inputs = options.num_inputs or description.layout.num_inputs[0]
        unknown_inputs = description.like.new_zeros(0, num_inputs)  # the map has no known inverse
        description = dataclasses.replace(description, user_inputs=unknown_inputs)
        description = description.wrapped(MapInputs(replicate(input_map)), num_inputs=(num_inputs,))
    return description


def _describe_and_check(model: Any, options: ReadOptions) -> Description:
    overrides = [] if options.was_checked else find_overrides(model)
    if overrides and options.originals is None:
        raise override_error(model, overrides, "no check could be made that this is harmless")
    try:
        description = _describe_as_presented(model, options)
    except (ValueError, UnsupportedError):
        raise
    except Exception as error:
        if not overrides:
            raise
        raise override_error(model, overrides, "it cannot be read like its base class") from error
    if options.originals is None:
        return description

    original = options.originals.get(id(model), model)
    if overrides:
        require_harmless(original, overrides, description)
    if isinstance(description, Composite):
        return description  # each of its parts has been checked

    def read(small_model: Any) -> Any:
        return _describe_as_presented(snapshot(small_model).eval(), options._replace(originals=None))

    if description.traced is not None or is_botorch_model(model):  # a bare kernel has no prediction of its own
        check(original, description, options.posterior, read)
    if options.posterior:
        warn_of_other_posterior(original, description)
    return description


def _describe_as_presented(model: Any, options: ReadOptions) -> Description:
    """Describe a model, without a dimension for outputs if its own predictions have none."""
    description = _describe_by_class(model, options)
    if isinstance(description, Composite) or description.layout.outputs:
        return description
    return description.wrapped(DropOutputs())


def _describe_by_class(model: Any, options: ReadOptions) -> Description:
    if is_botorch_model(model):
        from .botorch_models import read_botorch  # BoTorch is slow to import, and this user already has

        return read_botorch(model, options, _describe_copy)
    if isinstance(model, DeepGP):
        return read_deep(model, options, _describe_copy)
    if isinstance(model, DeepGPLayer):
        return read_layer(model, options)
    if isinstance(model, IndependentModelList):
        require_unchanged(model, IndependentModelList, ("__call__",))
        return Composite([_describe_copy(member, options) for member in model.models], PathList)
    if isinstance(model, Kernel):
        return read_kernel(model, options)
    if isinstance(model, KernelWithData):
        return read_tensors(model)
    if isinstance(model, ExactGP):
        return read_exact(model, options)
    if isinstance(model, ApproximateGP):
        return read_variational(model, options)
    raise UnsupportedError(
        f"{type(model).__name__} is not an ExactGP, ApproximateGP, DeepGP or BoTorch GP. Draw from the GPs inside it, "
        "or name the one it wraps with pw.register_model."
    )
