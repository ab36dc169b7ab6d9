"""Layers whose response to a patch is a sparse variational GP."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from torch import Tensor, nn

from ..bases.stored import with_own_memory
from ..errors import MissingFeaturesError, UnsupportedError
from ..models.reader import ModelReader
from ..paths import Paths
from ..prior_sampler import PriorSampler
from ..solvers import Cholesky
from ..updates.gaussian import SparseUpdate, inducing_variables
from ..utils.checks import Shape, as_count, as_shape, as_tensor, require_finite
from ..utils.linalg import diagonal
from ..utils.random import GivenNormals, Randomness
from .initialization import choose_inducing_patches, set_median_lengthscales
from .patches import Size, Window

_INITIAL_SPREAD = 1e-5  # of the whitened q(u) after `initialize`
_FEWEST_FEATURES = 2  # a cosine and a sine


def _as_images(x: Any, channels: int, like: Tensor) -> Tensor:
    x = as_tensor(x, "x", like)
    if x.dim() not in (3, 4) or x.shape[-3] != channels:
        raise ValueError(f"x must have shape (N, {channels}, H, W), but has shape {tuple(x.shape)}.")
    return x


def _as_batch(images: Tensor) -> Tensor:
    """One image `(C, H, W)` as a batch of one."""
    return images if images.dim() == 4 else images.unsqueeze(0)


def _default_kernel(patch_size: int, groups: int) -> Kernel:
    batch = torch.Size([groups] if groups > 1 else [])
    kernel = ScaleKernel(RBFKernel(ard_num_dims=patch_size, batch_shape=batch), batch_shape=batch)
    kernel.base_kernel.lengthscale = patch_size**0.5  # about the distance between standardised patches
    return kernel


def _channel_mixer(in_channels: int, out_channels: int, groups: int) -> nn.Conv2d:
    """A 1 x 1 convolution that starts as the identity, or as near to it as the numbers of channels allow."""
    mixer = nn.Conv2d(in_channels, out_channels, 1, groups=groups, bias=False)
    if in_channels == out_channels:
        nn.init.dirac_(mixer.weight, groups)
    else:
        nn.init.orthogonal_(mixer.weight)
    return mixer


class ConvolutionDraw(nn.Module):
    """Draws of a convolutional layer: `(N, in_channels, H, W)` to `(*sample_shape, N, out_channels, H', W')`.

    Attributes:
        paths: The draws as functions of a patch, with the batch shape `(out_channels / groups, groups)`.
    """

    def __init__(self, paths: Paths, window: Window, in_channels: int, mix: nn.Module | None) -> None:
        super().__init__()
        self.paths = paths
        self.window = window
        self.in_channels = in_channels
        self.mix = mix

    def forward(self, x: Tensor, paired: bool = False) -> Tensor:
        """Apply every draw to every image. If `paired`, there is one draw for each image, and each gets its own."""
        x = _as_images(x, self.in_channels, self.paths.like)
        images = _as_batch(x)
        groups = self.paths.batch_shape[-1]
        patches, output_size = self.window.patches(images, groups)
        patches = patches.transpose(0, 1).unsqueeze(1)  # (N, 1, groups, H' * W', patch size)
        values = self.paths(patches, paired=paired)  # (..., N, channels of a group, groups, H' * W')
        values = values.transpose(-3, -2).flatten(-3, -2)
        values = values.unflatten(-1, output_size)
        if self.mix is not None:
            resized = nn.functional.interpolate(images, output_size, mode="bilinear", antialias=True)
            values = values + self.mix(resized)
        return values if x.dim() == 4 else values.squeeze(-4)


class _PatchGP(nn.Module):
    """What the layers share. The channels form `groups`, each with a kernel and inducing patches of its own."""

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
        self.in_channels = as_count(in_channels, "in_channels")
        self.out_channels = as_count(out_channels, "out_channels")
        self.window = window
        self.groups = groups
        self.num_features = as_count(num_features, "num_features")
        num_inducing = as_count(num_inducing, "num_inducing")
        patch_size = in_channels // groups * window.size[0] * window.size[1]

        if kernel is None:
            kernel = _default_kernel(patch_size, groups)
        if kernel.batch_shape not in ((), (groups,)):
            raise ValueError(
                f"kernel must have the batch shape () or ({groups},), but has {tuple(kernel.batch_shape)}."
            )
        self.kernel = kernel
        self.inducing_patches = nn.Parameter(torch.randn(groups, num_inducing, patch_size))
        self.whitened_mean = nn.Parameter(torch.zeros(out_channels, num_inducing))
        self.whitened_root = nn.Parameter(torch.eye(num_inducing).repeat(out_channels, 1, 1))
        self.mix = _channel_mixer(in_channels, out_channels, groups) if residual else None

    def forward(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Apply a fresh draw to each image.

        Args:
            x: `(N, in_channels, H, W)`.
            generator: The source of the draws. The same seed and `N` give the same draws.

        Returns:
            `(N, out_channels, H', W')`, differentiable in `x` and in the parameters.
        """
        x = _as_images(x, self.in_channels, self.inducing_patches)
        num_images = len(_as_batch(x))
        draws = self._draw(torch.Size([num_images]), self.num_features, generator)
        return draws(x, paired=True)

    def sample(self, sample_shape: Shape = (), generator: torch.Generator | None = None) -> ConvolutionDraw:
        """Make frozen draws of the layer. Each is one function, for any number of images of any size.

        Args:
            sample_shape: The number of draws, or a shape.
            generator: The source of the draws.

        Returns:
            A module from `(N, in_channels, H, W)` to `(*sample_shape, N, out_channels, H', W')`. It is
            differentiable in the images, and nothing that happens to the layer later changes it.
        """
        with torch.inference_mode(False), torch.no_grad():
            return with_own_memory(self._draw(as_shape(sample_shape), self.num_features, generator))

    def mean(self, x: Tensor) -> Tensor:
        """Compute the expectation of `forward`.

        Args:
            x: `(N, in_channels, H, W)`.

        Returns:
            `(N, out_channels, H', W')`.
        """
        zeros = GivenNormals(self.inducing_patches.new_zeros)  # the mean is the draw whose normals are all zero
        return self._draw(torch.Size(), _FEWEST_FEATURES, zeros)(x)

    def kl_divergence(self) -> Tensor:
        """Compute KL(q(u) || p(u)).

        Returns:
            A scalar: the sum over the channels.
        """
        root = self.whitened_root.tril()
        squares = root.square().sum() + self.whitened_mean.square().sum()
        log_determinant = diagonal(root).abs().log().sum()
        return (squares - self.whitened_mean.numel()) / 2 - log_determinant

    @torch.no_grad()
    def initialize(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Choose the starting point of training from some images.

        Inducing patches come from k-means, length scales from their median distance, and q(u) is nearly certain.

        Args:
            x: `(N, in_channels, H, W)`.
            generator: The source of the starts of k-means.

        Returns:
            `mean(x)`, from which to initialise the next layer.
        """
        x = _as_images(x, self.in_channels, self.inducing_patches)
        patches, _ = self.window.patches(_as_batch(x), self.groups)
        require_finite(x, "x")
        patches = patches.flatten(1, 2)  # (groups, all patches of all images, patch size)
        if not patches.shape[1]:
            raise ValueError("x holds no images to initialise from.")

        num_inducing = self.inducing_patches.shape[1]
        self.inducing_patches.copy_(choose_inducing_patches(patches, num_inducing, Randomness(generator, x)))
        if num_inducing > 1:
            set_median_lengthscales(self.kernel, self.inducing_patches)
        self.whitened_mean.zero_()
        self.whitened_root.zero_()
        diagonal(self.whitened_root).fill_(_INITIAL_SPREAD)
        return self.mean(x)

    def _draw(self, sample_shape: torch.Size, num_features: int, generator: torch.Generator | None) -> ConvolutionDraw:
        """A prior draw and its sparse update. They are differentiable in grad mode."""
        mean = self._by_group(self.whitened_mean)
        root = self._by_group(self.whitened_root.tril())
        model = inducing_variables(self.kernel, self.inducing_patches, mean, root, whitened=True)
        reader = ModelReader(model, Cholesky())
        # Patches have too many inputs for fitted frequencies to repay their cost at every step.
        prior_sampler = PriorSampler(num_features, adapts_to_data=False)
        try:
            prior = prior_sampler.rsample(reader, sample_shape, generator)
        except MissingFeaturesError as error:  # its remedy, landmarks, is no argument of a layer
            raise UnsupportedError(f"{error.reason}. See pw.register_features.") from None
        if prior.num_outputs is not None:
            raise UnsupportedError("kernel has several outputs. Give it one: each channel is a GP of its own.")
        paths = SparseUpdate(reader)(prior, generator)
        return ConvolutionDraw(paths, self.window, self.in_channels, self.mix)

    def _by_group(self, tensor: Tensor) -> Tensor:
        """From `(out_channels, ...)` to `(channels of a group, groups, ...)`, which broadcasts with the kernel."""
        return tensor.unflatten(0, (self.groups, -1)).transpose(0, 1)


class Conv2d(_PatchGP):
    """A convolution in which each output channel is a sparse GP of the patch. The cost is linear in pixels.

    It has the shapes of `torch.nn.Conv2d`. The channels share one kernel and one set of inducing patches, and have
    their own whitened q(u).

    Args:
        in_channels: The number of channels of the input.
        out_channels: The number of channels of the output.
        kernel_size: The height and width of a patch.
        stride: As for `torch.nn.Conv2d`.
        padding: Likewise.
        dilation: Likewise.
        num_inducing: The number of inducing patches, `M`.
        num_features: The number of Fourier features of the prior.
        kernel: A kernel on patches flattened as `(channel, row, column)`. By default a scaled RBF.
        residual: Whether the prior mean is the input, bilinearly resized and then mixed by the trainable 1 x 1
            convolution `mix`. Otherwise it is zero.

    Attributes:
        inducing_patches: `(groups, M, patch size)`, where there is one group.
        whitened_mean: `(out_channels, M)`.
        whitened_root: `(out_channels, M, M)`, of which the lower triangle counts.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> layer = pw.deep.Conv2d(1, 4, 3, stride=2, padding=1, num_inducing=8)
        >>> layer(torch.randn(5, 1, 12, 12)).shape
        torch.Size([5, 4, 6, 6])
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
        window = Window.for_convolution(kernel_size, stride, padding, dilation)
        super().__init__(in_channels, out_channels, window, 1, num_inducing, num_features, kernel, residual)


class DepthwiseConv2d(_PatchGP):
    """`Conv2d` on each input channel apart, with its own kernel and inducing patches.

    It has the shapes of `torch.nn.Conv2d(groups=in_channels)`.

    Args:
        in_channels: The number of channels of the input.
        out_channels: The number of channels of the output. It must be a multiple of `in_channels`.
        kernel_size: The height and width of a patch.
        stride: As for `torch.nn.Conv2d`.
        padding: Likewise.
        dilation: Likewise.
        num_inducing: The number of inducing patches, `M`.
        num_features: The number of Fourier features of the prior.
        kernel: A kernel on patches flattened as `(channel, row, column)`. By default a scaled RBF.
        residual: Whether the prior mean is the input, bilinearly resized and then mixed by the trainable 1 x 1
            convolution `mix`. Otherwise it is zero.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> layer = pw.deep.DepthwiseConv2d(3, 6, 3, padding="same", num_inducing=8)
        >>> layer(torch.randn(5, 3, 8, 8)).shape
        torch.Size([5, 6, 8, 8])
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
        window = Window.for_convolution(kernel_size, stride, padding, dilation)
        super().__init__(in_channels, out_channels, window, in_channels, num_inducing, num_features, kernel, residual)


class ConvTranspose2d(_PatchGP):
    """`Conv2d` on the input spread out with zeros, with the shapes of `torch.nn.ConvTranspose2d`.

    Args:
        in_channels: The number of channels of the input.
        out_channels: The number of channels of the output.
        kernel_size: The height and width of a patch.
        stride: As for `torch.nn.ConvTranspose2d`.
        padding: Likewise.
        output_padding: Likewise.
        dilation: Likewise.
        num_inducing: The number of inducing patches, `M`.
        num_features: The number of Fourier features of the prior.
        kernel: A kernel on patches flattened as `(channel, row, column)`. By default a scaled RBF.
        residual: Whether the prior mean is the input, bilinearly resized and then mixed by the trainable 1 x 1
            convolution `mix`. Otherwise it is zero.

    Example:
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> layer = pw.deep.ConvTranspose2d(4, 1, 3, stride=2, padding=1, output_padding=1, num_inducing=8)
        >>> layer(torch.randn(5, 4, 6, 6)).shape
        torch.Size([5, 1, 12, 12])
    """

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
        window = Window.for_transposed_convolution(kernel_size, stride, padding, output_padding, dilation)
        super().__init__(in_channels, out_channels, window, 1, num_inducing, num_features, kernel, residual)
