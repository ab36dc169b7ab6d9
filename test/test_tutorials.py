"""Each tutorial runs in its quick form, and shows there what it sets out to show."""

import sys
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib
import pytest
import torch

FOLDER = Path(__file__).parents[1] / "tutorials"
matplotlib.use("Agg")


def autoencoder(run):
    assert run.errors[-1] < run.errors[0]
    assert (run.samples.mean(0) - run.test).square().mean() < run.test.square().mean()  # it beats a blank image


def boundaries(run):
    assert (run.paths(run.X) - run.truth(run.X)).abs().max() < 0.05
    on_the_edge = (run.distance[run.used, 0] > 0.16 + run.SPACING / 2).nonzero()[:, 0]
    assert len(on_the_edge) > 10 and run.values[:, on_the_edge].abs().max() < 1e-9 < run.values.abs().mean()


def cartpole(run):
    untrained = run.reward(run.imagine(run.Policy(run.inputs[:, :5]), run.sampler, 256))
    assert run.rewards[0] > 1.5 * untrained


def co2(run):
    assert run.mean_error < 3 * run.DRAWS**-0.5 and run.spread_error < 3 * (2 * run.DRAWS) ** -0.5
    assert 2010 <= run.first.median() <= 2024


def gap_filling(run):
    assert abs(run.model.kernel.base_kernel.lengthscale.item() / run.LENGTHSCALE - 1) < 0.3
    assert run.joint.min() < run.hot_share(run.truth) < run.joint.max() and run.joint.std() > 1.3 * run.separate.std()
    assert run.coverage > 0.88


def hartmann(run):
    found = run.values["Thompson sampling"][0]
    assert found[-16:].mean() < 2 * found[:16].mean() < 0 and found[16:].min() < found[:16].min()


def matheron(run):
    assert (run.paths(run.X) - run.Y).abs().max() < 0.02 < (run.paths.prior(run.X) - run.Y).abs().mean()
    assert 0.8 < run.deviation[0] < 1.2 and run.deviation[150] < 0.01  # the prior's far away, and none at the data


def neuron(run):
    ours, exact = run.pathwise[:, -1], run.control[:, -1]
    assert ((ours.mean(0) - exact.mean(0)).abs() < 4 * ours.std(0) * (1 / len(ours) + 1 / len(exact)) ** 0.5).all()
    assert (ours.std(0) / exact.std(0)).log().abs().max() < 0.5


def sparse(run):
    assert len(run.spread_errors) == 3 and max(run.spread_errors.values()) < 0.1


def trust_region(run):
    for name in ("trust region", "trust region, 5,000 candidates"):
        assert run.values[name][40:].min() < run.values[name][:40].min()


@pytest.mark.parametrize("name", sorted({script.stem for script in FOLDER.glob("*.py")} - {"ax_trade_off"}))
def test_tutorial(name, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    script, namespace = FOLDER / f"{name}.py", {"__name__": "tutorial"}
    exec(compile(script.read_text(), script, "exec"), namespace)
    globals()[name](SimpleNamespace(**namespace))
    assert (tmp_path / "figures" / f"{name}.png").stat().st_size > 1000
    assert {cell.cell_type for cell in jupytext.read(script, fmt="py:percent").cells} == {"markdown", "code"}
