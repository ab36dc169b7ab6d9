"""The memory of each rank against their number, on loopback: 64 draws by conjugate gradients on 6 inputs."""

import os
import subprocess
import sys
import tempfile

import torch
import torch.distributed as dist
from common import fixed_gp, header, parser, row, smooth_data, start
from memory import resident

import gpytorch_pathwise as pw

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--rows", type=int, default=20_000)
    arguments.add_argument("--rank", type=int, default=2000, help="of the low-rank factor")
    arguments.add_argument("--child", nargs=3, help="the meeting place, the number of ranks, and this one")
    if (args := arguments.parse_args()).child:
        place, size, rank = args.child[0], int(args.child[1]), int(args.child[2])
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        torch.manual_seed(0)
        torch.set_num_threads(max(torch.get_num_threads() // size, 1))
        dist.init_process_group("gloo", f"file://{place}", world_size=size, rank=rank)
        model = fixed_gp(*smooth_data(args.rows, 6, torch.float64, args.device), 1.5, 1e-3)
        solver = pw.solvers.ConjugateGradients(rank=args.rank, memory_budget=0, group=dist.group.WORLD)
        pw.sample_posterior(fixed_gp(*smooth_data(50, 6, torch.float64, args.device), 1.5, 1e-3)).compile()
        before = resident("VmRSS")
        pw.sample_posterior(model, 64, solver=solver)
        peak = torch.tensor(resident("VmHWM") - before)
        dist.all_reduce(peak, dist.ReduceOp.MAX)
        if not rank:
            row(size, solver.iterations, round(int(peak) / 1e6))
        dist.destroy_process_group()
    else:
        start(arguments)
        header("ranks", "iterations", "MB that the draw adds, on the largest rank")
        for size in (1, 2, 4):
            with tempfile.TemporaryDirectory() as folder:
                command = [sys.executable, *sys.argv, "--child", f"{folder}/meet", str(size)]
                if any([child.wait() for child in [subprocess.Popen([*command, str(rank)]) for rank in range(size)]]):  # noqa: C419
                    sys.exit("A rank has failed.")
