"""The CPU loops are tried when they are loaded, and no two versions of them share a cache entry."""

import numba
import pytest
import torch
from helpers import close

import gpytorch_pathwise as pw
from gpytorch_pathwise.ops import jit, loops, trial


@pytest.fixture
def load_from(monkeypatch):
    """Forget the loaded loops. Numba will answer with the given ones: first from its cache, then by compiling."""
    flushed = []
    monkeypatch.setattr(numba.core.caching.FunctionCache, "flush", lambda cache: flushed.append(cache))

    def arrange(*dtypes):
        answers = iter([jit._loops[dtype].cfunc for dtype in dtypes])
        monkeypatch.setattr(numba, "cfunc", lambda *args, **options: lambda function: next(answers))
        monkeypatch.setattr(jit, "_loops", {})
        monkeypatch.setattr(jit, "_ready_dtypes", set())
        monkeypatch.setattr(jit, "_loading_failed", False)
        return flushed

    return arrange


def assert_right_sums():
    x, frequencies, weights = torch.rand(5, 2), torch.randn(2, 9), torch.randn(1, 18)
    phases = x @ frequencies
    expected = weights @ torch.cat([phases.cos(), phases.sin()], -1).mT
    close(pw.ops.cosine_sum(x, frequencies, torch.zeros(1, 2), weights), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_right_loops_pass_in_any_mode(dtype):
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert trial.loops_agree_with_plain(dtype)


@pytest.mark.filterwarnings("error")
def test_wrong_code_from_the_cache_is_dropped_and_compiled_again(load_from):
    flushed = load_from(torch.float32, torch.float64)
    assert jit.load_if_worthwhile(torch.float64) and len(flushed) == 1
    assert_right_sums()


def test_wrong_code_from_the_compiler_gives_way_to_plain_torch(load_from):
    load_from(torch.float32, torch.float32)
    with pytest.warns(RuntimeWarning, match="differ from those of plain torch") as shown:
        assert not jit.load_if_worthwhile(torch.float64)
        assert_right_sums()
    assert len(shown) == 1


def test_each_dtype_and_each_source_has_its_own_cache_entry(tmp_path):
    source, names = tmp_path / "source.py", set()
    function = type(loops.process_rows)(loops.process_rows.__code__.replace(co_filename=str(source)), {})
    for text in ("old", "new", "old"):
        source.write_text(text)
        names |= {jit._with_own_cache_entry(function, dtype).__qualname__ for dtype in (torch.float32, torch.float64)}
    assert len(names) == 4
