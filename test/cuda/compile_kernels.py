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

from gpytorch_pathwise.ops import triton_kernels, triton_launch

BLOCKS = {
    "one point": triton_launch.ONE_POINT_BLOCKS,
    "few columns": triton_launch.FEW_COLUMNS_BLOCKS,
    "many columns": triton_launch.MANY_COLUMNS_BLOCKS,
}


def spilled_bytes(kernel, constants, dtype, architecture):
    constants = {name: value for name, value in constants.items() if name in kernel.arg_names}
    types = {name: "i32" for name in kernel.arg_names if name.startswith("num_")}
    types["member_indices"] = "*i64"
    types.update(dict.fromkeys(constants, "constexpr"))
    source = ASTSource(kernel, {name: types.get(name, f"*{dtype}") for name in kernel.arg_names}, constants)
    ptx = triton.compile(source, GPUTarget("cuda", architecture, 32), triton_launch.COMPILER_OPTIONS).asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "kernel.ptx").write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [get_ptxas(architecture).path, "-v", "--gpu-name", target, "-o", file.with_suffix(".cubin"), file]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return int(re.search(r"(\d+) bytes spill stores", log)[1]) + int(re.search(r"(\d+) bytes spill loads", log)[1])


found = {}
for name, kind, shape, dtype in itertools.product(("basis", "values", "gradient"), range(4), BLOCKS, ("fp32", "fp64")):
    if (name != "basis" or (kind and shape != "many columns")) and (dtype == "fp32" or kind in (0, 3)):
        constants = dict(
            zip(("POINTS", "VECTORS", "COLUMNS"), BLOCKS[shape]), KIND=kind, INPUTS=triton_launch.INPUTS_PER_PROGRAM
        )
        found[f"{dtype}, {name}, {kind}, {shape}"] = spilled_bytes(
            getattr(triton_kernels, name), constants, dtype, int(sys.argv[1])
        )
print(json.dumps(found))
