"""Call a model without any change to the user's own object, which another thread may be using."""

import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..utils import private
from ..utils.isolation import catch_library_warnings
from ..utils.modules import ATOMS, snapshot


def stand_in_for(model: nn.Module) -> nn.Module:
    """A copy of the user's model as it is now, to be called in its place. It shares the prediction caches, to read."""
    stand_in = snapshot(model)
    for duplicate, original in zip(stand_in.modules(), model.modules()):
        strategy = private.attributes(original).get("prediction_strategy")
        if strategy is not None:
            private.attributes(duplicate)["prediction_strategy"] = strategy
    return stand_in


@contextmanager
def restore_model_state(model: nn.Module) -> Iterator[list[warnings.WarningMessage]]:
    """Put a model in eval mode, without caches or gradients, and restore every attribute afterwards.

    Predictions write to some of its tensors and containers, so it holds copies of those for the time being. Other
    threads would see that, so `model` must be a copy of the user's, such as the result of `stand_in_for`.

    Yields:
        A list that collects the libraries' warnings. The user does not see them.
    """
    tables = [private.attributes(module) for module in model.modules()]
    saved_tables = [dict(attributes) for attributes in tables]
    try:
        with torch.no_grad(), catch_library_warnings() as caught_warnings:
            for attributes in tables:
                _replace_by_copies(attributes)
                private.drop_caches(attributes)
            model.eval()
            yield caught_warnings
    finally:
        for attributes, saved in zip(tables, saved_tables):
            attributes.update(saved)
            for name in attributes.keys() - saved.keys():
                del attributes[name]


def _replace_by_copies(attributes: dict[str, Any]) -> None:
    """Replace those of a module's attributes that a prediction might write to."""
    for name, value in attributes.items():
        # Most attributes are flags and empty tables of hooks, and skipping them saves time.
        if type(value) in ATOMS or (isinstance(value, dict) and not value):
            continue
        if name not in private.UNCHANGED_BY_PREDICTION:
            attributes[name] = _copy_tensors(value)


def _copy_tensors(value: Any) -> Any:
    """Copy tensors and the built-in containers around them. Any other object is shared."""
    value_type = type(value)
    if isinstance(value, Tensor):
        return value.clone()
    if value_type in (list, tuple, set):
        return value_type(_copy_tensors(item) for item in value)
    if value_type in (dict, OrderedDict) and value:
        return value_type((key, _copy_tensors(item)) for key, item in value.items())
    return value
