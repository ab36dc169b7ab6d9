"""Compile the CPU loops when that starts to pay, and run them on torch's own threads."""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import torch

from ..errors import warn
from ..utils import private

# Loading the loops takes about a second, and compiling them takes a few. So the plain backend first does this much
# work, counted in *basis values*: one is a basis function at one point. A count, unlike a clock, switches at the same
# call in every run of a program.
_WORK_BEFORE_LOADING = 2**25
# The fixed cost of one call to the plain backend, in basis values.
_CALL_OVERHEAD = 2**16

_DIGEST_LENGTH = 16  # The hexadecimal digits of a hash that go into the name of a cache entry.

# The C type of `loops.process_rows`. It takes the address of a *table*, the integers that describe one task.
_LOOPS_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class _CompiledLoops(NamedTuple):
    """The loops for one dtype.

    Attributes:
        cfunc: Numba's object, which owns the machine code.
        call: Runs that code on the calling thread, with the GIL released.
    """

    cfunc: Any
    call: Callable[[int], None]


_loops: dict[torch.dtype, _CompiledLoops] = {}
_ready_dtypes: set[torch.dtype] = set()  # Those whose loops have passed the comparison in `trial.py`.
_work_done = 0
_loading_failed = False
_is_forked = False
_lock = threading.Lock()

# A pool of our own would compete for the cores with torch's threads, which spin for a while after each operation.
_openmp_parallel = private.openmp_parallel()


def _after_fork() -> None:
    global _is_forked, _lock
    _is_forked = True  # OpenMP's threads do not survive a fork, and OpenMP would wait for them.
    _lock = threading.Lock()  # Another thread of the parent may have held the old lock.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def load_if_worthwhile(dtype: torch.dtype, work: int = _WORK_BEFORE_LOADING) -> bool:
    """Count a call that computes `work` basis values, and load the loops once enough work has been counted.

    The default `work` loads the loops at once.

    Returns:
        Whether the loops for `dtype` can be run.
    """
    global _work_done, _loading_failed
    if dtype in _ready_dtypes:
        return True
    _work_done += work + _CALL_OVERHEAD
    if _loading_failed or _work_done < _WORK_BEFORE_LOADING:
        return False
    with _lock:
        if dtype not in _ready_dtypes and not _loading_failed:
            try:
                _load(dtype)
                _ready_dtypes.add(dtype)
            except Exception as error:  # A missing or mismatched Numba raises many unrelated types.
                _loading_failed = True
                warn(
                    "The fast CPU loops could not be built, so draws run uncompiled: the same values, several times "
                    f"slower. Try `pip install --upgrade numba`. Cause: {type(error).__name__}: {error}",
                    RuntimeWarning,
                )
    return not _loading_failed


def _load(dtype: torch.dtype) -> None:
    """Read the loops for `dtype` from Numba's cache on disk, or compile them. Raise unless they give right values."""
    import numba
    from numba.core.caching import FunctionCache

    from . import loops

    config: Any = numba.config  # Its attributes are made at run time, so type checkers do not know them.
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    signature = loops.signature(torch.finfo(dtype).bits)

    with suppress(Exception):  # No folder for the cache can be written, or the cache's files are damaged.
        function = _with_own_cache_entry(loops.process_rows, dtype)
        if _install_and_test(numba.cfunc(signature, cache=True, error_model="numpy")(function), dtype):
            return
        FunctionCache(function).flush()  # The next process then writes the entry anew.
    if not _install_and_test(numba.cfunc(signature, error_model="numpy")(loops.process_rows), dtype):
        raise RuntimeError("their results differ from those of plain torch")


def _with_own_cache_entry(function: Any, dtype: torch.dtype) -> Any:
    """A copy of `function`, named after everything on which its machine code depends.

    Numba names the files of its cache after the function, and writes an index before the code. If only the index gets
    written, as on a full disk, it points at whatever code an earlier function of that name left behind.
    """
    import numba
    from numba.core.registry import cpu_target

    source = Path(function.__code__.co_filename).read_text(encoding="utf-8")
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(repr((source, processor, numba.__version__)).encode()).hexdigest()
    duplicate = FunctionType(function.__code__, function.__globals__)
    duplicate.__qualname__ = f"{function.__name__}_float{torch.finfo(dtype).bits}_{digest[:_DIGEST_LENGTH]}"
    return duplicate


def _install_and_test(cfunc: Any, dtype: torch.dtype) -> bool:
    """Make `run` use `cfunc` for `dtype`, and say whether it gives right values."""
    from .trial import loops_agree_with_plain  # It runs the loops through this file.

    _loops[dtype] = _CompiledLoops(cfunc, _LOOPS_PROTOTYPE(cfunc.address))
    return loops_agree_with_plain(dtype)


def run(dtype: torch.dtype, table_address: int, num_threads: int) -> None:
    """Run the loops on the table at `table_address`, on `num_threads` threads. The GIL is released meanwhile."""
    compiled = _loops[dtype]
    if num_threads == 1:
        compiled.call(table_address)
    elif _openmp_parallel is not None and not _is_forked:
        no_flags = 0
        _openmp_parallel(compiled.cfunc.address, table_address, num_threads, no_flags)
    else:
        with ThreadPoolExecutor(num_threads) as pool:
            list(pool.map(compiled.call, [table_address] * num_threads))
