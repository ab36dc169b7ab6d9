"""The package keeps its shape: imports point one way, objects keep to their own, and a statement takes one step."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "gpytorch_pathwise"
SOURCES = {file.relative_to(PACKAGE).with_suffix("").parts: file.read_text() for file in PACKAGE.rglob("*.py")}
LAYERS = """
    errors utils ops bases tree solvers kernels features paths models updates prior_sampler sampler
    bo compat ax deep dynamics diagnostics old_names __init__
""".split()  # noqa: SIM905


def nodes(source, kind):
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, kind)]


def faults_of(find):
    """What `find(module, source)` yields anywhere in the package."""
    return [f"{'.'.join(module)}: {fault}" for module, source in SOURCES.items() for fault in find(module, source)]


def imported_paths(module, source):
    """The dotted path of each import, by a statement or by a call such as `importlib.import_module`."""
    package = ["gpytorch_pathwise", *module[:-1]]
    for node in nodes(source, ast.Import):
        yield from (alias.name for alias in node.names)
    for node in nodes(source, ast.ImportFrom):
        start = package[: len(package) + 1 - node.level] if node.level else []
        yield from (".".join([*start, *filter(None, [node.module]), alias.name]) for alias in node.names)
    for node in nodes(source, ast.Call):
        if not re.search(r"(import_module|__import__|resolve_name)$", ast.unparse(node.func)):
            continue
        name = getattr(node.args[0], "value", None)
        if isinstance(name, str) and not name.startswith("."):
            yield name
        elif module[0] != "paths" or len(node.args) > 1:  # storage imports the classes of other libraries by name
            yield "gpytorch_pathwise.old_names"  # it could be anything, so it counts as the highest


def upward_imports(module, source):
    for path in imported_paths(module, source):
        package, layer, *_ = [*path.split("."), "__init__"]
        height = LAYERS.index(layer if layer in LAYERS else "__init__")
        if package == "gpytorch_pathwise" and height > LAYERS.index(module[0]):
            yield path


def private_attributes_of_others(module, source):
    for node in nodes(source, ast.Attribute) if module != ("utils", "private") else ():
        is_private = re.match(r"_(?!_|replace$)", node.attr)  # `_replace` is a named tuple's public method
        if is_private and ast.unparse(node.value) not in ("self", "cls", "super()"):
            yield ast.unparse(node)


def packed_assignments(module, source):
    for node in nodes(source, ast.Assign):
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
            yield ast.unparse(node)


@pytest.mark.parametrize("find", [upward_imports, private_attributes_of_others, packed_assignments])
def test_the_package_has_no(find):
    assert faults_of(find) == []


@pytest.mark.parametrize(
    ("find", "source"),
    [
        (upward_imports, "from ..paths.base import Paths"),
        (upward_imports, "def f():\n    from .. import kernels"),
        (upward_imports, "import gpytorch_pathwise"),
        (upward_imports, "from gpytorch_pathwise import Paths"),
        (upward_imports, "importlib.import_module('gpytorch_pathwise.kernels')"),
        (upward_imports, "import_module('..kernels', __package__)"),
        (upward_imports, "__import__(name)"),
        (private_attributes_of_others, "self.sampler._update()"),
        (packed_assignments, "a, b = x, y"),
    ],
)
def test_each_fault_would_be_found(find, source):
    assert list(find(("bases", "formula"), source))


def test_no_two_classes_share_a_name():
    counts = Counter(node.name for source in SOURCES.values() for node in nodes(source, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_importing_is_quiet_and_leaves_slow_packages_for_later():
    code = (
        "import sys, gpytorch_pathwise\n"
        "assert not {'botorch.models', 'scipy.special', 'scipy.sparse', 'scipy.optimize'} & set(sys.modules)\n"
        "from gpytorch_pathwise import *"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout + done.stderr == "" and done.returncode == 0
