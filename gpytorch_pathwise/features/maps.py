"""The public feature maps."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, PiecewisePolynomialKernel, RQKernel
from torch import Tensor, nn

from ..bases.finite_rank import FiniteRank
from ..bases.rounding import warn_if_rounded
from ..errors import MissingFeaturesError, UnsupportedError
from ..utils import private
from ..utils.checks import as_choice, as_count, as_inputs, as_tensor, require_finite
from ..utils.linalg import broadcast_shapes, join
from ..utils.memo import Memo
from ..utils.modules import floating_like, held_tensors, outside_inference_mode, replicate, snapshot
from ..utils.precision import full_precision
from ..utils.random import Randomness
from .expansion import FeatureOptions, GraphConstants, KernelExpansion, KernelInputs, expand_kernel
from .graphs import (
    TRACEABLE_KERNELS,
    ConstantRandomness,
    GraphHandle,
    describe_settings,
    named_tensors,
    read_integers,
    untraceable_kernel,
)
from .landmarks import landmark_features
from .padding import dense_features, has_padding, kept_columns
from .prior import draw_features


class FeatureMap(nn.Module):
    """Features of `kernel` that follow its parameters, and are differentiable in them."""

    #: The kernel classes for which the map can be traced into a graph; see `graphs.py`.
    _traceable_kernels = TRACEABLE_KERNELS

    def __init__(self, kernel: Kernel, num_inputs: int) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a GPyTorch kernel, such as model.covar_module, but is a {type(kernel).__name__}."
            )
        self.kernel = kernel
        self.num_inputs = num_inputs
        self._frozen = Memo[list[FiniteRank]]()

    def _build(self, graph_constants: GraphConstants | None = None) -> list[FiniteRank]:
        """Compute the features of each summand from the kernel's present parameters."""
        raise NotImplementedError

    def _expand_kernel(self, points: Tensor, graph_constants: GraphConstants | None) -> KernelExpansion:
        # While a graph is traced, the whole map is a copy already.
        kernel = snapshot(self.kernel) if graph_constants is None else self.kernel
        return expand_kernel(kernel.eval(), KernelInputs.of(points, graph_constants))

    def expansion_at(self, points: Tensor) -> KernelExpansion:
        """Expand a copy of the kernel for the inputs `points`, so that it can be compared with a model's kernel.

        Args:
            points: Typical inputs `(..., n, d)`. The copy gets their dtype and device.

        Returns:
            The expansion of the copy.
        """
        kernel = replicate(self.kernel, lambda tensor: tensor.detach().clone()).to(points)
        return expand_kernel(kernel.eval(), KernelInputs.of(points))

    def _finish_init(self) -> None:
        """Build the features once, so that the constructor refuses an unsuitable kernel."""
        self._handle = GraphHandle(self, read_integers(named_tensors(self).items()))
        with torch.no_grad():
            self.summand_features()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        handle = state.get("_handle")  # pickles of 0.2.0 have none
        integers = read_integers(named_tensors(self).items()) if handle is None else handle.integers
        self._handle = GraphHandle(self, integers)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        loaded = [(name, state_dict.get(prefix + name)) for name in named_tensors(self)]
        integers = self._handle.integers | read_integers(loaded)
        if integers != self._handle.integers:  # the key of a new handle makes `torch.compile` compile anew
            self._handle = GraphHandle(self, integers)

    def summand_features(self) -> list[FiniteRank]:
        """Get the features for the kernel's present parameters. They are cached unless a gradient is needed.

        Returns:
            The features of each summand of the kernel.
        """
        with outside_inference_mode(), full_precision(floating_like(self)):
            needs_gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in held_tensors(self))
            if needs_gradient or private.transforms_active():  # a transform's tensors must not outlive it
                return self._build()
            return self._frozen.get(self, self._build)

    def forward(self, X: Any) -> Tensor:
        """Evaluate the features.

        Args:
            X: Points `(..., N, d)`, as a tensor, an array or nested lists.

        Returns:
            The features `(..., N, F)`, or `(..., N * T, F)` for a kernel with `T` outputs.
        """
        if torch.compiler.is_compiling():
            return self._trace(X)
        return self._evaluate(X)

    def _evaluate(self, X: Any) -> Tensor:
        x = as_inputs(X, (), floating_like(self), (self.num_inputs,))
        warn_if_rounded(X, "X", x, self.summand_features)
        with full_precision(x):
            blocks = [summand.features(x) for summand in self.summand_features()]
            features = join(blocks, -1)
        # Members of a batch with equal parameters share their features.
        batch_shape = broadcast_shapes(features.shape[:-2], self.kernel.batch_shape)
        if batch_shape == features.shape[:-2]:
            return features
        return features.expand(*batch_shape, -1, -1).contiguous()

    def _trace(self, X: Any) -> Tensor:
        """`forward` under `torch.compile` or `torch.export`."""
        from . import dynamo

        untraceable = untraceable_kernel(self.kernel, self._traceable_kernels)
        if untraceable is not None and not torch.compiler.is_dynamo_compiling():
            raise UnsupportedError(f"The features of {untraceable} cannot be exported. Export draws instead.")
        if untraceable is not None or not isinstance(X, Tensor):
            return dynamo.call_outside_graph(self._evaluate, X)

        tensors = named_tensors(self).values()
        result = dynamo.padded_features(self._handle.key, describe_settings(self), X, *tensors)
        if len(result) == 1:
            return result[0]
        features, is_kept = result
        return features.index_select(-1, is_kept.nonzero().squeeze(-1))

    def padded_features(self, X: Tensor) -> tuple[Tensor, ...]:
        """Evaluate the features without reading the values of any tensor. A graph calls this on a copy of the map.

        Args:
            X: Points `(..., N, d)`.

        Returns:
            The features `(..., N * T, F)`. If they are padded, a mask `(F,)` of the columns to keep follows.
        """
        x = as_inputs(X, (), floating_like(self), (self.num_inputs,))
        with full_precision(x):
            summands = self._build(self._handle.constants(self))
            features = join([dense_features(summand, x) for summand in summands], -1)
        if not any(map(has_padding, summands)):
            return (features,)
        masks = [kept_columns(summand.root, x.device) for summand in summands]
        return features, torch.cat(masks)


