"""Open states of format 1.

Format 1 has a header for each `Paths`: `format_version`, `sample_shape`, and `build`, the bytes of a JSON table from
each module's path to its class name, and from `path:attribute` to each plain attribute. It lists the buffers of a
module that occurs twice under both paths, but its class under the first only.
"""

import ast
import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .. import ops
from ..bases.base import ModuleBasis
from ..bases.covariances import CalledKernel
from ..bases.formula import Formula, stored_function, tag_of
from ..bases.stored import STORED, StoredModule
from ..utils import private
from ..utils.modules import replicate
from .attributes import plain_attributes, stored_attributes
from .transforms import BatchToOutputs, MapInputs

# The tag of each class of format 1. What else changed is in `_modernised`.
_TAGS = {
    **{"GaussianPaths": "gaussian paths", "Stack": "stack", "Difference": "difference", "DeepPaths": "deep paths"},
    **{"_Known": "deterministic member", "Encoder": "encoder", "Traced": "traced forward"},
    **{"Scalar": "drop outputs", "NewBatch": "new batch", "BatchToOutputs": "batch to outputs"},
    **{"TaskRows": "task rows", "AffineOutputs": "affine outputs"},
    **{"MapInputs": "map inputs", "MapOutputs": "map outputs", "Outcome": "outcome transform"},
    **{"Weighted": "term", "LocationScale": "location scale", "KernelUpdate": "posterior covariance"},
    **{"Fourier": "fourier", "Mapped": "module basis", "TensorProduct": "tensor product"},
    **{"Sections": "canonical basis", "_RadialSections": "canonical basis", "InterleavedBasis": "interleaved basis"},
    **{"Called": "called kernel", "Native": "with operator", "Scaled": "scaled", "Product": "product", "Sum": "sum"},
    **{"Radial": "radial", "Kronecker": "kronecker", "Finite": "finite rank", "Interleaved": "interleaved"},
    **{"DiagonalRoot": "diagonal root", "DenseRoot": "dense root", "CirculantRoot": "circulant root"},
    **{"KroneckerRoot": "kronecker root", "Galerkin": "galerkin", "Stencilled": "local basis"},
    **{"Pencil": "pencil", "SparseMatrix": "sparse matrix", "Hats": "hat functions"},
    **{"Mix": "mix", "GalerkinRoot": "galerkin root", "_OnColumns": "on columns"},  # these have no class any more
}
# The classes that are now a `Formula`, and the tags of their functions.
_FORMULAS = {
    **{"RationalQuadratic": "rational quadratic", "RadialWithGradient": "radial with gradient", "Periodic": "periodic"},
    **{"_Downsampled": "downsampled", "_Decay": "exponential decay", "_Bias": "fidelity bias"},
    **{"_Eigenfunctions": "eigenfunctions", "Indicators": "indicators", "CubicGrid": "cubic grid"},
    **{"BoxWaves": "box waves", "Harmonics": "harmonics", "NodeValues": "node values", "VertexValues": "vertex values"},
    **{"Monomials": "monomials", "AffineInputs": "affine inputs"},
}
_TAGS.update(_FORMULAS)
_WITHOUT_A_CLASS = ("mix", "galerkin root", "on columns", *_FORMULAS.values())
_RENAMED = {
    **{"rates": "inverse_lengthscales", "spread": "scale_tril", "anchors": "train_inputs", "widths": "num_inputs"},
    **{"steps": "transforms", "covariance": "kernel", "prior_draw": "prior_terms"},
}
# Buffers that may be None, and are then absent from a state.
_OPTIONAL = {"gaussian paths": "noise", "encoder": "constant", "traced forward": "constant", "fourier": "labels"}
# The child in which a class holds a module of the user's, of GPyTorch or of BoTorch.
_BORROWED = {
    **{"traced forward": "model", "deterministic member": "model", "deep paths": "network", "called kernel": "kernel"},
    **dict.fromkeys(("map inputs", "map outputs", "outcome transform"), "transform"),
    "module basis": "maps",
}
_HEADER = ("format_version", "build", "sample_shape")


def stored_class(tag: str) -> Any:
    """The class with this tag."""
    return STORED[tag]


def needs_model(name: str) -> RuntimeError:
    """The error for draws that hold the code of the class `name`."""
    return RuntimeError(
        f"These draws hold a module that is not stored as tensors alone, {name}, so they cannot be rebuilt without the "
        "model. Draw again from a model of the same build, and call load_state_dict(state) on those draws."
    )


def another_model(faults: list[str]) -> RuntimeError:
    """The error for a state that does not fit the paths that it is loaded into."""
    return RuntimeError(
        f"state_dict comes from paths of another model: {'; '.join(faults[:3])}. Load it into paths drawn from a "
        "model of the same build, or use pw.Paths.from_state_dict."
    )


def differences(stored: Mapping[str, Any], own: Mapping[str, Any], path: str) -> list[str]:
    """Where two tables disagree. What only one has comes from another version of GPyTorch or BoTorch."""
    keys = [key for key in own if json.dumps(stored.get(key, own[key])) != json.dumps(own[key])]
    return [f"{path}{':' * bool(path)}{key} is {stored[key]} there and {own[key]} here" for key in keys]


