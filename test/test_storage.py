"""Stored states keep opening. `python test/test_storage.py` adds a fixture for each kind that has none."""

import re
from pathlib import Path

import pytest
import torch
import zoo
from gpytorch import kernels
from helpers import close, seeded, simple
from test_deep import Deep

import gpytorch_pathwise as pw
from gpytorch_pathwise.storage import FORMAT

FOLDER = Path(__file__).parent / "fixtures"
OPTIONS = {
    "weight space": {"update": "weight_space"},
    "exact prior": {"prior": "exact"},
    "own bases": {"independent_bases": True},
    "landmarks": {"landmarks": [[0.1, 0.2], [0.5, 0.9]]},
}
KINDS = [*zoo.MODELS, *OPTIONS, "prior", "conditioned", "deep"]


def make(kind):
    if kind in zoo.MODELS:
        model, T = zoo.build(kind)
        return pw.sample_posterior(model, 2, 4), T
    T = torch.rand(3, 2)
    if kind == "prior":
        return pw.sample_prior(kernels.RBFKernel(), 2, 4, num_inputs=2), T
    paths = pw.sample_posterior(Deep(True) if kind == "deep" else simple(), 2, 4, **OPTIONS.get(kind, {}))
    return paths.condition(T / 2, T[:, 0]) if kind == "conditioned" else paths, T


def file_of(kind, version):
    return FOLDER / f"format{version}" / (re.sub(r"\W+", "_", kind) + ".pt")


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", KINDS)
def test_stored_states_give_their_values(kind, version):
    stored, paths = torch.load(file_of(kind, version), weights_only=True), make(kind)[0]
    assert not torch.allclose(paths(stored["X"]), stored["values"])
    paths.load_state_dict(stored["state"])
    close(paths(stored["X"]), stored["values"], 1e-7)


def test_a_state_keeps_what_condition_needs_and_loads_inside_other_modules():
    (paths, T), other = make("conditioned"), torch.nn.Sequential(pw.sample_posterior(simple(5), (3, 1)))
    other.load_state_dict(torch.nn.Sequential(paths).state_dict())
    close(*(p.condition(T, T[:, 1], generator=seeded())(T / 3) for p in (paths, other[0])))


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (lambda: {**pw.sample_posterior(simple()).state_dict(), "format_version": torch.tensor(FORMAT + 1)}, "Upgrade"),
        (
            lambda: pw.sample_posterior(simple(kernel=kernels.ScaleKernel(kernels.MaternKernel(1.5)))).state_dict(),
            "another model.*order=1",
        ),
        (lambda: pw.sample_posterior(simple(d=3)).state_dict(), "another model.*widths"),
        (lambda: make("SingleTaskGP")[0].state_dict(), "another model"),
        (lambda: dict(list(pw.sample_posterior(simple()).state_dict().items())[:-1]), "missing"),
        (lambda: simple().state_dict(), "does not come from"),
    ],
)
def test_foreign_states_are_refused_and_change_nothing(state, words):
    paths, T = pw.sample_posterior(simple(), 2), torch.rand(3, 2)
    before = paths(T)
    with pytest.raises(RuntimeError, match=words):
        paths.load_state_dict(state())
    assert torch.equal(paths(T), before)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    for kind in KINDS:
        if not (file := file_of(kind, FORMAT)).exists():
            paths, T = make(kind)
            file.parent.mkdir(parents=True, exist_ok=True)
            torch.save({"X": T, "values": paths(T), "state": paths.state_dict()}, file)
