"""The public feature maps."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..bases.finite_rank import FiniteRank
from ..errors import MissingFeaturesError
from ..utils.checks import as_choice, as_count, as_inputs, as_tensor, require_finite
from ..utils.linalg import join
from ..utils.memo import Memo
from ..utils.modules import floating_like, held_tensors, ordinary_tensors, snapshot
from ..utils.precision import FullPrecision
from ..utils.random import Randomness
from .expansion import FeatureOptions, KernelExpansion, KernelInputs, expand_kernel
from .landmarks import landmark_features
from .prior import draw_features


class FeatureMap(nn.Module):
    """Features of `kernel` that follow its parameters, and are differentiable in them."""

    def __init__(self, kernel: Kernel, num_inputs: int) -> None:
        super().__init__()
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a GPyTorch kernel, such as model.covar_module, but is a {type(kernel).__name__}."
            )
        self.kernel, self.num_inputs = kernel, num_inputs
        self._frozen = Memo[list[FiniteRank]]()

    def _build(self) -> list[FiniteRank]:
        raise NotImplementedError

    def _expansion(self, points: Tensor) -> KernelExpansion:
        return expand_kernel(snapshot(self.kernel).eval(), KernelInputs.of(points))

    def summand_features(self) -> list[FiniteRank]:
        """The features of each summand of the kernel as it is now."""
        with ordinary_tensors(), FullPrecision(floating_like(self)):
            if torch.is_grad_enabled() and any(t.requires_grad for t in held_tensors(self)):
                return self._build()
            return self._frozen.get(self, self._build)

    def forward(self, X: Any) -> Tensor:
        """Map `(..., N, d)` to `(..., N, F)`; to `(..., N * T, F)` for a kernel with `T` outputs."""
        x = as_inputs(X, (), floating_like(self), (self.num_inputs,), 0)
        with FullPrecision(x):
            return join([part.features(x) for part in self.summand_features()], -1)


class FourierFeatures(FeatureMap):
    """Random features `phi`, with `phi(x1) @ phi(x2).mT` equal to `kernel(x1, x2)` on average. Section 4.2.

    A stationary kernel gets the cosines and sines of `num_features / 2` frequencies from its spectrum. Each term of a
    sum gets its own, and parts of finite rank get their exact features, so `F` may differ from `num_features`.
    The random numbers are fixed once. The features follow the kernel's parameters, and are differentiable in them.

    Args:
        kernel: Any supported kernel. It becomes a submodule.
        num_inputs: The number of input columns, `d`.
        stratified: Whether to stratify the frequencies and favour the spectrum's tail, where a posterior keeps its
            variance. False gives the paper's plain Monte Carlo features.
        generator: The source of the frequencies. By default torch's global one.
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
        self.register_buffer("seed", torch.tensor(Randomness(generator, like).seed(), device=like.device))
        with torch.no_grad():
            self.summand_features()

    def _build(self) -> list[FiniteRank]:
        origin = floating_like(self).new_zeros(1, self.num_inputs)
        expansion = self._expansion(origin)
        if expansion.missing:
            raise MissingFeaturesError(
                f"{expansion.missing}. Use KarhunenLoeveFeatures, or give it features with pw.register_features."
            )
        rng = Randomness(torch.Generator("cpu").manual_seed(int(self.seed)), origin)
        return draw_features(expansion, FeatureOptions(self.num_features, 1, origin, rng, self.stratified))


class KarhunenLoeveFeatures(FeatureMap):
    """The leading eigenfunctions of any kernel on some landmarks, scaled by their eigenvalues' roots. Section 4.3.

    With `k(landmarks, landmarks) = U diag(s) U'`, the features are `k(x, landmarks) U diag(s) ** -1/2`. At full rank
    they reproduce the kernel on the landmarks. Elsewhere, and at a lower rank, they fall short of its variance.

    Args:
        kernel: Any GPyTorch kernel. It becomes a submodule, and the features follow its parameters.
        landmarks: `(m, d)`. For a posterior, include the training inputs.
        rank: The largest number of features. By default, all that stand out from round-off.
    """

    landmarks: Tensor

    def __init__(self, kernel: Kernel, landmarks: Any, rank: int | None = None) -> None:
        super().__init__(kernel, 0)
        points = as_tensor(landmarks, "landmarks", floating_like(kernel, landmarks)).clone()
        points = points.unsqueeze(-1) if points.dim() == 1 else points
        if points.dim() != 2 or not points.numel():
            raise ValueError(f"landmarks must have shape (m, d) with m > 0, but has shape {tuple(points.shape)}.")
        require_finite(points, "landmarks")
        self.register_buffer("landmarks", points)
        self.num_inputs, self.rank = points.shape[-1], None if rank is None else as_count(rank, "rank")
        with torch.no_grad():
            self.summand_features()

    def _build(self) -> list[FiniteRank]:
        return [landmark_features(self._expansion(self.landmarks).covariance, self.landmarks.clone(), self.rank)]
