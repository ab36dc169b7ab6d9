"""Through Ax's own `Client`. `make test-ax` installs Ax and runs these."""

import doctest
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytest.importorskip("ax")

from ax.api.client import Client  # noqa: E402
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig  # noqa: E402

import gpytorch_pathwise as pw  # noqa: E402
from gpytorch_pathwise.ax import pathwise_strategy, thompson_strategy  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore")

NODE_NAMES = {pathwise_strategy: "Pathwise", thompson_strategy: "Thompson"}


@pytest.fixture(params=NODE_NAMES)
def strategy(request):
    return request.param


def real(name):
    return RangeParameterConfig(name=name, bounds=(0.0, 1.0), parameter_type="float")


def client_for(strategy, parameters, objective, outcome_constraints=None, parameter_constraints=None):
    client = Client(random_seed=0)
    client.configure_experiment(parameters=parameters, parameter_constraints=parameter_constraints)
    client.configure_optimization(objective=objective, outcome_constraints=outcome_constraints)
    client.set_generation_strategy(strategy)
    return client


def run(client, measure, *sizes):
    """Batches of these sizes. Returns the last one's parameters."""
    for size in sizes:
        trials = client.get_next_trials(max_trials=size)
        assert len(trials) == size
        for index, parameters in trials.items():
            client.complete_trial(index, raw_data=measure(**parameters))
    return list(trials.values())


def nodes(client):
    return client.summarize()["generation_node"].tolist()


def test_every_kind_of_parameter_with_constraints_pending_trials_and_json(tmp_path, strategy):
    parameters = [
        *map(real, "xy"),
        RangeParameterConfig(name="layers", bounds=(1, 5), parameter_type="int"),
        RangeParameterConfig(name="units", bounds=(1, 1000), parameter_type="int"),
        RangeParameterConfig(name="rate", bounds=(1e-4, 1.0), parameter_type="float", scaling="log"),
        ChoiceParameterConfig(name="kind", values=["a", "b", "c"], parameter_type="str", is_ordered=False),
    ]

    def measure(x, y, layers, units, rate, kind):
        return {"loss": (x - 0.7) ** 2 + (y - 0.7) ** 2 + 0.1 * layers + 0.5 * (kind != "b"), "cost": x}

    client = client_for(strategy(14, seed=0), parameters, "-loss", ["cost <= 0.4"], ["x + y <= 1"])
    last = run(client, measure, 14, 4, 3)
    assert nodes(client) == ["Sobol"] * 14 + [NODE_NAMES[strategy]] * 7
    assert all(p["x"] + p["y"] <= 1 + 1e-9 and p["x"] < 0.45 and isinstance(p["units"], int) for p in last)
    assert min(measure(**p)["loss"] for p in last) < 0.3  # the least is 0.2
    client.save_to_json_file(file := str(tmp_path / "client.json"))
    program = f"""
import gpytorch_pathwise.ax
from ax.api.client import Client
client = Client.load_from_json_file({file!r})
client.get_next_trials(max_trials=1)
print(client.summarize()["generation_node"].tolist()[-1])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == NODE_NAMES[strategy]


def two(x, y):
    return {"near": x**2 + (y - 0.5) ** 2, "far": -((x - 1) ** 2) - (y - 0.5) ** 2, "cost": x}


def test_two_objectives_spread_along_the_feasible_front(strategy):
    client = client_for(
        strategy(8, seed=0), list(map(real, "xy")), "-near, far", ["cost <= 0.8", "near <= 1.2", "far >= -1.2"]
    )
    last = run(client, two, 8, 4, 6)
    xs = sorted(p["x"] for p in last)
    assert xs[-1] - xs[0] > 0.4 and xs[-1] < 0.85 and all(abs(p["y"] - 0.5) < 0.2 for p in last)


@pytest.mark.parametrize("objective", ["-near", "-near, far"])
def test_without_a_feasible_point_it_heads_for_one(objective, strategy):
    client = client_for(strategy(8, seed=0), list(map(real, "xy")), objective, ["cost >= 1.5"])
    assert all(p["x"] > 0.9 for p in run(client, two, 8, 2))


def test_a_finite_space_is_not_repeated(strategy):
    parameters = [RangeParameterConfig(name=name, bounds=(0, 3), parameter_type="int") for name in "xy"]
    client = client_for(strategy(8, seed=0), parameters, "-near", None, ["x + y <= 4"])
    run(client, two, 8, 5)
    assert len(client.summarize()[["x", "y"]].drop_duplicates()) == 13 and nodes(client)[-1] == NODE_NAMES[strategy]


def test_one_call_can_give_a_whole_batch(strategy):
    client = client_for(strategy(8, seed=0), list(map(real, "xy")), "-near, far")
    run(client, two, 8)
    runs = client._generation_strategy.gen(client._experiment, n=4)[0]
    assert len({tuple(arm.parameters.values()) for each in runs for arm in each.arms}) == 4


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--output", str(tmp_path)])
    trials = runpy.run_path(str(Path(__file__).parents[2] / "tutorials" / "ax_trade_off.py"))["trials"]
    assert trials["generation_node"].tolist()[8:] == ["Thompson"] * 2 and (trials["stress"][8:] < 2.5).all()


def test_the_example_in_the_docstring(strategy):
    torch.set_default_dtype(torch.float32)  # as in a new interpreter
    (example,) = doctest.DocTestFinder().find(strategy, globs={})
    results = doctest.DocTestRunner().run(example)
    assert results.attempted > 0
    assert results.failed == 0


def with_acquisition_function():
    strategy = thompson_strategy(8, seed=0)
    strategy._nodes[1].generator_specs[0].generator_kwargs = {"botorch_acqf_class": pw.ThompsonSampling}
    return strategy


def test_the_acquisition_function_takes_constraints_is_saved_and_refuses_two_objectives(tmp_path):
    torch.manual_seed(0)
    client = client_for(with_acquisition_function(), list(map(real, "xy")), "far", ["cost <= 0.4"])
    assert all(0.25 < p["x"] < 0.45 for p in run(client, two, 8, 2))
    client.save_to_json_file(file := str(tmp_path / "client.json"))
    assert len(Client.load_from_json_file(file).get_next_trials(max_trials=1)) == 1
    with pytest.raises(pw.UnsupportedError, match="thompson_strategy"):
        run(client_for(with_acquisition_function(), list(map(real, "xy")), "-near, far"), two, 8, 1)
