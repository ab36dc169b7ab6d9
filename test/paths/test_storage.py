"""Stored states keep opening. `PYTHONPATH=test python test/paths/test_storage.py` adds missing fixtures."""

import json
import re
import subprocess
import sys
import zlib
from pathlib import Path

import pytest
import torch
import zoo
from gpytorch import kernels
from helpers import OLDEST, close, seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.bases.stored import STORED
from gpytorch_pathwise.paths.storage import FORMAT

FOLDER = Path(__file__).parents[1] / "fixtures"
KINDS = [*zoo.MODELS, *zoo.OTHER_PATHS, *zoo.NEWER_PATHS]


def file_of(kind, version):
    return FOLDER / f"format{version}" / (re.sub(r"\W+", "_", kind) + ".pt")


def load(kind, version):
    return torch.load(file_of(kind, version), weights_only=True)


# Format 3 only adds checks to format 2, so a few kinds cover it.
FORMAT_3_KINDS = ["ExactGP", "ExactGP: network", "SingleTaskGP", "exact prior", "partly float64"]
STATES = [(kind, 1) for kind in KINDS if file_of(kind, 1).exists()]
STATES += [(kind, 2) for kind in KINDS if file_of(kind, 2).exists()]
STATES += [(kind, 3) for kind in FORMAT_3_KINDS]


@pytest.mark.skipif(OLDEST, reason="some of their models do not exist")
def test_every_fixture_is_tested():
    assert {file_of(*state) for state in STATES} == set(FOLDER.glob("*/*.pt"))


@pytest.mark.parametrize(("kind", "version"), STATES)
def test_stored_states_give_their_values(kind, version):
    if OLDEST and re.search("MultiTaskGP|Fidelity.*product|ConstantKernel|OrthogonalAdd", kind):
        pytest.skip("the states come from a later BoTorch, which builds this model otherwise")
    stored, paths = load(kind, version), zoo.paths_of(kind)[0]
    X, values = stored["X"], stored["values"]
    tolerance = 1e-7 if values.dtype == torch.float64 else 1e-5
    assert not torch.allclose(paths(X), values)
    paths.load_state_dict(stored["state"])
    close(paths(X), values, tolerance)
    own = [module for module in paths.modules() if type(module).__module__ in ("zoo", "helpers")]
    foreign = [module for module in paths.modules() if type(module).__module__.startswith(("gpytorch.", "botorch."))]
    if own or (version == 1 and foreign):  # format 1 holds too little of a library's modules to rebuild them
        with pytest.raises(RuntimeError, match="load_state_dict"):
            pw.Paths.from_state_dict(stored["state"])
    else:
        close(pw.Paths.from_state_dict(stored["state"])(X), values, tolerance)


@pytest.mark.parametrize("kind", ["ExactGP", "conditioned", "MultitaskKernel", "LinearKernel", "VariationalStrategy"])
def test_a_migrated_state_can_be_conditioned_and_stored_again(kind):
    stored, (paths, _) = load(kind, 1), zoo.paths_of(kind)
    paths.load_state_dict(stored["state"])
    X, y = stored["X"][:1], stored["values"][0].narrow(-1 if paths.num_outputs is None else -2, 0, 1) + 1
    moved = paths.condition(X, y, noise=0)
    paths.load_state_dict(moved.state_dict())
    close(paths(X), y.expand(2, *y.shape), 1e-6)


def test_a_state_keeps_what_condition_needs_and_loads_inside_other_modules():
    (paths, T), other = zoo.paths_of("conditioned"), torch.nn.Sequential(pw.sample_posterior(simple(5), (3, 1)))
    other.load_state_dict(state := torch.nn.Sequential(paths).state_dict())
    for copy in (other[0], pw.Paths.from_state_dict(state, prefix="0.")):
        close(*(p.condition(T, T[:, 1], generator=seeded())(T / 3) for p in (paths, copy)))
    with pytest.raises(RuntimeError, match="prefix='0.'"):
        pw.Paths.from_state_dict(state)


