"""Every code block runs, and the reference is complete."""

import inspect
import re
from pathlib import Path

import pytest
import torch
from helpers import is_from_botorch

import gpytorch_pathwise as pw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    public = {
        f"{module.__name__}.{name}"
        for module in (pw, *parts)
        for name in module.__all__
        if not is_from_botorch(getattr(module, name))
    }
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.M))
    public |= {"gpytorch_pathwise.ax.pathwise_strategy", "gpytorch_pathwise.ax.thompson_strategy"}
    assert listed == public - {part.__name__ for part in parts}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    for name in re.findall(r"`((?:\w+/)+\w+\.py)`", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "gpytorch_pathwise" / name).exists(), name
