"""Every public function and class documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest
import torch
from helpers import is_from_botorch

import gpytorch_pathwise as pw

MODULES = [pw, *(getattr(pw, name) for name in pw.__all__ if inspect.ismodule(getattr(pw, name)))]
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name)) and not is_from_botorch(getattr(module, name))
}


def documented_arguments(docstring):
    """The names that the sections Args and Attributes explain."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", docstring, re.M)
    return set(re.findall(r"^ {4}\**(\w+):", "".join(sections), re.M))


def assert_documents(function, docstring):
    signature = inspect.signature(function)
    assert set(signature.parameters) - {"self", "cls"} <= documented_arguments(docstring), function
    if inspect.isroutine(function) and signature.return_annotation not in (None, "None"):
        assert "\nReturns:\n" in docstring, function


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_results_are_documented(name):
    value = PUBLIC[name]
    if not (inspect.isclass(value) and issubclass(value, Exception)):
        assert_documents(value, inspect.getdoc(value))


@pytest.mark.parametrize("name", PUBLIC)
def test_examples_run(name, tmp_path, monkeypatch):
    """Each starts from an empty namespace and torch's default dtype, as in a new interpreter."""
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    assert "Example:\n" in PUBLIC[name].__doc__
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
