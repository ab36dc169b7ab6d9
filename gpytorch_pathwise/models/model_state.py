"""Call a user's own model without leaving any change in it."""

import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..utils import private
from ..utils.modules import ATOMS


@contextmanager
def restore_model_state(model: nn.Module) -> Iterator[list[warnings.WarningMessage]]:
    """Put the user's own model in eval mode, without caches or gradients, and restore every attribute afterwards.

    No copy is sure to behave as the original does, so the original has to be called. Predictions write to some of its
    tensors and containers, so it holds copies of those for the time being.

    Yields:
        A list that collects the warnings. The user does not see them.
    """
    tables = [private.attributes(module) for module in model.modules()]
    saved_tables = [dict(attributes) for attributes in tables]
    try:
        with torch.no_grad(), warnings.catch_warnings(record=True) as caught_warnings:
            warnings.simplefilter("always")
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
