"""What the benchmarks share: arguments, timers, models and tables."""

import argparse
import platform
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from botorch.exceptions import InputDataWarning
from botorch.models import ModelList, SingleTaskGP, SingleTaskVariationalGP
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    """A parser with the options of every benchmark."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default="cpu", type=torch.device, help="cpu or cuda")
    result.add_argument("--threads", type=int, help="by default torch's choice")
    if data:
        result.add_argument("--data", required=True, type=Path, help="the folder of data sets; see docs/benchmarks.md")
    return result


def start(arguments: argparse.ArgumentParser) -> argparse.Namespace:
    """Parse the command line, and say what the figures are measured on."""
    args = arguments.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        arguments.error("--device cuda needs a GPU and a CUDA build of torch")
    warnings.simplefilter("ignore", InputDataWarning)
    torch.manual_seed(0)
    torch.set_num_threads(args.threads or torch.get_num_threads())
    where = torch.cuda.get_device_name(args.device) if args.device.type == "cuda" else platform.machine()
    print(f"{where}, {torch.get_num_threads()} threads, torch {torch.__version__}", flush=True)
    return args


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """Seconds and result of one call, waiting for the GPU before and after."""
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    begin = time.perf_counter()
    result = work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - begin, result


def peak_gigabytes(device: torch.device) -> float:
    """The most memory that this process has held on `device`."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated() / 1e9
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def medians(*works: Callable[[], object], rounds: int = 5, inner: int = 1) -> list[float]:
    """Median seconds of each function after a warm-up. They take turns, so that drift affects all alike."""
    for work in works:
        work()
    times = [[statistics.median(timed(work)[0] for _ in range(inner)) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times)]


def with_interval(values: torch.Tensor, form: str = ".3g") -> str:
    """The median of the trials, and its 95% bootstrap interval."""
    resampled = values[torch.randint(len(values), (2000, len(values)), generator=torch.Generator().manual_seed(0))]
    low, high = resampled.quantile(0.5, dim=1).quantile(values.new_tensor([0.025, 0.975]))
    return f"{values.quantile(0.5):{form}} ({low:{form}} to {high:{form}})"


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def fixed_gp(X, Y, lengthscale, noise: float, nu: float | None = 2.5, scale: float = 1.0, **options) -> SingleTaskGP:
    """A BoTorch model with the given hyperparameters. `nu=None` means RBF."""
    d = X.shape[-1]
    kernel = ScaleKernel(RBFKernel(ard_num_dims=d) if nu is None else MaternKernel(nu=nu, ard_num_dims=d))
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(0.0))
    model = SingleTaskGP(X, Y, covar_module=kernel, likelihood=likelihood, **{"outcome_transform": None, **options})
    kernel.base_kernel.lengthscale = torch.as_tensor(lengthscale, dtype=X.dtype, device=X.device)
    kernel.outputscale, likelihood.noise = X.new_tensor(scale), X.new_tensor(noise)
    return model.eval().requires_grad_(False)


def sparse_pair(like: dict) -> ModelList:
    """Two sparse GPs of three inputs, with 32 inducing points each. BoTorch cannot draw from one with two outputs."""
    X, kernels = torch.rand(256, 3, **like), [ScaleKernel(MaternKernel(ard_num_dims=3)) for _ in range(2)]
    parts = [SingleTaskVariationalGP(X, X[:, :1], covar_module=k, inducing_points=X[:32].clone()) for k in kernels]
    for part in parts:
        part.posterior(X)  # which sets up q(u)
    return ModelList(*parts).requires_grad_(False)


def smooth_data(n: int, d: int, dtype: torch.dtype, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """Uniform inputs and a smooth function of them."""
    X = torch.rand(n, d, dtype=dtype, device=device)
    return X, torch.sin(3 * X).sum(-1, keepdim=True) / d**0.5
