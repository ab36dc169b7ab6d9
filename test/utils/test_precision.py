from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from helpers import matmul_precision

from gpytorch_pathwise.utils.precision import FullPrecision

ON_CUDA = SimpleNamespace(device=torch.device("cuda"), dtype=torch.float32)


def settings():
    with torch.backends.cudnn.flags(enabled=True):
        pass
    return torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_other_threads_can_read_the_settings_meanwhile_and_get_them_back(precision):
    with matmul_precision(precision), ThreadPoolExecutor(1) as pool:
        before = settings()
        with FullPrecision(ON_CUDA):
            with FullPrecision(torch.empty(0, dtype=torch.float32)):
                pass
            assert pool.submit(settings).result() == (False, False, "highest")
        assert settings() == before and before[0]


@pytest.mark.skipif(
    not hasattr(torch.backends.cudnn, "conv"), reason="this torch has no switches for single operations"
)
def test_switches_for_single_operations_are_turned_off_and_put_back():
    switches = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.cudnn.rnn

    def put(values):
        for switch, value in zip(switches, values):
            switch.fp32_precision = value

    before = [switch.fp32_precision for switch in switches]
    put(own := ["tf32", "tf32", "ieee"])
    try:
        with FullPrecision(ON_CUDA):
            assert {switch.fp32_precision for switch in switches} == {"ieee"}
        assert [switch.fp32_precision for switch in switches] == own
    finally:
        put(before)
