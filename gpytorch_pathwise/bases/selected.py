"""A selection from the products of several bases' functions."""

import functools

import torch
from torch import Tensor, nn

from .base import Basis


class SelectedProducts(Basis, tag="selected products"):
    """The `M` functions `prod_i bases[i](x)[indices[i, :, j]]`, where a `TensorProduct` would have all products.

    Args:
        bases: The factors.
        indices: `(len(bases), P, M)`, which function of each factor goes into each product.
    """

    indices: Tensor

    def __init__(self, bases: list[Basis], indices: Tensor) -> None:
        super().__init__(indices=indices)
        self.bases = nn.ModuleList(bases)

    @property
    def per_draw(self) -> bool:  # type: ignore[override]
        return self.indices.shape[-2] > 1 or any(basis.per_draw for basis in self.bases)

    @property
    def size(self) -> int:
        return self.indices.shape[-1]

    def keep_draws(self, index: Tensor) -> None:
        if self.indices.shape[-2] > 1:
            self.indices = self.indices.index_select(-2, index)

    def forward(self, x: Tensor) -> Tensor:
        factors = []
        for basis, indices in zip(self.bases, self.indices):
            by_draw = basis(x).unflatten(-2, (len(indices), -1))  # (*B, P, N / P, F)
            selected = by_draw.gather(-1, indices.unsqueeze(-2).expand(*by_draw.shape[:-1], -1))
            factors.append(selected.flatten(-3, -2))
        return functools.reduce(torch.mul, factors)