class FourierFeatures(FeatureMap):
    """Random features `phi`, with `phi(x1) @ phi(x2).mT` equal to `kernel(x1, x2)` on average. Section 4.2.

    A stationary kernel gets the cosines and sines of `num_features / 2` frequencies from its spectrum. Each term of a
    sum gets its own, and kernels of finite rank get their exact features, so `F` may differ from `num_features`.
    The random numbers are fixed once. The features follow the kernel's parameters, and are differentiable in them.

    The map works under `torch.func`. It also works under `torch.compile(fullgraph=True)` and `torch.export` for RBF,
    Matern, periodic, linear, constant, cosine, index, spectral delta and RFF kernels, and for their scales, sums,
    products and multitask kernels. The graph follows the parameters too. Any other kernel breaks the graph.

    Args:
        kernel: Any supported kernel. It becomes a submodule.
        num_inputs: The number of input columns, `d`.
        num_features: The number of features for each random term of the kernel.
        stratified: Whether to stratify the frequencies and favour the spectrum's tail, where a posterior keeps its
            variance. False gives the paper's plain Monte Carlo features.
        generator: The source of the frequencies. By default it is torch's global generator.

    Raises:
        UnsupportedError: If the kernel has no feature map.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = gpytorch.kernels.MaternKernel(nu=2.5)
        >>> features = pw.features.FourierFeatures(kernel, num_inputs=2, num_features=64)
        >>> features(torch.rand(5, 2)).shape
        torch.Size([5, 64])
    """

    seed: Tensor

    def __init__(
        self,
        kernel: Kernel,
        num_inputs: int,
        num_features: int = 1024,
        *,
        stratified: bool = True,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(kernel, as_count(num_inputs, "num_inputs"))
        self.num_features = as_count(num_features, "num_features")
        self.stratified = as_choice(stratified, "stratified", (True, False))
        like = floating_like(kernel)
        seed = Randomness(generator, like).seed()
        self.register_buffer("seed", torch.tensor(seed, device=like.device))
        self._finish_init()

    def _randomness(self, like: Tensor, graph_constants: GraphConstants | None) -> Randomness:
        """The source that gives the same random numbers in every call."""
        seed = int(self.seed) if graph_constants is None else graph_constants.seed
        assert seed is not None
        generator = torch.Generator("cpu").manual_seed(seed)
        if graph_constants is not None or private.transforms_active():
            return ConstantRandomness(generator, like)
        return Randomness(generator, like)

    def _build(self, graph_constants: GraphConstants | None = None) -> list[FiniteRank]:
        origin = floating_like(self).new_zeros(1, self.num_inputs)
        expansion = self._expand_kernel(origin, graph_constants)
        if expansion.missing:
            raise MissingFeaturesError(
                f"{expansion.missing}. Use KarhunenLoeveFeatures, or give it features with pw.register_features."
            )
        options = FeatureOptions(
            num_features=self.num_features,
            num_bases=1,
            origin=origin,
            rng=self._randomness(origin, graph_constants),
            stratified=self.stratified,
        )
        return draw_features(expansion, options)


def _as_landmarks(landmarks: Any, kernel: Kernel) -> Tensor:
    """Return a copy of `landmarks` as a finite tensor `(m, d)`, with the kernel's dtype and device."""
    points = as_tensor(landmarks, "landmarks", floating_like(kernel, landmarks)).clone()
    if points.dim() == 1:
        points = points.unsqueeze(-1)
    if points.dim() != 2 or not points.numel():
        raise ValueError(f"landmarks must have shape (m, d) with m > 0, but has shape {tuple(points.shape)}.")
    require_finite(points, "landmarks")
    warn_if_rounded(landmarks, "landmarks", points, lambda: [expand_kernel(kernel, KernelInputs.of(points)).covariance])
    return points


class KarhunenLoeveFeatures(FeatureMap):
    """The leading eigenfunctions of any kernel on some landmarks, scaled by their eigenvalues' roots. Section 4.3.

    With `k(landmarks, landmarks) = U diag(s) U'`, the features are `k(x, landmarks) U diag(s) ** -1/2`. At full rank
    they reproduce the kernel on the landmarks. Elsewhere, and at a lower rank, they fall short of its variance.

    The map can be compiled and exported for the same kernels as `FourierFeatures`, and for rational quadratic and
    piecewise polynomial ones. The number of features depends on the parameters, so in a graph it is a dynamic size.

    Args:
        kernel: Any GPyTorch kernel. It becomes a submodule, and the features follow its parameters.
        landmarks: Points `(m, d)`. For a posterior, include the training inputs.
        rank: The largest number of features. By default, all that stand out from round-off are kept.

    Raises:
        UnsupportedError: If the kernel is not positive semi-definite on the landmarks.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> kernel = gpytorch.kernels.MaternKernel(nu=1.5)
        >>> landmarks = torch.linspace(0, 1, 20).unsqueeze(-1)
        >>> features = pw.features.KarhunenLoeveFeatures(kernel, landmarks, rank=4)
        >>> features(torch.rand(5, 1)).shape
        torch.Size([5, 4])
    """

    landmarks: Tensor
    # These two kernels need SciPy only for their spectra, which this map does not use.
    _traceable_kernels = (*TRACEABLE_KERNELS, RQKernel, PiecewisePolynomialKernel)

    def __init__(self, kernel: Kernel, landmarks: Any, rank: int | None = None) -> None:
        super().__init__(kernel, num_inputs=0)  # this checks the kernel, which is needed to read the landmarks
        self.register_buffer("landmarks", _as_landmarks(landmarks, kernel))
        self.num_inputs = self.landmarks.shape[-1]
        self.rank = None if rank is None else as_count(rank, "rank")
        self._finish_init()

    def _build(self, graph_constants: GraphConstants | None = None) -> list[FiniteRank]:
        covariance = self._expand_kernel(self.landmarks, graph_constants).covariance
        is_traced = graph_constants is not None
        return [landmark_features(covariance, self.landmarks.clone(), self.rank, is_traced=is_traced)]
