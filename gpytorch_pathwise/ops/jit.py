"""Compile the CPU loops when that starts to pay, and run them on torch's own threads."""

import ctypes
import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from ..utils import private

# Loading the loops takes about a second, and compiling them a few. The plain version does this much work first,
# counted in basis values. A count, unlike a clock, switches at the same call in every run of a program.
PATIENCE = 2**25
_CALL_OVERHEAD = 2**16

_loops: dict[torch.dtype, Any] = {}
_work_done = 0
_unavailable = False
_forked = False
_lock = threading.Lock()


def _after_fork() -> None:
    global _forked, _lock
    _forked, _lock = True, threading.Lock()  # OpenMP's threads do not survive a fork, and it would wait for them


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _compile(dtype: torch.dtype) -> Any:
    import numba

    from . import loops

    if vars(numba.config)["DISABLE_JIT"]:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    signature = loops.signature(torch.finfo(dtype).bits)
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(loops.work)
    except Exception:  # no folder for the cache can be written, or its files are damaged
        return numba.cfunc(signature, error_model="numpy")(loops.work)


def ready(dtype: torch.dtype, work: int = PATIENCE) -> bool:
    """Whether the loops are there for a call that computes `work` basis values. They are loaded if it is time."""
    global _work_done, _unavailable
    if dtype in _loops:
        return True
    _work_done += work + _CALL_OVERHEAD
    if _unavailable or _work_done < PATIENCE:
        return False
    with _lock:
        if dtype not in _loops and not _unavailable:
            try:
                compiled = _compile(dtype)
                _loops[dtype] = compiled, ctypes.CFUNCTYPE(None, ctypes.c_void_p)(compiled.address)
            except Exception as error:  # a missing or mismatched Numba raises many unrelated types
                _unavailable = True
                warnings.warn(
                    "The fast CPU loops could not be built, so draws run uncompiled: the same values, several times "
                    f"slower. Try `pip install --upgrade numba`. Cause: {type(error).__name__}: {error}",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return not _unavailable


# A pool of our own would compete for the cores with torch's threads, which spin for a while after each operation.
_in_parallel = private.openmp_parallel()


def run(dtype: torch.dtype, task: int, threads: int) -> None:
    """Run the loops on the table at the address `task`, on `threads` threads. The GIL is released meanwhile."""
    compiled, call = _loops[dtype]
    if threads == 1:
        call(task)
    elif _in_parallel is not None and not _forked:
        _in_parallel(compiled.address, task, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(call, [task] * threads))
