"""One of the two processes of test_solvers.py. They meet through a file, and talk on loopback."""

import datetime
import os
import sys

import torch
import torch.distributed as dist
from helpers import seeded, simple

import gpytorch_pathwise as pw

folder, rank = sys.argv[1], int(sys.argv[2])
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)
torch.manual_seed(0)
dist.init_process_group("gloo", f"file://{folder}/meet", datetime.timedelta(seconds=100), 2, rank)
model, T = simple(301, lengthscale=0.1), torch.rand(5, 2)


def draw(group=dist.group.WORLD, **options):
    solver = pw.solvers.ConjugateGradients(1e-7, rank=20, neighbours=8, group=group, **options)
    paths = pw.sample_posterior(model, 3, solver=solver, generator=(generator := seeded(rank)))  # the seeds differ
    return paths.condition(T[:1], [0.5], generator=generator)(T)


results = {"alone": draw(None), "together": [draw(), draw(memory_budget=0)]}
model.train_targets = model.train_targets + 5 * rank
try:
    draw()
except ValueError as error:
    results["mismatch"] = str(error)
torch.save(results, f"{folder}/{rank}.pt")
dist.barrier()
if rank:
    os._exit(9)
draw()
