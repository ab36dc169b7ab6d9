"""Layers whose response to a patch is a sparse variational GP."""

import warnings
from typing import Any

import scipy
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from ..bases.stored import with_own_memory
from ..errors import UnsupportedError
from ..models.description import GaussianProcess
from ..paths import Paths
from ..sampler import PriorSampler
from ..solvers import Cholesky
from ..updates.gaussian import SparseUpdate, inducing_variables
from ..utils.checks import Shape, as_count, as_shape, as_tensor, require_finite
from ..utils.linalg import diagonal
from ..utils.random import Randomness, replayed
from .patches import Size, Window


def _k_means(points: Tensor, count: int, rng: Randomness) -> Tensor:
    """Centres, started from distinct points. The blank patches of an image would otherwise take many."""
    points = points.unique(dim=0)
    start = points[rng.uniform(len(points)).argsort()][torch.arange(count, device=points.device) % len(points)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # its centre stays where it is
        centres = scipy.cluster.vq.kmeans2(points.cpu().numpy(), start.cpu().numpy(), minit="matrix")[0]
    return torch.from_numpy(centres).to(points) + 1e-3 * (points.std(correction=0) + 1e-3) * rng.normal(
        *start.shape
    ).to(points)


def _as_images(x: Any, channels: int, like: Tensor) -> Tensor:
    x = as_tensor(x, "x", like)
    if x.dim() not in (3, 4) or x.shape[-3] != channels:
        raise ValueError(f"x must have shape (N, {channels}, H, W), but has shape {tuple(x.shape)}.")
    return x


class ConvolutionDraw(nn.Module):
    """Draws of a convolutional layer: `(N, in_channels, H, W)` to `(*sample_shape, N, out_channels, H', W')`.

    Attributes:
        paths: The draws as functions of a patch, with the batch shape `(out_channels / groups, groups)`.
    """

    def __init__(self, paths: Paths, window: Window, in_channels: int, mix: nn.Module | None) -> None:
        super().__init__()
        self.paths, self.window, self.in_channels, self.mix = paths, window, in_channels, mix

    def forward(self, x: Tensor, paired: bool = False) -> Tensor:
        """Apply every draw to every image. If `paired`, there is one draw for each image, and each gets its own."""
        x = _as_images(x, self.in_channels, self.paths.like)
        images = x if x.dim() == 4 else x.unsqueeze(0)
        patches, size = self.window.patches(images, self.paths.batch_shape[-1])
        values = self.paths(patches.transpose(0, 1).unsqueeze(1), paired=paired)
        values = values.transpose(-3, -2).flatten(-3, -2).unflatten(-1, size)
        if self.mix is not None:
            values = values + self.mix(nn.functional.interpolate(images, size, mode="bilinear", antialias=True))
        return values if x.dim() == 4 else values.squeeze(-4)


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

    def _by_group(self, tensor: Tensor) -> Tensor:
        """From `(out_channels, ...)` to `(channels of a group, groups, ...)`, which broadcasts with the kernel."""
        return tensor.unflatten(0, (self.groups, -1)).transpose(0, 1)

    def _draw(self, shape: torch.Size, generator: torch.Generator | None, mean_only: bool = False) -> ConvolutionDraw:
        """Draws, which are differentiable in grad mode. The mean is the draw whose weights are all zero."""
        mean, root = self._by_group(self.whitened_mean), self._by_group(self.whitened_root.tril())
        data = inducing_variables(self.kernel, self.inducing_patches, mean, root, whitened=True)
        data.is_known_to_be_valid = True
        update = SparseUpdate(data, Cholesky())
        gp = update._describe(torch.is_grad_enabled())
        assert isinstance(gp, GaussianProcess)
        if gp.expansion.missing or gp.layout.outputs:
            raise UnsupportedError(f"{gp.expansion.missing or 'kernel has several outputs'}. See pw.register_features.")
        prior = PriorSampler(2 if mean_only else self.num_features, None, False, "features")
        prior.adapts = False  # patches have too many inputs for that to repay its cost at every step
        rng = replayed(gp.like, gp.like.new_zeros) if mean_only else Randomness(generator, gp.like)
        return ConvolutionDraw(prior.draw(gp, shape, rng, update), self.window, self.in_channels, self.mix)

    def forward(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Apply a fresh draw to each image: `(N, in_channels, H, W)` to `(N, out_channels, H', W')`.

        The result is differentiable in `x` and the parameters. The same seed and `N` give the same draws.
        """
        x = _as_images(x, self.in_channels, self.inducing_patches)
        return self._draw(torch.Size([len(x) if x.dim() == 4 else 1]), generator)(x, paired=True)

    def sample(self, sample_shape: Shape = (), generator: torch.Generator | None = None) -> ConvolutionDraw:
        """Frozen draws of the layer. Each is one function, for any number of images of any size.

        Returns:
            A module from `(N, in_channels, H, W)` to `(*sample_shape, N, out_channels, H', W')`. It is
            differentiable in the images, and nothing that happens to the layer later changes it.
        """
        with torch.inference_mode(False), torch.no_grad():
            return with_own_memory(self._draw(as_shape(sample_shape), generator))

    def mean(self, x: Tensor) -> Tensor:
        """The expectation of `forward`."""
        return self._draw(torch.Size(), None, mean_only=True)(x)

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
        x = _as_images(x, self.in_channels, self.inducing_patches)
        patches = self.window.patches(x if x.dim() == 4 else x.unsqueeze(0), self.groups)[0]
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
