import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import gpytorch_pathwise as pw

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded_float64():
    for dtype in (torch.float32, torch.float64):  # or which version runs would depend on the order of the tests
        pw.ops.prepare(torch.empty(0, dtype=dtype))
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Tests that take this also run on CUDA wherever there is a GPU."""
    return torch.device(request.param)
