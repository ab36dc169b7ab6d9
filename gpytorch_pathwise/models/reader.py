"""The front door: find out what kind of model this is, and read a private copy of it."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from gpytorch import settings
from gpytorch.kernels import Kernel
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from torch import nn

from ..errors import UnsupportedError
from ..maps import MapInputs, MapOutputs, Scalar
from ..utils.modules import is_botorch_model, replicate, snapshot
from .deep import SETTINGS_LOCK, read_deep, read_layer
from .description import Description, Process, Reading
from .exact import read_exact, read_kernel, require_unchanged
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


@contextmanager
def exact_settings() -> Iterator[None]:
    """GPyTorch settings under which models give exact answers, whatever the user has set."""
    with SETTINGS_LOCK, ExitStack() as stack:
        for setting in (
            settings.fast_computations(False, False, False),
            settings.max_cholesky_size(2**62),
            settings.lazily_evaluate_kernels(True),
            settings.sgpr_diagonal_correction(True),
            settings.fast_pred_var(False),
            settings.skip_posterior_variances(False),
            settings.prior_mode(False),
            settings.trace_mode(False),
            settings.debug(False),
        ):
            stack.enter_context(setting)
        yield


def read(model: nn.Module, reading: Reading) -> Description:
    """Describe `model`, leaving it as it is. In grad mode the description depends on its parameters."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a GPyTorch or BoTorch model, but is a {type(model).__name__}.")
    with exact_settings():
        return _read(snapshot(model).eval(), reading)


def _read_view(model: Any, view: Callable[[Any], Any], reading: Reading) -> Description:
    result = view(model)
    inner, input_map, output_map = result if isinstance(result, tuple) else (result, None, None)
    description = _read(inner.eval(), reading, skip_views=inner is model)
    if input_map is None and output_map is None:
        return description
    if not isinstance(description, Process):
        raise UnsupportedError("register_model can put maps around a single GP only. Register each part.")
    if output_map is not None:
        description = description.wrapped(MapOutputs(replicate(output_map)))
    if input_map is not None:
        width = reading.num_inputs or description.layout.widths[0]
        description = dataclasses.replace(description, anchors=description.like.new_zeros(0, width))
        description = description.wrapped(MapInputs(replicate(input_map)), widths=(width,))
    return description


def _read(model: Any, reading: Reading, skip_views: bool = False) -> Description:
    name = type(model).__name__
    if not skip_views and (cls := next((cls for cls in type(model).__mro__ if cls in _VIEWS), None)):
        return _read_view(model, _VIEWS[cls], reading)
    if is_botorch_model(model):
        from .botorch_models import read_botorch  # BoTorch is slow to import, and this user already has

        return read_botorch(model, reading, _read)
    if isinstance(model, DeepGP):
        return read_deep(model, reading)
    if isinstance(model, DeepGPLayer):
        return read_layer(model, reading)
    if isinstance(model, Kernel):
        process = read_kernel(model, reading)
    elif isinstance(model, ExactGP):
        process = read_exact(model, reading)
    elif isinstance(model, ApproximateGP):
        require_unchanged(model, ApproximateGP, ("__call__",))
        process = read_variational(model, reading)
    else:
        raise UnsupportedError(
            f"{name} is not an ExactGP, ApproximateGP, DeepGP or BoTorch GP. Draw from the GPs inside it, or name "
            "the one it wraps with pw.register_model."
        )
    return process if process.layout.outputs else process.wrapped(Scalar())
