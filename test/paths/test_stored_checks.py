"""A state that has changed, or that meets other code, is refused. One that has only travelled is not."""

import gpytorch
import numpy as np
import pytest
import torch
import zoo
from helpers import Exact, close, data, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.paths.storage import format2, probes

WEIGHTS = "update_terms.0.weights"


def mapped(state, change):
    return {key: change(value) if value.is_floating_point() else value for key, value in state.items()}


def test_one_changed_entry_of_any_tensor_is_refused():
    state = zoo.paths_of("conditioned")[0].state_dict()
    keys = [key for key, value in state.items() if value.is_floating_point() and value.numel()]
    assert "covariance.noise" in keys  # which only `condition` reads
    for key in keys:
        changed = state[key].clone()
        changed.view(-1)[-1] += 1e-9
        with pytest.raises(RuntimeError, match=f"{key} does not match its checksum"):
            pw.Paths.from_state_dict({**state, key: changed})


@pytest.mark.parametrize(
    ("change", "words"), [(torch.Tensor.float, "cast from"), (lambda tensor: tensor.float().double(), "checksum")]
)
def test_a_rounded_state_is_refused_and_changes_nothing(change, words):
    paths, T = zoo.paths_of("ExactGP")
    before = paths(T)
    with pytest.raises(RuntimeError, match=words):
        paths.load_state_dict(mapped(zoo.paths_of("ExactGP")[0].state_dict(), change))
    close(paths(T), before)


@pytest.mark.parametrize("options", [{}, {"prior": "exact"}])
@pytest.mark.parametrize("noise", [1e-2, 2e-5])
def test_a_widened_state_is_harmless(noise, options):
    model = simple(60, noise=noise).float()
    paths, X = pw.sample_posterior(model, 3, **options), model.train_inputs[0]
    loaded = pw.Paths.from_state_dict(mapped(paths.state_dict(), torch.Tensor.double))
    close(loaded(X).float(), paths(X), 1e-2)


def test_an_edited_state_loads_without_its_checks():
    paths, T = zoo.paths_of("ExactGP")
    state = paths.state_dict()
    state[WEIGHTS] = 2 * state[WEIGHTS]
    with pytest.raises(RuntimeError, match="delete the state's entry 'checks'"):
        pw.Paths.from_state_dict(state)
    del state["checks"]
    close(pw.Paths.from_state_dict(state)(T), paths(T) + paths.update(T))


class Shifted(Exact):
    def __init__(self, shift):
        super().__init__(*data(), gpytorch.kernels.MaternKernel())
        self.shift = np.full(2, shift)
        self.unused = np.random.default_rng().random(3)

    def forward(self, x):
        return super().forward(x - torch.as_tensor(self.shift))


@pytest.mark.parametrize("options", [{}, {"prior": "exact"}])
def test_the_receivers_arrays_count_where_they_change_the_values(options):
    stored, same, other = [pw.sample_posterior(Shifted(shift), 2, **options) for shift in (0.3, 0.3, 0.301)]
    T = torch.rand(4, 2)
    values, before = stored(T), other(T)
    same.load_state_dict(stored.state_dict())
    close(same(T), values)
    with pytest.raises(RuntimeError, match="would not give the values.*NumPy arrays"):
        other.load_state_dict(stored.state_dict())
    close(other(T), before)


def test_each_member_of_a_list_is_probed():
    def draw(shift):
        return pw.sample_posterior(gpytorch.models.IndependentModelList(simple(d=3), Shifted(shift)), 2)

    with pytest.raises(RuntimeError, match="would not give the values"):
        draw(0.1).load_state_dict(draw(0.2).state_dict())


def test_round_off_of_large_weights_is_no_difference():
    X = torch.rand(200, 1)
    model = simple(X=X, noise=1e-12, kernel=gpytorch.kernels.RBFKernel())
    model.set_train_data(X, torch.randn(200))
    paths = pw.sample_posterior(model, 2)
    stored = probes.probes_of(paths)
    term = paths.update_terms[0]
    order = torch.randperm(200)  # the same sum in another order, as on another device
    term.weights = term.weights[..., order]
    term.basis.centres = term.basis.centres[..., order]
    assert probes.probes_of(paths) != stored
    probes.require_probes(paths, stored)


def test_storing_leaves_an_exact_prior_and_the_random_stream_alone():
    paths = pw.sample_prior(gpytorch.kernels.RBFKernel(), 2, num_inputs=1, prior="exact")
    twin, stream = paths[:], torch.get_rng_state()
    paths.state_dict()
    assert torch.equal(torch.get_rng_state(), stream)
    assert [buffer.shape for buffer in paths.buffers()] == [buffer.shape for buffer in twin.buffers()]


def test_draws_that_cannot_be_evaluated_are_stored_all_the_same():
    state = zoo.paths_of("ExactGP")[0].to("meta").state_dict()
    assert format2.unpack_record(state, "checks") == {"checksums": {}, "probes": [None]}
    assert pw.Paths.from_state_dict(state).like.is_meta


def test_states_of_like_draws_have_the_same_shapes():
    """Distributed checkpoints are read into the tensors of another state."""
    first, second = [zoo.paths_of("ExactGP")[0].state_dict() for _ in range(2)]
    assert [value.shape for value in first.values()] == [value.shape for value in second.values()]
