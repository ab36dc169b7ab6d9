"""Draws that 0.2.0 pickled keep opening. The archive was written by that release, and is never regenerated."""

import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from helpers import OLDEST, close, seeded

import gpytorch_pathwise as pw

ARCHIVE = Path(__file__).parents[1] / "fixtures" / "format2" / "pickles.zip"
KINDS = zipfile.ZipFile(ARCHIVE).namelist()


def unpickle(kind):
    content = zipfile.ZipFile(ARCHIVE).read(kind)
    if OLDEST and re.search(rb"botorch\.|gpytorch\.|numpy", content):
        pytest.skip("it holds objects of later versions of other libraries")
    return pickle.loads(content)


@pytest.mark.parametrize("kind", KINDS)
def test_pickled_draws_give_their_values(kind):
    stored = unpickle(kind)
    tolerance = 1e-7 if stored["values"].dtype == torch.float64 else 1e-3
    close(stored["draws"](stored["X"]), stored["values"], tolerance)
    again = pickle.loads(pickle.dumps(stored["draws"]))
    close(again(stored["X"]), stored["values"], tolerance)


@pytest.mark.parametrize(
    "kind",
    ["ExactGP", "conditioned", "prior", "tree", "conjugate gradients", "Cholesky", "weight space", "ModelListGP"],
)
def test_pickled_draws_can_be_sliced_conditioned_and_stored(kind):
    stored = unpickle(kind)
    paths = stored["draws"]
    x = stored["X"][:1]
    y = paths[0](x) + 1
    close(paths[1](stored["X"]), stored["values"][1])
    moved = paths.condition(x, y, noise=0)
    close(moved(x), y.expand(2, *y.shape), 1e-4)
    close(pw.Paths.from_state_dict(moved.state_dict())(x), moved(x))


def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package():
    script = (
        "import pickle, sys, torch, zipfile\n"
        "stored = pickle.loads(zipfile.ZipFile(sys.argv[1]).read('tree'))\n"
        "torch.testing.assert_close(stored['draws'](stored['X']), stored['values'])\n"
    )
    subprocess.run([sys.executable, "-c", script, ARCHIVE], check=True)


@pytest.mark.parametrize("path", ARCHIVE.with_name("pickled_names.txt").read_text().split())
def test_every_name_that_a_pickle_can_hold_is_found(path):
    module, name = path.split(":")
    assert callable(pickle.loads(f"cgpytorch_pathwise.{module}\n{name}\n.".encode()))


def unpickle_holder(kind):
    if OLDEST:
        pytest.skip("it holds objects of later versions of other libraries")
    return pickle.loads(zipfile.ZipFile(ARCHIVE.with_name("pickled_holders.zip")).read(kind))


@pytest.mark.parametrize("kind", ["ThompsonSampling", "PathModel", "MatheronPathModel"])
def test_pickled_modules_keep_the_draws_inside_them(kind):
    stored = unpickle_holder(kind)
    close(stored["module"](stored["X"]), stored["values"])


@pytest.mark.parametrize("kind", ["PathSampler", "PathSampler with landmarks and an update"])
def test_a_pickled_sampler_draws_as_a_new_one_does(kind):
    stored = unpickle_holder(kind)
    sampler, X = stored["module"], stored["X"]
    options = {"landmarks": X} if "landmarks" in kind else {"num_features": 4}
    sampler.generator = seeded()
    close(sampler.sample(2)(X), pw.sample_posterior(sampler.model, 2, generator=seeded(), **options)(X))