def test_a_state_names_none_of_the_packages_classes():
    structure = bytes(zoo.paths_of("ModelListGP")[0].state_dict()["structure"][4:].tolist()).decode()
    assert "fourier" in structure and not any(cls.__name__ in structure for cls in STORED.values())


def test_a_new_process_rebuilds_draws_whose_formulas_it_has_not_imported():
    script = (
        "import sys, torch, gpytorch_pathwise as pw; stored = torch.load(sys.argv[1]); "
        "torch.testing.assert_close(pw.Paths.from_state_dict(stored['state'])(stored['X']), stored['values'])"
    )
    subprocess.run([sys.executable, "-c", script, file_of("BoxMaternKernel", 2)], check=True)


def fresh(**changes):
    state = {**pw.sample_posterior(simple(), 2).state_dict(), **changes}
    return {key: value for key, value in state.items() if value is not None}


def with_structure(change):
    text = json.dumps(change(json.loads(bytes(fresh()["structure"][4:].tolist())))).encode()
    return fresh(structure=torch.tensor(list(zlib.crc32(text).to_bytes(4) + text), dtype=torch.uint8))


WEIGHTS = "prior_terms.0.weights"
DAMAGED = [
    (lambda: fresh(format_version=torch.tensor(FORMAT + 1)), "Upgrade"),
    (lambda: fresh(format_version=torch.tensor(0)), "damaged"),
    (lambda: fresh(**{WEIGHTS: None}), f"damaged: {WEIGHTS} is missing"),
    (lambda: fresh(**{WEIGHTS: torch.zeros(2, 1, 9)}), "damaged.*shape"),
    (lambda: fresh(**{WEIGHTS: torch.full((2, 1, 1024), torch.nan)}), "damaged.*NaN"),
    (lambda: fresh(**{WEIGHTS: torch.zeros(2, 1, 1024).half()}), "damaged.*rounded"),
    (lambda: fresh(extra=torch.zeros(1)), "damaged: extra"),
    (lambda: fresh(structure=fresh()["structure"][:-3]), "damaged.*checksum"),
    (lambda: with_structure(lambda record: {**record, "tag": "nothing"}), "damaged"),
    (lambda: with_structure(lambda record: {**record, "attributes": {"f": {"function": "eval"}}}), "damaged.*eval"),
    (lambda: with_structure(lambda record: {"library": "collections.Counter"}), "damaged.*no module of torch"),
    (lambda: dict(list(load("ExactGP", 1)["state"].items())[:-1]), "damaged"),
    (lambda: simple().state_dict(), "does not come from"),
]
FOREIGN = [
    (lambda: pw.sample_posterior(simple(kernel=kernels.ScaleKernel(kernels.MaternKernel(1.5)))), "profile"),
    (lambda: pw.sample_posterior(simple(d=3)), "num_inputs"),
    (lambda: zoo.paths_of("SingleTaskGP")[0], ""),
    (lambda: zoo.paths_of("ExactGP: network")[0], "Exact"),
]


@pytest.mark.parametrize(
    ("state", "words"), DAMAGED + [(lambda f=f: f().state_dict(), f"another model.*{words}") for f, words in FOREIGN]
)
def test_damaged_and_foreign_states_are_refused_and_change_nothing(state, words):
    paths, T = pw.sample_posterior(simple(), 2), torch.rand(3, 2)
    before = paths(T)
    with pytest.raises(RuntimeError, match=words):
        paths.load_state_dict(state())
    assert torch.equal(paths(T), before)
    if "another" not in words:
        with pytest.raises(RuntimeError, match=words):
            pw.Paths.from_state_dict(state())


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(1)
    for kind in FORMAT_3_KINDS:
        if not (file := file_of(kind, FORMAT)).exists():
            paths, T = zoo.paths_of(kind)
            file.parent.mkdir(parents=True, exist_ok=True)
            torch.save({"X": T, "values": paths(T), "state": paths.state_dict()}, file)
