"""Bring the modules whose layout has changed since format 1, and not only their names, into today's layout.

Each function takes a module that holds what format 1 stored, under today's names, and whose children are already
upgraded. It returns that module or a replacement.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...bases.base import ModuleBasis
from ...bases.covariances import CalledKernel
from ...bases.formula import Formula, stored_function
from ...utils import private
from ..transforms import BatchToOutputs, MapInputs
from .attributes import stored_attributes
from .format1_names import FORMULA_CLASSES
from .reflection import buffers_of, children_of


def upgrade(module: nn.Module, tag: str) -> nn.Module:
    """Today's form of a format 1 module with this tag."""
    if tag in FORMULA_CLASSES.values():
        return _as_formula(module, tag)
    if tag in _UPGRADES:
        return _UPGRADES[tag](module)
    return module


def _as_formula(module: nn.Module, tag: str) -> nn.Module:
    """The `Formula` for `module`, inside a kernel, basis or transform if `module` was one."""
    parameters = buffers_of(module) | children_of(module) | stored_attributes(module)
    # These belong to the kernel or basis around the formula.
    single_column = parameters.pop("column", None)
    columns = parameters.pop("columns", single_column)
    num_outputs = parameters.pop("outputs", 1)

    formula = Formula(stored_function(tag), **parameters)
    if tag == "indicators":
        return ModuleBasis([formula], columns, parameters["count"])
    if tag == "monomials":
        return ModuleBasis([formula], None, len(parameters["powers"]))
    if tag == "affine inputs":
        return MapInputs(formula)
    if columns is None:
        return formula
    return CalledKernel(formula, columns, num_outputs)


def _upgrade_on_columns(kernel: Any) -> nn.Module:
    return CalledKernel(kernel.base, kernel.columns)


def _upgrade_finite_rank(kernel: Any) -> nn.Module:
    kernel.outputs = 1
    return kernel


def _upgrade_galerkin_root(root: Any) -> nn.Module:
    return root.equation.at(root.lengthscale)


def _upgrade_mix(transform: Any) -> nn.Module:
    """The mixing coefficients become the only Kronecker factor; this inverts `BatchToOutputs.coefficients`."""
    factor = transform.coefficients.squeeze(-2).movedim(transform.dim - 1, -1)
    return BatchToOutputs(transform.dim, [factor])


def _upgrade_batch_to_outputs(transform: Any) -> nn.Module:
    transform.num_factors = 0
    return transform


def _upgrade_encoder(encoder: Any) -> nn.Module:
    encoder.register_module("mean_module", None)
    return encoder


def _upgrade_traced_forward(encoder: Any) -> nn.Module:
    encoder.shares_inputs = False
    return _upgrade_encoder(encoder)


def _upgrade_fourier(basis: Any) -> nn.Module:
    basis.origin = basis.origin.unsqueeze(0)
    return basis


def _upgrade_module_basis(basis: Any) -> nn.Module:
    """The number of functions used to be the second size of a buffer."""
    shape_buffer = buffers_of(basis).pop("shape")
    basis.count = shape_buffer.shape[1]
    return basis


def _upgrade_canonical_basis(basis: Any) -> nn.Module:
    """The kernel now chooses the class of its canonical basis."""
    return basis.kernel.canonical_basis(basis.centres)


def _upgrade_term(term: Any) -> nn.Module:
    weights = term.weights.transpose(-3, -1)  # from (*B, F, T, S) to (*B, S, T, F)
    basis = term.basis
    if basis.tag == "interleaved basis":  # the weights of all outputs used to form one row
        weights = weights.squeeze(-2).unflatten(-1, (basis.outputs, -1))
        basis = basis.basis
    term.weights = _with_narrow_factor_first(weights, basis)
    return term


def _with_narrow_factor_first(weights: Tensor, basis: Any) -> Tensor:
    """Reorder weights `(..., F)`. Those of a tensor product used to run over its wide factor first."""
    if basis.tag != "tensor product":
        return weights
    by_factor = weights.unflatten(-1, (basis.wide.size, -1)).mT  # (..., narrow size, wide size)
    return _with_narrow_factor_first(by_factor, basis.wide).flatten(-2)


def _upgrade_gaussian_paths(paths: Any) -> nn.Module:
    attributes = private.attributes(paths)
    gp_batch_shape = attributes.pop("latent_batch")
    num_gp_outputs = attributes.pop("latent_outputs")
    paths.gp_shape = torch.Size([*gp_batch_shape, num_gp_outputs])
    del paths.kernel_width
    del paths.remembers

    children = children_of(paths)
    prior = children.pop("prior_terms")
    update = children.pop("update_draw")
    paths.prior_terms = prior if isinstance(prior, nn.ModuleList) else nn.ModuleList([prior])
    if isinstance(update, nn.ModuleList):  # a weight-space update, which was stored without its covariance
        paths.register_module("covariance", None)
        paths.update_terms = update
    else:
        paths.register_module("covariance", update)
        paths.update_terms = _extract_update_terms(update)
    paths.register_module("features", None)
    paths.register_module("function", None)
    return paths


def _extract_update_terms(covariance: Any) -> nn.ModuleList:
    """Take the update's weights out of a posterior covariance, which used to expand them at its first call."""
    weights = buffers_of(covariance).pop("weights")
    covariance.register_buffer("weight_sizes", covariance.sizes_of(weights))
    if weights.shape[-2] == 0:  # a prior draw
        return nn.ModuleList()
    return nn.ModuleList(covariance.kernel.canonical_terms(covariance.centres, weights))


_UPGRADES: dict[str, Callable[[Any], nn.Module]] = {
    "on columns": _upgrade_on_columns,
    "finite rank": _upgrade_finite_rank,
    "galerkin root": _upgrade_galerkin_root,
    "mix": _upgrade_mix,
    "batch to outputs": _upgrade_batch_to_outputs,
    "encoder": _upgrade_encoder,
    "traced forward": _upgrade_traced_forward,
    "fourier": _upgrade_fourier,
    "module basis": _upgrade_module_basis,
    "canonical basis": _upgrade_canonical_basis,
    "term": _upgrade_term,
    "gaussian paths": _upgrade_gaussian_paths,
}
