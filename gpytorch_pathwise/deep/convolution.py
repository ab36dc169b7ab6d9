"""Layers whose response to a patch is a sparse variational GP."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from ..bases.basis import Term
from ..bases.evaluator import Evaluator, apply
from ..errors import UnsupportedError
from ..features.form import Inputs, Request, translate
from ..features.prior import draw_features
from ..solvers import Cholesky
from ..solvers.operator import KernelOperator
from ..updates.evidence import Whitening
from ..updates.weighted import weigh
from ..utils.checks import as_count, as_tensor, require_finite
from ..utils.linalg import diagonal
from ..utils.precision import FullPrecision
from ..utils.random import Randomness
from .patches import Size, Window

_JITTER = {torch.float32: 1e-4, torch.float64: 1e-6}  # as in GPyTorch's variational models


def _k_means(points: Tensor, count: int, rng: Randomness) -> Tensor:
    """Lloyd's algorithm from distinct points. The blank patches of an image would otherwise take many centres."""
    points = points.unique(dim=0)
    centres = points[rng.uniform(len(points)).argsort()][torch.arange(count, device=points.device) % len(points)]
    for _ in range(10):
        nearest = torch.cdist(points, centres).argmin(-1, keepdim=True).expand_as(points)
        centres = centres.scatter_reduce(0, nearest, points, "mean", include_self=False)
    return centres + 1e-3 * (points.std(correction=0) + 1e-3) * rng.normal(*centres.shape).to(centres)