def _profile(text: str) -> ops.Profile:
    """From `"Gaussian()"`, `"Matern(order=1)"` or `"Compact(power=3, coefficients=(1, 4))"`."""
    call: Any = ast.parse(text, mode="eval").body
    fields = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    if "power" in fields:
        return ops.Profile("compact", fields["coefficients"], fields["power"])
    return ops.matern(fields["order"] + 0.5) if fields else ops.RBF


def _narrow_first(basis: Any, weights: Tensor) -> Tensor:
    """Reorder weights `(..., F)`: a tensor product's used to run over its wide factor first."""
    if basis.tag != "tensor product":
        return weights
    return _narrow_first(basis.wide, weights.unflatten(-1, (basis.wide.size, -1)).mT).flatten(-2)


class _Migration:
    """Builds today's modules from the entries of one state."""

    def __init__(self, state: Mapping[str, Any], receiver: nn.Module | None) -> None:
        self.state, self.receiver = state, receiver
        self.build = json.loads(bytes(state["build"].to(torch.uint8).tolist()))
        self.made: dict[str, nn.Module] = {}
        self.borrowed: Counter[str] = Counter()

    def below(self, path: str) -> dict[str, Tensor]:
        """The tensors under `path`, which is empty or ends in a dot."""
        return {key[len(path) :]: value for key, value in self.state.items() if key.startswith(path)}

    def attributes(self, path: str) -> dict[str, Any]:
        start = f"{path[:-1] or 'paths'}:"
        return {key[len(start) :]: value for key, value in self.build.items() if key.startswith(start)}

    def children(self, path: str) -> list[str]:
        """In the order in which they were registered, which is that of both tables."""
        keys = [key[len(path) :] + "." for key in self.build if key.startswith(path) and ":" not in key]
        names = [key.partition(".")[0] for key in (*keys, *self.below(path)) if "." in key and key != "paths."]
        return sorted(set(names), key=int) if all(map(str.isdigit, names)) else list(dict.fromkeys(names))

    def first_path(self, path: str) -> str:
        """The path under which the class of the module at `path` is listed."""
        if not path or path[:-1] in self.build:
            return path
        tensors = self.below(path)
        for other in (key + "." for key, name in self.build.items() if ":" not in key and name in _TAGS):
            twin = self.below(other)
            if twin.keys() == tensors.keys() and all(torch.equal(twin[key], tensors[key]) for key in twin):
                return other
        raise KeyError(path[:-1])

    def module(self, path: str) -> Any:
        if (path := self.first_path(path)) in self.made:
            return self.made[path]
        name = self.build[path[:-1] or "paths"]
        if name in ("ModuleList", "FeatureDraw"):
            return nn.ModuleList([self.module(f"{path}{child}.") for child in self.children(path)])
        tag = _TAGS[name]
        new: Any = object.__new__(StoredModule if tag in _WITHOUT_A_CLASS else stored_class(tag))
        self.made[path] = new
        nn.Module.__init__(new)
        new.training = False
        for key, value in self.attributes(path).items():
            value = tuple(value) if isinstance(value, list) else _profile(value) if key == "profile" else value
            setattr(new, _RENAMED.get(key, key), value)
        for key in _OPTIONAL[tag].split() if tag in _OPTIONAL else ():
            new.register_buffer(key, None)
        for key, tensor in self.below(path).items():
            if "." not in key and key not in _HEADER:
                private.tables(new)[1][_RENAMED.get(key, key)] = tensor
        for child in self.children(path):
            if child != _BORROWED.get(tag):
                new.add_module(_RENAMED.get(child, child), self.module(f"{path}{child}."))
        if tag in _BORROWED:
            new.add_module(_BORROWED[tag], self.borrow(tag, f"{path}{_BORROWED[tag]}."))
        if path + "sample_shape" in self.state:
            new.sample_shape = torch.Size(int(size) for size in self.state[path + "sample_shape"])
            new.batch_shape, new.num_outputs = torch.Size(new.batch_shape), vars(new).get("num_outputs")
        self.made[path] = new = _modernised(tag, new)
        return new

    def borrow(self, tag: str, path: str) -> nn.Module:
        """The receiver's module in the same place, with the stored tensors."""
        name = self.build.get(path[:-1], "a kernel")
        kind = name if tag == "called kernel" and path[:-1] in self.build else tag
        self.borrowed[kind] += 1
        if tag == "module basis":
            try:  # this package's own eigenfunctions need no lender
                name = self.build.get(path + "0", "a feature map")
                if self.children(path):
                    return nn.ModuleList([self.module(f"{path}{child}.") for child in self.children(path)])
            except KeyError:
                pass
        if self.receiver is None:
            raise needs_model(name)
        modules = [found for module in self.receiver.modules() for found in (module, vars(module).get("_source"))]
        owners = [module for module in modules if getattr(type(module), "tag", None) == tag]
        held = [getattr(owner, _BORROWED[tag]) for owner in owners]
        held = [module for module in held if kind in (tag, type(module).__name__) and not _was_a_class(module)]
        if len(held) < self.borrowed[kind]:
            raise another_model([f"it holds {name}, and these draws do not"])
        root = replicate(held[self.borrowed[kind] - 1])
        self.fill(root, path)
        return root

    def fill(self, module: nn.Module, path: str) -> None:
        """Give a borrowed module the tensors under `path`, if it is built as the stored one was."""
        _, buffers, children = private.tables(module)
        name, stored = type(module).__name__, self.build.get(path[:-1])
        faults = differences(self.attributes(path), plain_attributes(module), path[:-1])
        if stored not in (None, name) and getattr(module, "tag", None) is None:
            faults.append(f"{path[:-1]} is a {stored} there and a {name} here")
        tensors = {
            key: value for key, value in self.below(path).items() if "." not in key and key not in private.CACHES
        }
        present = {key for key, value in buffers.items() if value is not None}
        faults += [f"{path}{key} is missing on one side" for key in sorted(present ^ set(tensors))]
        if faults:
            raise another_model(faults)
        buffers.update(tensors)
        for key, child in list(children.items()):
            if path + key + ".format_version" in self.state:  # the draws of a deep GP's layer
                children[key] = self.module(f"{path}{key}.")
            elif child is not None:
                self.fill(child, f"{path}{key}.")


