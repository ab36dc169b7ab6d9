"""The Gaussian pseudo-data family of inducing distributions."""

from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.variational import VariationalStrategy
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor, nn

from ..utils import private
from ..utils.checks import Shape, as_shape
from ..utils.linalg import eye, inverse_root, jittered_cholesky


class _PseudoData(private.VariationalDistribution):
    """The parameters of a `PseudoDataStrategy`: the pseudo-targets, and the logarithm of the pseudo-noise."""

    def __init__(self, num_inducing: int, batch_shape: torch.Size, like: Tensor) -> None:
        super().__init__(num_inducing, batch_shape)
        shape = (*batch_shape, num_inducing)
        self.register_parameter("targets", nn.Parameter(like.new_zeros(shape)))
        self.register_parameter("raw_noise", nn.Parameter(like.new_zeros(shape)))
        # The noise is on a log scale, because useful values span many orders of magnitude.
        self.register_constraint("raw_noise", GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log))

    def initialize_variational_distribution(self, prior_dist: MultivariateNormal) -> None:
        """Do nothing, since the starting values do not depend on the prior."""


class PseudoDataStrategy(VariationalStrategy):
    """A variational strategy whose q(u) is the posterior given pseudo-observations at the inducing points.

    Let `m` and `K` be the prior mean and covariance at the `M` inducing points. With pseudo-targets `y` and a diagonal
    pseudo-noise `Lambda`, q(u) has the mean `m + K (K + Lambda)^-1 (y - m)` and the covariance
    `(K^-1 + Lambda^-1)^-1`, so it has `2 M` free parameters. Train it with GPyTorch's `VariationalELBO`. Draws then
    solve with `K + Lambda`, which is far better conditioned than `K`.

    Args:
        model: The `ApproximateGP` that this strategy belongs to.
        inducing_points: The initial inducing points, `(..., M, d)`, or `(M,)` for one input column.
        learn_inducing_locations: Whether the inducing points are parameters.
        jitter_val: The jitter on the diagonal of `K`. By default it is GPyTorch's `variational_cholesky_jitter`.
        batch_shape: The batch shape of the pseudo-data. By default it is that of `inducing_points`.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> import gpytorch_pathwise as pw
        >>> class SparseGP(gpytorch.models.ApproximateGP):
        ...     def __init__(self, inducing_points):
        ...         super().__init__(pw.PseudoDataStrategy(self, inducing_points))
        ...         self.mean_module = gpytorch.means.ZeroMean()
        ...         self.covar_module = gpytorch.kernels.MaternKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))
        >>> model = SparseGP(torch.rand(8, 2))
        >>> model.variational_strategy.pseudo_targets = torch.randn(8)
        >>> model.variational_strategy.pseudo_noise = 0.1
        >>> paths = pw.sample_posterior(model, 4)
        >>> paths(torch.rand(10, 2)).shape
        torch.Size([4, 10])
    """

    def __init__(
        self,
        model: Any,
        inducing_points: Tensor,
        learn_inducing_locations: bool = True,
        jitter_val: float | None = None,
        batch_shape: Shape | None = None,
    ) -> None:
        if inducing_points.dim() == 1:
            inducing_points = inducing_points.unsqueeze(-1)
        if batch_shape is None:
            batch_shape = inducing_points.shape[:-2]
        num_inducing = inducing_points.shape[-2]
        pseudo_data = _PseudoData(num_inducing, as_shape(batch_shape, "batch_shape"), like=inducing_points)
        super().__init__(
            model,
            inducing_points,
            pseudo_data,
            learn_inducing_locations=learn_inducing_locations,
            jitter_val=jitter_val,
        )

    @property
    def pseudo_targets(self) -> Tensor:
        """The pseudo-targets `y`, `(..., M)`. Assign a tensor to set them."""
        return private.variational_parameters(self).targets

    @pseudo_targets.setter
    def pseudo_targets(self, value: Tensor) -> None:
        private.variational_parameters(self).initialize(targets=value)

    @property
    def pseudo_noise(self) -> Tensor:
        """The variances on the diagonal of `Lambda`, `(..., M)`. Assign a positive tensor or number to set them."""
        return private.variational_parameters(self).raw_noise.exp()

    @pseudo_noise.setter
    def pseudo_noise(self, value: Tensor | float) -> None:
        pseudo_data = private.variational_parameters(self)
        like = pseudo_data.raw_noise
        noise = torch.as_tensor(value, dtype=like.dtype, device=like.device)
        if not bool((noise > 0).all()):
            raise ValueError("pseudo_noise holds variances, which must be above zero.")
        pseudo_data.initialize(raw_noise=noise.log())

    @property
    def variational_distribution(self) -> MultivariateNormal:
        """q(u), in the whitened coordinates of the base class."""
        prior = self.model.forward(self.inducing_points)
        noise = self.pseudo_noise
        gram = prior.covariance_matrix.double()
        identity = eye(gram.shape[-1], gram)
        factor = jittered_cholesky(gram + self.jitter_val * identity)[0]  # L, with L L' = K

        # The whitened covariance is (I + L' Lambda^-1 L)^-1. Reversing the order of the rows and columns turns the
        # upper triangular root that `inverse_root` gives into a lower triangular one.
        weighted_factor = factor.mT / noise.unsqueeze(-2)  # L' Lambda^-1
        data_precision = weighted_factor @ factor
        root = inverse_root(data_precision.flip(-2, -1)).flip(-2, -1)

        residuals = (self.pseudo_targets - prior.mean).double().unsqueeze(-1)
        mean = root @ (root.mT @ (weighted_factor @ residuals))
        covariance = CholLinearOperator(TriangularLinearOperator(root.to(noise.dtype)))
        return MultivariateNormal(mean.squeeze(-1).to(noise.dtype), covariance)
