"""Compile every Triton kernel for one architecture, with no GPU, and print what each spills as JSON."""

import itertools
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas
from triton.compiler import ASTSource

from gpytorch_pathwise.ops import cuda, triton_kernels


def spilled_bytes(kernel, constants, dtype, architecture):
    constants = {name: value for name, value in constants.items() if name in kernel.arg_names}
    types = {**dict.fromkeys(("points", "width", "size", "columns"), "i32"), "members": "*i64"}
    types.update(dict.fromkeys(constants, "constexpr"))
    source = ASTSource(kernel, {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}, constants)
    ptx = triton.compile(source, GPUTarget("cuda", architecture, 32), cuda.OPTIONS).asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "kernel.ptx").write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [get_ptxas(architecture).path, "-v", "--gpu-name", target, "-o", file.with_suffix(".cubin"), file]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return int(re.search(r"(\d+) bytes spill stores", log)[1]) + int(re.search(r"(\d+) bytes spill loads", log)[1])


found = {}
for name, kind, shape, dtype in itertools.product(
    ("basis", "values", "gradient"), range(4), cuda.BLOCKS, ("fp32", "fp64")
):
    if (name != "basis" or (kind and shape != "many columns")) and (dtype == "fp32" or kind in (0, 3)):
        constants = dict(
            zip(("POINTS", "FUNCTIONS", "COLUMNS"), cuda.BLOCKS[shape]), KIND=kind, INPUTS=cuda.INPUTS_AT_A_TIME
        )
        found[f"{dtype}, {name}, {kind}, {shape}"] = spilled_bytes(
            getattr(triton_kernels, name), constants, dtype, int(sys.argv[1])
        )
print(json.dumps(found))
