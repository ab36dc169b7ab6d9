"""Every call that a release accepted still binds to the same parameters, with the same defaults.

Each release has a record of its signatures, which is written once, from the code of that release:

    PYTHONPATH=<the release> python test/released/test_signatures.py test/fixtures/<its format>/signatures.json
"""

import functools
import importlib
import importlib.util
import inspect
import json
import sys
from inspect import Parameter
from pathlib import Path

import pytest
from gpytorch.kernels import RBFKernel

import gpytorch_pathwise as pw

FIXTURES = Path(__file__).parents[1] / "fixtures"
RECORDS = {"0.1.0": FIXTURES / "format1" / "signatures.json", "0.2.0": FIXTURES / "format2" / "signatures.json"}
SPECIAL_METHODS = ("__call__", "__getitem__", "__len__", "__enter__", "__exit__")
PROPERTIES = (property, functools.cached_property)

#: Defaults that have changed compatibly, as `(release, name, parameter): repr of the present default`.
CHANGED_DEFAULTS = {
    # None is 1,024 features, and more for tens of thousands of observations.
    ("0.1.0", "sample_posterior", "num_features"): "None",
    ("0.1.0", "sample_prior", "num_features"): "None",
    ("0.1.0", "PathSampler", "num_features"): "None",
    # None is 64 neighbours, or 30 where products go through a tree, which 0.1.0 did not have.
    ("0.1.0", "solvers.ConjugateGradients", "neighbours"): "None",
}

#: Parameters whose position has a new name, as `(release, name, parameter): present name`. The old keyword still works.
RENAMED_PARAMETERS = {("0.1.0", "Paths", "widths"): "num_inputs"}

#: Properties that have become attributes of the instance, each with a function that makes an instance.
INSTANCE_ATTRIBUTES = {"Paths.like": lambda: pw.sample_prior(RBFKernel(), num_inputs=1)}


# Recording


def is_simple(value):
    """Whether `repr(value)` is the same in every process, and tells the value from any other."""
    if type(value) is tuple:
        return all(is_simple(item) for item in value)
    return value is None or type(value) in (bool, int, float, str)


def describe_default(value):
    return repr(value) if is_simple(value) else "<object>"


def describe_parameters(signature):
    descriptions = []
    for parameter in signature.parameters.values():
        description = {"name": parameter.name, "kind": parameter.kind.name}
        if parameter.default is not Parameter.empty:
            description["default"] = describe_default(parameter.default)
        descriptions.append(description)
    return descriptions


def method_signature(cls, name):
    """The signature of a method as its caller sees it, without `self` or `cls`."""
    method = getattr(cls, name)
    if inspect.isfunction(inspect.getattr_static(cls, name)):
        method = functools.partial(method, None)
    return inspect.signature(method)


def is_ours(cls):
    return cls.__module__.partition(".")[0] == pw.__name__


def describe_class(cls):
    """The constructor is left out if another library defines it, since it then varies with that library's version."""
    owner = next(base for base in cls.__mro__ if "__init__" in vars(base) or "__new__" in vars(base))
    if is_ours(owner) or owner is object:
        return {"kind": "class", "parameters": describe_parameters(inspect.signature(cls))}
    return {"kind": "class"}


def describe_members(cls):
    """The public methods and properties that this package defines on `cls` or on its bases."""
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    members = {}
    for name in sorted(names):
        if name.startswith("_") and name not in SPECIAL_METHODS:
            continue
        member = inspect.getattr_static(cls, name)
        if isinstance(member, PROPERTIES):
            members[name] = {"kind": "property", "settable": getattr(member, "fset", None) is not None}
        elif isinstance(member, staticmethod | classmethod):
            members[name] = {"kind": "class method", "parameters": describe_parameters(method_signature(cls, name))}
        elif inspect.isfunction(member):
            members[name] = {"kind": "method", "parameters": describe_parameters(method_signature(cls, name))}
    return members


def describe_module(module, prefix=""):
    """Everything in `module.__all__` and in that of its submodules, by its dotted name below the package."""
    entries = {}
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            entries.update(describe_module(value, f"{prefix}{name}."))
        elif inspect.isclass(value):
            entries[prefix + name] = describe_class(value)
            for member, entry in describe_members(value).items():
                entries[f"{prefix}{name}.{member}"] = entry
        else:
            entries[prefix + name] = {"kind": "function", "parameters": describe_parameters(inspect.signature(value))}
    return entries