def _was_a_class(held: nn.Module) -> bool:
    """Whether the kernel, transform or basis around `held` was a class of its own in format 1, and so lends nothing."""
    if isinstance(held, nn.ModuleList):
        return isinstance(held[0], Formula) and tag_of(held[0].function) in ("indicators", "monomials")
    return isinstance(held, Formula)


def _as_formula(tag: str, module: nn.Module) -> nn.Module:
    """The `Formula` for `module`, inside a kernel, basis or transform if `module` was one."""
    parameters = {**private.tables(module)[1], **private.tables(module)[2], **stored_attributes(module)}
    columns, outputs = parameters.pop("columns", parameters.pop("column", None)), parameters.pop("outputs", 1)
    function = Formula(stored_function(tag), **parameters)
    if tag == "indicators":
        return ModuleBasis([function], columns, parameters["count"])
    if tag == "monomials":
        return ModuleBasis([function], None, len(parameters["powers"]))
    if tag == "affine inputs":
        return MapInputs(function)
    return function if columns is None else CalledKernel(function, columns, outputs)


def _modernised(tag: str, module: Any) -> Any:
    """Finish a module whose layout, and not only whose names, has changed."""
    buffers, children = private.tables(module)[1:]
    if tag in _FORMULAS.values():
        return _as_formula(tag, module)
    if tag == "on columns":
        return CalledKernel(module.base, module.columns)
    if tag == "galerkin root":
        return module.equation.at(module.lengthscale)
    if tag == "mix":
        return BatchToOutputs(module.dim, [module.coefficients.squeeze(-2).movedim(module.dim - 1, -1)])
    if tag == "batch to outputs":
        module.num_factors = 0
    elif tag == "encoder":
        module.register_module("mean_module", None)
    elif tag == "fourier":
        module.origin = module.origin.unsqueeze(0)
    elif tag == "module basis":
        module.count = buffers.pop("shape").shape[1]
    elif tag == "canonical basis":
        return module.kernel.canonical_basis(module.centres)
    elif tag == "finite rank":
        module.outputs = 1
    elif tag == "traced forward":
        module.shares_inputs = False
        module.register_module("mean_module", None)
    elif tag == "term":
        weights, basis = module.weights.transpose(-3, -1), module.basis  # it was (*B, F, T, S)
        if basis.tag == "interleaved basis":
            weights, basis = weights.squeeze(-2).unflatten(-1, (basis.outputs, -1)), basis.basis
        module.weights = _narrow_first(basis, weights)
    elif tag == "gaussian paths":
        module.gp_shape = torch.Size([*vars(module).pop("latent_batch"), vars(module).pop("latent_outputs")])
        del module.kernel_width, module.remembers
        prior, update = children.pop("prior_terms"), children.pop("update_draw")
        module.prior_terms = prior if isinstance(prior, nn.ModuleList) else nn.ModuleList([prior])
        module.register_module("covariance", None if isinstance(update, nn.ModuleList) else update)
        if not isinstance(update, nn.ModuleList):  # the weights used to be expanded at the first call
            weights = private.tables(update)[1].pop("weights")
            update.register_buffer("weight_sizes", update.sizes_of(weights))
            update = nn.ModuleList(update.kernel.expand(update.centres, weights) if weights.shape[-2] else ())
        module.update_terms = update
        module.register_module("features", None)
        module.register_module("function", None)
    return module


def migrate(state: Mapping[str, Any], receiver: nn.Module | None) -> Any:
    """Paths with the values of a format 1 state. A user's own modules are copied from `receiver`."""
    return _Migration(state, receiver).module("")
