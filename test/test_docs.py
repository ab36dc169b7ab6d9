"""Every code block runs, and the package keeps its shape."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import gpytorch_pathwise as pw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("errors", "utils", "ops", "bases", "tree", "solvers", "kernels", "features", "paths", "models", "updates"),
    *("prior_sampler", "sampler", "bo", "compat", "ax", "deep", "dynamics", "diagnostics", "old_names", "__init__"),
]


@pytest.fixture(autouse=True)
def as_a_user(tmp_path, monkeypatch, seeded_float64):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_lead_somewhere(page):
    text = page.read_text()
    exec(compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), page.name, "exec"), {"__name__": "docs"})
    for target in re.findall(r"\]\(([\w/-]*\.[\w./-]+)[#)]", text):
        assert (page.parent / target).exists()


def test_the_reference_lists_every_public_name():
    parts = [getattr(pw, name) for name in pw.__all__ if inspect.ismodule(getattr(pw, name))]
    public = {f"{module.__name__}.{name}" for module in (pw, *parts) for name in module.__all__}
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.M))
    assert listed - {"gpytorch_pathwise.ax.thompson_strategy"} == public - {part.__name__ for part in parts}


def test_imports_run_one_way():
    for file in (package := ROOT / "gpytorch_pathwise").rglob("*.py"):
        parts = file.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert LAYERS.index(target.split(".")[0]) <= LAYERS.index(parts[0]), file


def test_importing_is_quiet_and_leaves_slow_packages_for_later():
    code = (
        "import sys, gpytorch_pathwise\n"
        "assert not {'botorch.models', 'scipy.special', 'scipy.sparse', 'scipy.optimize'} & set(sys.modules)\n"
        "from gpytorch_pathwise import *"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout + done.stderr == "" and done.returncode == 0
