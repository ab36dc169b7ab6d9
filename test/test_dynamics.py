import pytest
import torch
from botorch.models import SingleTaskGP
from helpers import assert_gaussian, close, data, seeded, simple

import gpytorch_pathwise as pw


def drift(inputs=2):
    return SingleTaskGP(*data(d=inputs, outputs=2))


def test_each_draw_drives_its_own_trajectory(device):
    paths, controls = pw.sample_posterior(drift(3).to(device), (2, 3)), torch.rand(4, 1, device=device)
    with torch.device("meta"):
        states = pw.rollout(paths, [0.2, 0.4], 4, step_size=0.1, controls=controls)
    assert states.shape == (2, 3, 5, 2)
    x = states[1, 2, 0]
    for t in range(4):
        x = x + 0.1 * paths[1, 2](torch.cat([x, controls[t]])[None])[0]
        close(states[1, 2, t + 1], x)


def test_scalar_state():
    paths = pw.sample_posterior(simple(d=1), 3)
    close(pw.rollout(paths, 0.5, 1)[:, 1], 0.5 + paths([0.5]))
    assert pw.rollout(paths[0], 0.5, 0).shape == (1, 1)


@pytest.mark.parametrize("diffusion", [0.3, [0.1, 0.5], [[0.2, 0.0, 0.1], [0.3, 0.1, 0.0]]])
def test_diffusion(diffusion):
    paths, matrix = pw.sample_posterior(drift(), 4000, 8), torch.tensor(diffusion)
    matrix = matrix if matrix.dim() == 2 else matrix.expand(2).diag()
    noisy, calm = (pw.rollout(paths, 0.5, 1, step_size=0.25, diffusion=given)[:, 1] for given in (diffusion, None))
    assert_gaussian(noisy - calm, torch.zeros(2), 0.25 * matrix @ matrix.T)


def test_gradients_reach_the_policy_the_start_and_the_model():
    model = drift(4)
    sampler = pw.PathSampler(model, 16, generator=seeded())

    def final(gain, x0, constant):
        sampler.generator.manual_seed(0)
        options = {"policy": lambda seen: seen @ gain, "encode": lambda x: torch.cat([x.sin(), x[..., :1].cos()], -1)}
        return pw.rollout(sampler.rsample(2), x0, 3, step_size=0.1, diffusion=0.1, generator=seeded(), **options)

    assert torch.autograd.gradcheck(
        final,
        (torch.rand(3, 1, requires_grad=True), torch.rand(2, requires_grad=True), model.mean_module.raw_constant),
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x0": torch.zeros(3)}, "x0 must broadcast"),
        ({"num_steps": -1}, "num_steps"),
        ({"step_size": 0}, "step_size"),
        ({"diffusion": -1.0}, "diffusion"),
        ({"controls": torch.zeros(5, 1)}, "controls must broadcast"),
        ({"controls": torch.zeros(2, 1)}, "take 2 inputs"),
        ({"controls": torch.zeros(2, 1), "policy": torch.sin}, "not both"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        pw.rollout(pw.sample_posterior(drift(), 4), **{"x0": 0.0, "num_steps": 2, **options})
