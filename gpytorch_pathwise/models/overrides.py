"""Find the methods by which a model may predict in a way of its own, and try whether they change anything.

The check of a description compares marginals at a few points. An override could pass that and still change the
correlations, or the values elsewhere. So it must also give the same joint prediction as the method that it replaces.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor

from ..errors import UnsupportedError, warn
from ..paths.transforms import with_num_inputs
from ..utils import private
from ..utils.modules import full_name, is_botorch_model, is_instance, snapshot
from . import botorch_names
from .check import POSTERIOR_SIZE_LIMIT
from .cut_down import cut_down
from .description import Description, GaussianProcess, processes
from .inputs import evenly_spaced, has_fractions, irregular_fractions, unit_cube_points
from .model_state import restore_model_state
from .prediction import on_device, predict
from .round_off import differs, epsilon

# Predictions are compared at about this many values over all outputs, but at no fewer points than the minimum.
_NUM_VALUES = 64
_MIN_POINTS = 4
# A harmless override changes a prediction by at most this many epsilons of its largest entry.
_TOLERANCE_IN_EPS = 1e3

# These classes have their own versions of ExactGP's methods, which their readers know.
_CLASSES_WITH_KNOWN_OVERRIDES = (
    botorch_names.ORTHOGONAL_ADDITIVE,
    botorch_names.HIGHER_ORDER,
    botorch_names.LATENT_KRONECKER,
)
# The posteriors of these classes hold no covariance that could be compared.
_WITHOUT_COVARIANCE = (botorch_names.HIGHER_ORDER, botorch_names.LATENT_KRONECKER)


class Override(NamedTuple):
    """A `method` of the submodule at `path` that takes the place of that of the class `base`."""

    path: str
    method: str
    base: type


def find_overrides(model: Any) -> list[Override]:
    """The overrides of the methods that lead from `forward` to the model's prediction."""
    overrides = []
    path = ""
    if is_botorch_model(model):
        from .botorch_models import known_posterior_class  # BoTorch is slow to import, so not at the top.

        base = known_posterior_class(model)
        if base is None:
            return []  # No reader takes this model.
        if type(model).posterior is not base.posterior or "posterior" in private.attributes(model):
            overrides.append(Override("", "posterior", base))
        if is_instance(model, botorch_names.APPROXIMATE):
            path = "model"
    return overrides + _overrides_of_gp(model.get_submodule(path), path)


def _overrides_of_gp(gp: Any, path: str) -> list[Override]:
    """The overrides of GPyTorch's own methods in `gp`, which is the model's submodule at `path`."""
    candidates = []
    if isinstance(gp, ExactGP):
        base = next((cls for cls in type(gp).__mro__ if full_name(cls) in _CLASSES_WITH_KNOWN_OVERRIDES), ExactGP)
        candidates = [Override(path, method, base) for method in private.PREDICTION_HOOKS if hasattr(base, method)]
    elif isinstance(gp, ApproximateGP) and not isinstance(gp, DeepGPLayer):
        candidates = [Override(path, "__call__", ApproximateGP)]
    overrides = []
    for candidate in candidates:
        if getattr(type(gp), candidate.method) is not getattr(candidate.base, candidate.method):
            overrides.append(candidate)
    return overrides


def override_error(model: Any, overrides: list[Override], finding: str) -> UnsupportedError:
    """The error for a model whose `overrides` are not known to be harmless. `finding` is a clause that says why."""
    name = type(model).__name__
    methods = " and ".join(override.method for override in overrides)
    return UnsupportedError(
        f"Draws would not match {name}: {name} overrides {methods}, and {finding}. Move the change into forward or "
        "a transform, or describe the model with pw.register_model."
    )


@torch.no_grad()
def require_harmless(model: Any, overrides: list[Override], description: Description) -> None:
    """Refuse `model` unless it predicts just as it would without its `overrides`. `model` is not changed."""
    has_covariance = not any(is_instance(model, name) for name in _WITHOUT_COVARIANCE)
    test_sets = _test_sets(processes(description)[0]) if has_covariance else ()
    for x in test_sets:
        try:
            copy = _affordable_copy(model, description)
            with restore_model_state(copy), on_device(x):
                actual = _summary(predict(copy, x.clone()))
                # This copy is made after that call, which may have drawn the starting values of q(u).
                plain = _without_overrides(copy, overrides)
                expected = _summary(predict(plain, x.clone()))
        except Exception:  # A point may lie outside the model's domain, which it may report with any kind of error.
            continue
        if not all(bool(values.isfinite().all()) for values in expected.tensors):
            continue
        if not _are_same(actual, expected):
            raise override_error(model, overrides, "that changes its prediction")
        return
    raise override_error(model, overrides, "it gave no Gaussian prediction that could show this to be harmless")


