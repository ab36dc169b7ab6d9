"""One of the two processes of test_solvers.py. They meet through a file, and talk on loopback."""

import datetime
import os
import sys

import torch
import torch.distributed as dist
from helpers import seeded, simple

import gpytorch_pathwise as pw
from gpytorch_pathwise.solvers import preconditioners

folder, rank = sys.argv[1], int(sys.argv[2])
os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)
torch.manual_seed(0)
dist.init_process_group("gloo", f"file://{folder}/meet", datetime.timedelta(seconds=100), 2, rank)
model, T = simple(301, lengthscale=0.1), torch.rand(5, 2)
rows, iterations, held = [], [], []  # of the low-rank factor on this rank, and of each solve
orthogonalise = preconditioners._orthogonalise_
preconditioners._orthogonalise_ = lambda factor, processes: held.append(len(factor)) or orthogonalise(factor, processes)


def draw(group=dist.group.WORLD, **options):
    solver = pw.solvers.ConjugateGradients(1e-7, rank=20, neighbours=8, group=group, **options)
    paths = pw.sample_posterior(model, 3, solver=solver, generator=(generator := seeded(rank)))  # the seeds differ
    rows.append(held[-1])
    iterations.append(solver.iterations)
    return paths.condition(T[:1], [0.5], generator=generator)(T)


results = {"alone": draw(None), "together": [draw(), draw(memory_budget=0), draw(tree=True)]}
results.update(rows=rows[:], iterations=iterations[:])
series = simple(301, 1, lengthscale=3.0)  # so dense that the preconditioner pools its points
solvers = [pw.solvers.ConjugateGradients(1e-7, tree=True, group=group) for group in (None, dist.group.WORLD)]
results["pooled"] = [pw.sample_posterior(series, 3, solver=solver, generator=seeded())(T[:, :1]) for solver in solvers]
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