class _PatchGP(nn.Module):
    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        window: Window,
        groups: int,
        num_inducing: int,
        num_features: int,
        kernel: Kernel | None,
        residual: bool,
    ) -> None:
        super().__init__()
        self.in_channels, self.out_channels = (
            as_count(in_channels, "in_channels"),
            as_count(out_channels, "out_channels"),
        )
        self.window, self.groups, self.num_features = window, groups, as_count(num_features, "num_features")
        count, width = (as_count(num_inducing, "num_inducing"), in_channels // groups * window.size[0] * window.size[1])
        if kernel is None:
            batch = torch.Size([groups] if groups > 1 else [])
            kernel = ScaleKernel(RBFKernel(ard_num_dims=width, batch_shape=batch), batch_shape=batch)
            kernel.base_kernel.lengthscale = width**0.5
        if kernel.batch_shape not in ((), (groups,)):
            raise ValueError(
                f"kernel must have the batch shape () or ({groups},), but has {tuple(kernel.batch_shape)}."
            )
        self.kernel = kernel
        self.inducing_patches = nn.Parameter(torch.randn(groups, count, width))
        self.whitened_mean = nn.Parameter(torch.zeros(out_channels, count))
        self.whitened_root = nn.Parameter(torch.eye(count).repeat(out_channels, 1, 1))
        self.mix = nn.Conv2d(in_channels, out_channels, 1, groups=groups, bias=False) if residual else None
        if self.mix is not None:
            same = in_channels == out_channels
            nn.init.dirac_(self.mix.weight, groups) if same else nn.init.orthogonal_(self.mix.weight)

    def _patches(self, x: Any) -> tuple[Tensor, Tensor, tuple[int, int]]:
        x = as_tensor(x, "x", self.inducing_patches)
        if x.dim() not in (3, 4) or x.shape[-3] != self.in_channels:
            raise ValueError(f"x must have shape (N, {self.in_channels}, H, W), but has shape {tuple(x.shape)}.")
        return x, *self.window.patches(x if x.dim() == 4 else x.unsqueeze(0), self.groups)

    def _by_group(self, tensor: Tensor) -> Tensor:
        """From `(out_channels, ...)` to `(channels of a group, groups, ...)`, which broadcasts with the kernel."""
        return tensor.unflatten(0, (self.groups, -1)).transpose(0, 1)

    def _terms(self, draws: int, rng: Randomness | None) -> list[Term]:
        """Draws, or without `rng` the mean, with weights `(channels of a group, groups, F, 1, draws)`."""
        z = self.inducing_patches
        inputs = Inputs.of(z)
        form = translate(self.kernel, inputs)
        if form.missing or form.covariance.outputs > 1:
            raise UnsupportedError(f"{form.missing or 'kernel has several outputs'}. See pw.register_features.")
        mean, root = (self._by_group(self.whitened_mean.unsqueeze(-1)), self._by_group(self.whitened_root.tril()))
        evidence = Whitening(form.covariance, z, _JITTER[z.dtype]).evidence(mean, root)
        system = Cholesky().factorize(KernelOperator(z, form.covariance), evidence.noise)
        if rng is None:
            return form.covariance.expand(z, system.solve(evidence.targets))
        features, batch = (draw_features(form, Request(self.num_features, 1, inputs.origin, rng)), mean.shape[:2])
        prior = weigh(features, [rng.weights(*batch, part.root.rank, draws) for part in features]).terms()
        return prior + form.covariance.expand(z, evidence.weights(apply(prior, z, batch, 1, draws), system, rng))

    def _respond(self, x: Any, draw: bool, generator: torch.Generator | None) -> Tensor:
        x, patches, size = self._patches(x)
        count = patches.shape[1]
        with FullPrecision(x):
            terms = self._terms(count, Randomness(generator, x)) if draw else self._terms(1, None)
            # A group's channels share its basis, so they become outputs and the basis is computed once.
            terms = [Term(basis, weights.squeeze(-2).movedim(0, -2)) for basis, weights in terms]
            evaluate = Evaluator(terms, patches.shape[:1], self.out_channels // self.groups, count if draw else 1)
            values = evaluate(patches if draw else patches.flatten(1, 2).unsqueeze(1))
        values = values.reshape(self.groups, count, *size, values.shape[-1]).permute(1, 0, 4, 2, 3).flatten(1, 2)
        if self.mix is not None:
            images = x if x.dim() == 4 else x.unsqueeze(0)
            values = values + self.mix(nn.functional.interpolate(images, size, mode="bilinear", antialias=True))
        return values if x.dim() == 4 else values.squeeze(0)

    def forward(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Apply a fresh draw to each image: `(N, in_channels, H, W)` to `(N, out_channels, H', W')`.

        The result is differentiable in `x` and the parameters. The same seed and `N` give the same draws.
        """
        return self._respond(x, True, generator)

    def mean(self, x: Tensor) -> Tensor:
        """The expectation of `forward`."""
        return self._respond(x, False, None)

    def kl_divergence(self) -> Tensor:
        """KL(q(u) || p(u)), summed over the channels."""
        root = self.whitened_root.tril()
        squares = root.square().sum() + self.whitened_mean.square().sum() - self.whitened_mean.numel()
        return squares / 2 - diagonal(root).abs().log().sum()

    @torch.no_grad()
    def initialize(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Fit the starting point to the images `x`, and return `mean(x)` to start the next layer from.

        Inducing patches come from k-means, length scales from their median distance, and q(u) is nearly certain.
        """
        x, patches, _ = self._patches(x)
        require_finite(x, "x")
        rng, patches = Randomness(generator, x), patches.flatten(1, 2)
        if not patches.shape[1]:
            raise ValueError("x holds no images to initialise from.")
        patches = patches[:, rng.uniform(patches.shape[1]).argsort()[:20_000]]
        self.inducing_patches.copy_(torch.stack([_k_means(p, self.inducing_patches.shape[1], rng) for p in patches]))
        if self.inducing_patches.shape[1] > 1:
            medians = torch.stack([torch.pdist(z).median() for z in self.inducing_patches])
            for part in self.kernel.modules():
                if getattr(part, "has_lengthscale", False):
                    part.lengthscale = medians.view(-1, 1, 1) if part.batch_shape else medians.median()
        self.whitened_mean.zero_()
        diagonal(self.whitened_root.zero_()).fill_(1e-5)
        return self.mean(x)


class Conv2d(_PatchGP):
    """A convolution in which each output channel is a sparse GP of the patch. The cost is linear in pixels.

    Shapes, `stride`, `padding` and `dilation` are those of `torch.nn.Conv2d`. The channels share one kernel and
    one set of inducing patches, and have their own whitened q(u).

    Args:
        num_inducing: The number of inducing patches, `M`.
        num_features: The number of Fourier features of the prior.
        kernel: A kernel on patches flattened as `(channel, row, column)`. By default a scaled RBF.
        residual: Whether the prior mean is the input, bilinearly resized and then mixed by the trainable 1 x 1
            convolution `mix`. Otherwise it is zero.

    Attributes:
        inducing_patches: `(groups, M, patch size)`.
        whitened_mean: `(out_channels, M)`.
        whitened_root: `(out_channels, M, M)`, of which the lower triangle counts.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        *,
        num_inducing: int = 64,
        num_features: int = 256,
        kernel: Kernel | None = None,
        residual: bool = False,
    ) -> None:
        window = Window.forward(kernel_size, stride, padding, dilation)
        super().__init__(in_channels, out_channels, window, 1, num_inducing, num_features, kernel, residual)


class DepthwiseConv2d(_PatchGP):
    """`Conv2d` on each input channel apart, with its own kernel and inducing patches.

    `out_channels` must be a multiple of `in_channels`, as for `torch.nn.Conv2d(groups=in_channels)`.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size | str = 0,
        dilation: Size = 1,
        *,
        num_inducing: int = 64,
        num_features: int = 256,
        kernel: Kernel | None = None,
        residual: bool = False,
    ) -> None:
        if as_count(out_channels, "out_channels") % as_count(in_channels, "in_channels"):
            raise ValueError(f"out_channels must be a multiple of in_channels, {in_channels}, but is {out_channels}.")
        window = Window.forward(kernel_size, stride, padding, dilation)
        super().__init__(in_channels, out_channels, window, in_channels, num_inducing, num_features, kernel, residual)


class ConvTranspose2d(_PatchGP):
    """`Conv2d` on the input spread out with zeros, with the shapes of `torch.nn.ConvTranspose2d`."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Size,
        stride: Size = 1,
        padding: Size = 0,
        output_padding: Size = 0,
        dilation: Size = 1,
        *,
        num_inducing: int = 64,
        num_features: int = 256,
        kernel: Kernel | None = None,
        residual: bool = False,
    ) -> None:
        window = Window.transposed(kernel_size, stride, padding, output_padding, dilation)
        super().__init__(in_channels, out_channels, window, 1, num_inducing, num_features, kernel, residual)