def record(file):
    entries = describe_module(pw)
    package = Path(pw.__file__).parent  # an import could find another installed version's module
    has_ax_module = (package / "ax.py").exists() or (package / "ax").exists()
    if has_ax_module and importlib.util.find_spec("ax"):
        entries.update(describe_module(importlib.import_module("gpytorch_pathwise.ax"), "ax."))
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    with open(file, "x") as stream:  # a record is never overwritten
        stream.write("{\n" + ",\n".join(lines) + "\n}\n")


# Checking


def released_entries():
    for release, file in RECORDS.items():
        for name, entry in json.loads(file.read_text()).items():
            yield pytest.param(release, name, entry, id=f"{release}-{name}")


def pytest_generate_tests(metafunc):
    """Read the records only under pytest, so that the recorder runs before they exist."""
    if "entry" in metafunc.fixturenames:
        metafunc.parametrize(("release", "name", "entry"), list(released_entries()))


def find_owner(name):
    """The module, class or instance that should hold the last part of the dotted `name`."""
    if name in INSTANCE_ATTRIBUTES:
        return INSTANCE_ATTRIBUTES[name]()
    if name.startswith("ax."):
        pytest.importorskip("ax")
        importlib.import_module("gpytorch_pathwise.ax")
    return functools.reduce(getattr, name.split(".")[:-1], pw)


def names_of(parameters, *kinds):
    return [parameter["name"] for parameter in parameters if parameter["kind"] in kinds]


def assert_binds(signature, by_position, by_keyword, renamed):
    """Pass each parameter its own released name as the argument, and see where the arguments arrive."""
    arguments = signature.bind(*by_position, **{name: name for name in by_keyword}).arguments
    for name in by_position:
        assert arguments.get(renamed.get(name, name)) == name, f"the position of {name} has another meaning"
    for name in by_keyword:
        assert arguments.get(name) == name, f"{name} is no longer a parameter"


def assert_accepts_released_calls(signature, parameters, renamed):
    required = [parameter for parameter in parameters if "default" not in parameter]
    for passed in (parameters, required):
        positional_only = names_of(passed, "POSITIONAL_ONLY")
        either = names_of(passed, "POSITIONAL_OR_KEYWORD")
        keyword_only = names_of(passed, "KEYWORD_ONLY")
        assert_binds(signature, positional_only + either, keyword_only, renamed)
        assert_binds(signature, positional_only, either + keyword_only, renamed)

    present = describe_parameters(signature)
    for kind in ("VAR_POSITIONAL", "VAR_KEYWORD"):
        assert names_of(present, kind) or not names_of(parameters, kind), f"the {kind} parameter is gone"
    if names_of(parameters, "VAR_POSITIONAL"):  # a new positional parameter would take the first of the further ones
        positional = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
        assert len(names_of(present, *positional)) == len(names_of(parameters, *positional))


def exceptions_for(table, release, name):
    return {key[2]: value for key, value in table.items() if key[:2] == (release, name)}


def test_released_calls_still_bind(release, name, entry):
    owner = find_owner(name)
    attribute = name.rpartition(".")[2]
    value = getattr(owner, attribute)
    if inspect.ismodule(owner):
        assert attribute in owner.__all__
        assert inspect.isclass(value) or entry["kind"] != "class"
    if entry["kind"] == "class method":
        assert isinstance(inspect.getattr_static(owner, attribute), staticmethod | classmethod)
    if entry["kind"] == "property":
        assert not inspect.isfunction(value), "the property has become a method"
        if entry["settable"] and isinstance(value, property):
            assert value.fset is not None, "the property can no longer be set"
    if "parameters" not in entry:
        return

    signature = method_signature(owner, attribute) if inspect.isclass(owner) else inspect.signature(value)
    assert_accepts_released_calls(signature, entry["parameters"], exceptions_for(RENAMED_PARAMETERS, release, name))

    expected = {parameter["name"]: parameter["default"] for parameter in entry["parameters"] if "default" in parameter}
    expected.update(exceptions_for(CHANGED_DEFAULTS, release, name))
    present = {parameter: describe_default(signature.parameters[parameter].default) for parameter in expected}
    assert present == expected


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, c=2, b=1: None,  # reordered
        lambda x, b=1, c=2: None,  # renamed
        lambda a, b=1, *, c=2: None,  # no longer positional
        lambda a, /, b=1, c=2: None,  # no longer a keyword
        lambda a, b, c=2: None,  # newly required
        lambda a, b=1, **options: None,  # swallowed
    ],
)
def test_a_broken_signature_is_noticed(changed):
    released = describe_parameters(inspect.signature(lambda a, b=1, c=2: None))
    assert_accepts_released_calls(inspect.signature(lambda a, b=1, c=2, d=3: None), released, {})
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts_released_calls(inspect.signature(changed), released, {})


if __name__ == "__main__":
    record(sys.argv[1])