@torch.no_grad()
def warn_of_other_posterior(model: Any, gp: GaussianProcess) -> None:
    """Warn if a GPyTorch model, whose draws follow `model(X)`, has a `posterior` method that says otherwise."""
    if is_botorch_model(model) or not callable(getattr(model, "posterior", None)):
        return
    for x in _test_sets(gp):
        is_different = None
        with suppress(Exception):  # The method is the user's own, and may take or return anything.
            copy = _affordable_copy(model, gp)
            with restore_model_state(copy), on_device(x):
                is_different = _marginals_differ(copy.posterior(x.clone()), predict(copy, x.clone()))
        if is_different:
            warn(
                f"{type(model).__name__} is no BoTorch model, so its draws follow model(X). Its posterior(X) gives "
                "another distribution. If that one is wanted, say how it follows from model(X) with "
                "pw.register_model; observation noise has to be added to the values of the draws."
            )
        if is_different is not None:
            return


def _marginals_differ(first: Any, second: Any) -> bool:
    if first.mean.numel() != second.mean.numel():
        return True
    means_differ = differs(first.mean.flatten(), second.mean.flatten())
    return means_differ or differs(first.variance.flatten(), second.variance.flatten())


def _affordable_copy(model: Any, description: Description) -> Any:
    """A copy of the model, which is cut down if its prediction would cost too much."""
    sizes = [gp.shape.numel() * len(gp.user_inputs) for gp in processes(description)]
    return snapshot(model) if max(sizes) < POSTERIOR_SIZE_LIMIT else cut_down(model)


def _without_overrides(model: Any, overrides: list[Override]) -> Any:
    """A copy of `model` that has the methods of the base classes again."""
    plain = snapshot(model)
    for override in overrides:
        module = plain.get_submodule(override.path)
        private.attributes(module).pop(override.method, None)
        cls = type(module)
        namespace = {override.method: getattr(override.base, override.method)}
        module.__class__ = type(cls.__name__, (cls,), namespace)
    return plain


def _test_sets(gp: GaussianProcess) -> Iterator[Tensor]:
    """Sets of test points `(N, d)`: beyond, between and on the data. Whole numbers stay whole."""
    num_points = max(_NUM_VALUES // (gp.layout.outputs or 1), _MIN_POINTS)
    for num_inputs in gp.layout.num_inputs:
        known_points = with_num_inputs(gp.user_inputs, num_inputs, gp.layout.transforms)
        if len(known_points) == 0:
            known_points = unit_cube_points(num_inputs, like=gp.like)
        starts = known_points[evenly_spaced(num_points, known_points)]
        ends = starts.roll(num_points // 2, 0)
        is_continuous = has_fractions(known_points)
        fractions = irregular_fractions(num_points, like=starts).unsqueeze(-1)
        wide_fractions = 3 * fractions - 1  # from -1 to 2
        yield torch.where(is_continuous, starts.lerp(ends, wide_fractions), starts)
        yield torch.where(is_continuous, starts.lerp(ends, fractions), starts)
        yield starts


class _Summary(NamedTuple):
    """All that fixes the distribution of a prediction: the classes that make it up, and their moments."""

    classes: list[type]
    tensors: list[Tensor]


def _summary(prediction: Any) -> _Summary:
    """Summarize a normal distribution, or a BoTorch posterior that is made of normal distributions."""
    if isinstance(prediction, MultivariateNormal):
        return _Summary([type(prediction)], [prediction.mean, prediction.covariance_matrix])

    tensors = []
    if is_instance(prediction, botorch_names.TRANSFORMED_POSTERIOR):
        inner, transform_samples = private.transformed_posterior(prediction)
        members = [inner]
        tensors.append(transform_samples(inner.mean + inner.variance.sqrt()))
    else:
        members = getattr(prediction, "posteriors", None) or [prediction.distribution]

    classes = [type(prediction)]
    for summary in map(_summary, members):
        classes.extend(summary.classes)
        tensors.extend(summary.tensors)
    return _Summary(classes, tensors)


def _are_same(actual: _Summary, expected: _Summary) -> bool:
    """Whether two predictions have the same classes and, up to round-off, the same moments."""
    if actual.classes != expected.classes:
        return False
    for values, expected_values in zip(actual.tensors, expected.tensors):
        if values.shape != expected_values.shape:
            return False
        tolerance = _TOLERANCE_IN_EPS * epsilon(expected_values) * expected_values.abs().max()
        if not bool(((values - expected_values).abs() <= tolerance).all()):
            return False
    return True
